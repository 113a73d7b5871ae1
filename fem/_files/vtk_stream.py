"""The words and arrays of a legacy VTK file, in text or in big-endian binary."""

import re
from urllib.parse import unquote_to_bytes

import numpy as np

from fem._files.text import check_claim, cut_off, decode_name, parse_numbers, unsupported

_TYPES = {
    "bit": "u1",
    "char": "i1",
    "signed_char": "i1",
    "unsigned_char": "u1",
    "short": "i2",
    "unsigned_short": "u2",
    "int": "i4",
    "unsigned_int": "u4",
    "vtkidtype": "i4",
    "long": "i8",
    "unsigned_long": "u8",
    "float": "f4",
    "double": "f8",
}
_TEXT_TYPES = ("string", "utf8_string", "variant")
_WORD = re.compile(rb"\s*(\S*)")
_MORE = re.compile(rb"[ \t]*\S")
_LINE = re.compile(rb"([^\n]*)\n?")


class Stream:
    """The words, lines and arrays of a file, one after another."""

    def __init__(self, data: bytes, binary: bool) -> None:
        self.binary = binary
        self._data, self._position = data, 0
        if not binary:
            blank = np.frombuffer(data + b" ", np.uint8) <= ord(" ")
            self._word_ends = np.flatnonzero(blank[1:] & ~blank[:-1]) + 1

    def peek(self) -> str:
        """The next word in capitals, or nothing at the end of the file."""
        word = _WORD.match(self._data, self._position)
        return word[1][:32].upper().decode("latin-1") if word else ""

    def word(self) -> str:
        """The next word, without its percent escapes."""
        word = self._take(_WORD)
        if not word:
            raise cut_off("it ends within a header")
        return decode_name(unquote_to_bytes(word))

    def count(self) -> int:
        """The next word, as a number of things that fit in memory."""
        word = self.word()
        if not word.isdecimal():
            raise cut_off(f"{word[:20]!r} stands in the place of a count")
        check_claim(int(word), "points, cells or values")
        return int(word)

    def line(self) -> bytes:
        """The rest of the line."""
        return self._take(_LINE).strip()

    def line_goes_on(self) -> bool:
        """Whether the next word is on this line."""
        return bool(_MORE.match(self._data, self._position))

    def array(self, rows: int, width: int, type_name: str, wanted: bool = True) -> np.ndarray:
        """The array after the header that was just read, flat if `width` is 1.

        One that is not `wanted`, or holds text, is passed over and comes empty.
        """
        count, type_name, values = rows * width, type_name.lower(), np.zeros(0)
        if self.binary or type_name in _TEXT_TYPES:
            self.line()
        if type_name in _TEXT_TYPES:
            self._skip_strings(count, prefixed=self.binary and type_name != "variant")
        elif wanted:
            values = self._numbers(count, type_name)
        else:
            self._array_bytes(count, type_name)
        if self.peek() == "METADATA":
            self._skip_metadata(width)
        return values if width == 1 else values.reshape(-1, width)

    def _take(self, pattern: re.Pattern[bytes]) -> bytes:
        match = pattern.match(self._data, self._position)
        assert match, "both patterns match an empty text"
        self._position = match.end()
        return match[1]

    def _bytes(self, size: int) -> bytes:
        self._position += size
        if self._position > len(self._data):
            raise cut_off("it ends within an array")
        return self._data[self._position - size : self._position]

    def _array_bytes(self, count: int, type_name: str) -> bytes:
        if self.binary or count == 0:
            return self._bytes((count + 7) // 8 if type_name == "bit" else count * _dtype(type_name).itemsize)
        last = np.searchsorted(self._word_ends, self._position, side="right") + count - 1
        if last >= len(self._word_ends):
            raise cut_off("it ends within an array")
        return self._bytes(int(self._word_ends[last]) - self._position)

    def _numbers(self, count: int, type_name: str) -> np.ndarray:
        data, dtype = self._array_bytes(count, type_name), _dtype(type_name)
        if not self.binary:
            return parse_numbers(data, dtype)
        values = np.frombuffer(data, dtype.newbyteorder(">")).astype(dtype)
        return np.unpackbits(values, count=count) if type_name == "bit" else values

    def _skip_strings(self, count: int, prefixed: bool) -> None:
        for _ in range(count):
            if prefixed:
                # The two highest bits tell how many bytes the length takes.
                (first,) = self._bytes(1)
                self._bytes(int.from_bytes(bytes([first & 63]) + self._bytes((7, 3, 1, 0)[first >> 6])))
            else:
                self.line()

    def _skip_metadata(self, width: int) -> None:
        """Pass a block that a blank line ends. The name of a component may be blank too."""
        self.word()
        self.line()
        while line := self.line():
            if line.upper() == b"COMPONENT_NAMES":
                self._skip_strings(width, prefixed=False)


def _dtype(name: str) -> np.dtype:
    if sized := re.fullmatch(r"vtktype(u?int|float)(\d+)", name):
        return np.dtype(sized[1] + sized[2])
    if name not in _TYPES:
        raise unsupported(f"an array of the type {name!r}")
    return np.dtype(_TYPES[name])
