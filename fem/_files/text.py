"""The spellings of text files, and the checks that all formats share."""

import codecs
import re
from xml.etree import ElementTree

import numpy as np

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


def parse_numbers(text: bytes, dtype: np.dtype) -> np.ndarray:
    """The numbers in a text. Reals are rounded to the precision of `dtype`, as a binary file would hold them."""
    if not text.strip():
        return np.zeros(0, dtype)
    try:
        if dtype.kind == "f":
            return np.fromstring(c_exponents(text), sep=" ").astype(dtype)
        return np.fromstring(text, np.int64, sep=" ")
    except (ValueError, DeprecationWarning) as error:
        raise cut_off("one of its arrays holds a word that is no number of its type") from error


def parse_xml(data: bytes, root: str) -> ElementTree.Element:
    """The tree of an XML file whose outermost element is `root`."""
    declared = re.match(rb"""\s*<\?xml[^>]*encoding\s*=\s*["'](?!utf-?8)([\w-]+)""", data, re.IGNORECASE)
    # Programs on Windows write comments and names in their code page without saying so.
    text = (data.decode(declared[1].decode()) if declared else decode_name(data)).strip()
    if f"<{root}" not in text:
        raise InputError(f"It has no <{root}> element, so it is not what its extension says. Check its format.")
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise cut_off(f"its XML is broken ({error})") from error


def check_claim(count: int, what: str) -> None:
    """Refuse a header that announces more nodes or cells than memory can hold, before they are allocated."""
    require_memory(
        64 * count, f"Its header announces {count:,} {what}, which", "If the header is right, use a coarser mesh."
    )


def unsupported(feature: str) -> InputError:
    """The error for a sound file that is beyond the readers."""
    return InputError(f"It has {feature}, which is not supported. Convert it to a plain .vtu or Gmsh file.")


def cut_off(sign: str) -> InputError:
    """The error for a file that ends too early."""
    return InputError(f"It is cut off or damaged: {sign}. Copy or export it again.")
