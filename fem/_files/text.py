"""The spellings of text files, and the checks that all formats share."""

import codecs
import re

from fem._errors import InputError
from fem._memory import require_memory

# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def without_mark(data: bytes) -> bytes:
    """The bytes after a byte-order mark, as UTF-8 if the mark names another encoding."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            # An XML declaration would still name the old encoding.
            return re.sub(rb"\A<\?xml[^>]*>", b"", data.decode(encoding).encode())
    return data.removeprefix(codecs.BOM_UTF8)


def unix_lines(text: bytes) -> bytes:
    """Text with LF line ends, and without the end-of-file character of DOS."""
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a")


def tidy_lines(text: bytes) -> bytes:
    """Text with LF line ends, no blank lines, and no space at either end of a line."""
    return b"\n".join(filter(None, map(bytes.strip, unix_lines(text).split(b"\n")))) + b"\n"


def c_exponents(text: bytes) -> bytes:
    """Text with ``1.5e+00`` for Fortran's ``1.5D+00``."""
    return re.sub(rb"[dD](?<=[\d.].)(?=[+-]?\d)", b"e", text)


def decode_name(name: bytes) -> str:
    """A name in UTF-8 or, failing that, in the western code page of Windows."""
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace")


def check_claim(count: int, what: str) -> None:
    """Refuse a header that announces more nodes or cells than memory can hold, before they are allocated."""
    require_memory(
        64 * count, f"Its header announces {count:,} {what}, which", "If the header is right, use a coarser mesh."
    )


def cut_off(sign: str) -> InputError:
    """The error for a file that ends too early."""
    return InputError(f"It is cut off or damaged: {sign}. Copy or export it again.")
