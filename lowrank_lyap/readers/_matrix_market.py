"""One Matrix Market file.

`scipy.io.mmread` stops at the first character of a number that it does not know, so it takes ``1.5D+03``
for 1.5 and ``1,5`` for 1, and some cut-off files crash it. So the strict `numpy.loadtxt` reads the
numbers here.
"""

import codecs
import gzip
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import scipy.sparse as sp

from lowrank_lyap.errors import InputError
from lowrank_lyap.readers._variables import damaged, require_room

# UTF-32 comes first because its little-endian mark starts like that of UTF-16.
_ENCODINGS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((b"%\0",), "utf-16-le"),
    ((b"\0%",), "utf-16-be"),
)
_BANNER = re.compile(
    r"%+\s*matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|(?:unsigned-)?integer|pattern|complex)"
    r"\s+(general|symmetric|hermitian|skew-symmetric)",
    re.IGNORECASE,
)
_MIRROR_SIGN = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
# Fortran's exponent letter, the typographic minus and the end-of-file mark of DOS.
_SPELLINGS = str.maketrans({"D": "e", "d": "e", "\N{MINUS SIGN}": "-", "\x1a": " "})
# Fortran drops the letter to make room for an exponent of three digits.
_BARE_EXPONENT = re.compile(r"(\.\d+)([+-]\d{3})\b")
_BLOCK_SIZE = 1 << 20


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, int]
    entries: int
    width: int  # numbers in a line: 1 in an array, 2 in a pattern, 3 otherwise
    mirror: int  # the sign of the triangle that is not stored; 0 if both are
    lines: int


def read_matrix_market(path: Path, name: str) -> np.ndarray | sp.coo_array:
    """The matrix `name` of a model: sparse from a coordinate file, dense from an array file."""
    with _open_text(path) as file:
        header = _read_header(file, path)
        stored = header.entries * header.width * (2 if header.mirror else 1)
        require_room(8.0 * (stored + sum(header.shape)), f"{name} in {path}")
        table = _read_table(file, header, path)
    if len(table) < header.entries:
        raise damaged(path, f"it has {len(table):,} of the {header.entries:,} entries that it announces")
    if len(table) > header.entries:
        raise InputError(
            f"{path} has {len(table):,} entries, but its first lines announce {header.entries:,}. "
            "Correct the size line or the symmetry."
        )
    return _dense(table[:, 0], header) if header.width == 1 else _sparse(table, header, path)


@contextmanager
def _open_text(path: Path) -> Iterator[TextIO]:
    with path.open("rb") as raw:
        # Browsers unpack a download and keep its name, so the content decides.
        file: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
        start = file.peek(4)
        encoding = next((name for marks, name in _ENCODINGS if start.startswith(marks)), "utf-8-sig")
        # Text in a legacy code page does no harm in a comment, and is refused in a number.
        with io.TextIOWrapper(file, encoding, errors="replace") as text:
            yield text


def _content(line: str) -> str:
    return line.partition("%")[0].strip()


def _read_header(file: TextIO, path: Path) -> _Header:
    lines = ((number, line.strip()) for number, line in enumerate(file, 1) if line.strip())
    _, first = next(lines, (0, ""))
    if not (banner := _BANNER.match(first)):
        found = f"starts with {first[:60]!r}" if first else "is empty"
        raise InputError(
            f"{path} {found}, but a Matrix Market file starts with a line such as "
            "'%%MatrixMarket matrix coordinate real general'. Export it again in that format."
        )
    layout, field, symmetry = map(str.lower, banner.groups())
    if field == "complex":
        raise InputError(f"{path} is complex, but the solvers are real. Store its real form.")
    number, line = next(((number, line) for number, line in lines if _content(line)), (0, ""))
    if not line:
        raise damaged(path, "it ends before the size line")
    words = _content(line).split()
    expected = ["rows", "columns"] if layout == "array" else ["rows", "columns", "entries"]
    if len(words) != len(expected) or not all(word.isdecimal() for word in words):
        raise _bad_line(path, number, line, f"the numbers of {', '.join(expected)}")
    rows, columns, *count = map(int, words)
    mirror = _MIRROR_SIGN[symmetry]
    if mirror and rows != columns:
        raise InputError(f"{path} is marked {symmetry}, but is {rows} x {columns}. Mark it general.")
    if count:
        return _Header((rows, columns), count[0], 2 if field == "pattern" else 3, mirror, number)
    return _Header((rows, columns), rows * (rows + mirror) // 2 if mirror else rows * columns, 1, mirror, number)


def _read_table(file: TextIO, header: _Header, path: Path) -> np.ndarray:
    blocks = [np.empty((0, header.width))]
    number = header.lines + 1
    last: list[str] = []
    while lines := file.readlines(_BLOCK_SIZE):
        block = _numbers(lines, header.width)
        if block is None:
            lines = _BARE_EXPONENT.sub(r"\1e\2", "".join(lines).translate(_SPELLINGS)).splitlines(keepends=True)
            block = _numbers(lines, header.width)
        if block is None:
            bad = next(i for i, line in enumerate(lines) if _numbers([line], header.width) is None)
            expected = ("one number", "a row and a column", "a row, a column and a number")[header.width - 1]
            raise _bad_line(path, number + bad, lines[bad], expected)
        blocks.append(block)
        number += len(lines)
        last = (last + lines[-20:])[-20:]
    if _ends_inside_a_number(last):
        raise InputError(
            f"{path} seems cut off inside its last number, {last[-1].split()[-1]}. Copy it again or, if "
            "the number is complete, add a line break after it."
        )
    return np.concatenate(blocks)


def _numbers(lines: list[str], width: int) -> np.ndarray | None:
    """The table in `lines`; None unless each line is blank, a comment or `width` numbers."""
    if not any(map(_content, lines)):  # NumPy would warn
        return np.empty((0, width))
    try:
        table = np.loadtxt(lines, comments="%", ndmin=2)
    except ValueError:
        return None
    return table if table.shape[1] == width else None


def _ends_inside_a_number(lines: list[str]) -> bool:
    """Whether a last line without a line break falls short of the way the numbers before it are written.

    Editors leave out the last line break too, so its absence alone proves nothing.
    """
    if not lines or lines[-1][-1].isspace() or "%" in lines[-1]:
        return False
    *others, last = (_content(line).split()[-1].lstrip("+-").lower() for line in lines if _content(line))
    if len(others) < 2:
        return False
    exponents = [len(word.partition("e")[2]) for word in others]
    if min(exponents):
        return len(last.partition("e")[2]) < min(exponents)
    shortest = min(map(len, others))
    return shortest >= 8 and len(last) < shortest and "e" not in last


def _bad_line(path: Path, number: int, line: str, expected: str) -> InputError:
    remedy = (
        "Separate numbers by spaces and write a decimal point."
        if re.search("[,;]", line)
        else "Correct the line, or copy the file again if it is cut off."
    )
    return InputError(f"Line {number} of {path} is {line.strip()[:60]!r}, but should hold {expected}. {remedy}")


def _dense(values: np.ndarray, header: _Header) -> np.ndarray:
    if not header.mirror:
        return values.reshape(header.shape, order="F")
    # The lower triangle by columns is the upper one by rows.
    columns, rows = np.triu_indices(header.shape[0], k=int(header.mirror < 0))
    matrix = np.zeros(header.shape)
    matrix[columns, rows] = header.mirror * values
    matrix[rows, columns] = values
    return matrix


def _sparse(table: np.ndarray, header: _Header, path: Path) -> sp.coo_array:
    places = table[:, :2]
    valid = ((places >= 1) & (places <= header.shape) & (places == np.floor(places))).all(axis=1)
    if not valid.all():
        row, column = places[valid.argmin()]
        raise InputError(
            f"{path} has an entry at row {row:.15g}, column {column:.15g}, which is no place in a "
            f"{header.shape[0]} x {header.shape[1]} matrix. Check the size line, and count from 1."
        )
    rows, columns = places.T.astype(np.int64) - 1
    values = table[:, 2] if header.width == 3 else np.ones(len(table))
    if header.mirror:
        keys = np.maximum(rows, columns) * header.shape[0] + np.minimum(rows, columns)
        if np.isin(keys[rows < columns], keys[rows > columns]).any():
            raise InputError(
                f"{path} is marked as storing one triangle, but has entries together with their mirror "
                "images. Mark it general in its first line."
            )
        off = rows != columns
        rows, columns = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
        values = np.concatenate([values, header.mirror * values[off]])
    return sp.coo_array((values, (rows, columns)), shape=header.shape)
