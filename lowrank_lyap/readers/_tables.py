"""One matrix as a table of text, as spreadsheets, MATLAB, NumPy, pandas and R write it."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np

from lowrank_lyap.errors import InputError
from lowrank_lyap.readers._text import check_last_number, number_table, open_text
from lowrank_lyap.readers._variables import require_room

# Blank lines, empty rows and comments. A spreadsheet's #REF!, #N/A and ##### are cells, and no comments.
_SKIPPED = re.compile(r"""[\s,;"\x1a]*$|\s*%|\s*#(?!N/A|[A-Z/0]+[!?]|#+\s*[,;\t])|"?sep=.\W*$""")
_LABEL = re.compile(r"\s*(?!(?:nan?|inf(?:inity)?)\b)[^\W\d]", re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')
_BLANK_BETWEEN_NUMBERS = re.compile(r"[\d.] +[-+\N{MINUS SIGN}]?[\d.]")
_TAB_AFTER_A_CELL = re.compile(r"(?<![,\s]) *\t")
_COMMA_NUMBER = re.compile(r"\d*,\d+")
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
# The leading zero in 0,05 shows that the comma did not part two numbers.
_SPLIT_DECIMAL = re.compile(r"^ *-?\d+\t0\d+$", re.MULTILINE)
_WHOLE_WITH_POINT = re.compile(r"\.0(?!\S)")
# NumPy would take a percentage for a comment, and an accountant's negative (1.5) for a positive complex number.
_MISLEADING = re.compile(r"%|\([^ij)]*\)")
_IMAGINARY_UNIT = re.compile(r"(?<=[\d.])i\b")
# So many rows at the end of a file show how its cells are parted and how its numbers are written.
_SAMPLE = 20
# A first row 0, 1, 2 stands out if other rows write their whole numbers as 1.0.
_Numbering: TypeAlias = Literal["stands out", "blends in"] | None


@dataclass(frozen=True)
class Dialect:
    """What the table of A tells of the other tables of a model, where their own text leaves it open.

    Attributes
    ----------
    decimal_comma
        Whether a line ``1,5`` is one number, and not two.
    numbered_columns
        Whether a first line ``0,1,2`` is the header that pandas writes, and not a row. None if A is no table.
    """

    decimal_comma: bool = False
    numbered_columns: bool | None = None


def read_square_table(path: Path) -> tuple[np.ndarray, Dialect]:
    """The matrix A, and the dialect that its file shows."""
    table, numbering, decimal_comma = _read(path, decimal_comma=False)
    numbered = bool(numbering) and len(table) == table.shape[1] + 1
    return table[numbered:], Dialect(decimal_comma, numbered)


def read_table(path: Path, dialect: Dialect, rows: int | None) -> np.ndarray:
    """The matrix in the file, whose number of `rows` may be known.

    A single row or column is a vector: NumPy writes every vector as a column.
    """
    table, numbering, _ = _read(path, dialect.decimal_comma)
    if numbering and rows is not None:
        table = table[len(table) == rows + 1 :]
    elif numbering and dialect.numbered_columns:
        table = table[1:]
    elif numbering and (dialect.numbered_columns is None or numbering == "stands out"):
        raise InputError(
            f"The first line of {path} counts from 0, so it may be a row or the header that pandas writes. "
            "Remove a header, or write the row with decimal points."
        )
    return table.ravel() if 1 in table.shape else table


def _read(path: Path, decimal_comma: bool) -> tuple[np.ndarray, _Numbering, bool]:
    """The numbers, whether the first row counts the columns, and whether commas can be decimal marks."""
    require_room(4.0 * path.stat().st_size, str(path))  # a number takes two characters or more
    with open_text(path) as file:
        original = file.read().split("\n")
    places = [place for place, line in enumerate(original) if not _SKIPPED.match(line)]
    lines = [original[place] for place in places]
    delimiter = _delimiter(lines[-_SAMPLE:], decimal_comma)
    headers, rows = _without_labels(_parted_by_tabs(lines, delimiter))
    if not rows:
        raise InputError(f"{path} holds no numbers. Write one row of the matrix in each line.")
    text = "\n".join(rows)
    if has_commas := "," in text:
        _check_commas(text, delimiter, path)
        text = text.replace(",", ".")
        rows = text.split("\n")
    table = _numbers(rows)
    if table is None:
        tabs = rows[0].count("\t")
        bad = next(index for index, row in enumerate(rows) if row.count("\t") != tabs or _numbers([row]) is None)
        raise _bad_line(path, original, places[headers + bad], tabs + 1)
    if delimiter == "," and (split := _SPLIT_DECIMAL.search(text)):
        raise _bad_line(path, original, places[headers + text.count("\n", 0, split.start())], 1)
    if places[-1] == len(original) - 1 and not original[-1][-1].isspace():
        check_last_number([row.rpartition("\t")[2] for row in rows[-_SAMPLE:]], path)
    numbering: _Numbering = None
    if not headers and len(rows) > 1 and _counts(rows[0].split("\t"), 0):
        numbering = "stands out" if _WHOLE_WITH_POINT.search(text) else "blends in"
    return table, numbering, has_commas or delimiter == ";"


def _bad_line(path: Path, lines: list[str], place: int, width: int) -> InputError:
    return InputError(
        f"Line {place + 1} of {path} is {lines[place].strip()[:60]!r}, but each row should hold {width} plain "
        f"number{'s' * (width > 1)}. Fill empty cells with 0, write decimal points, and leave out units."
    )


def _delimiter(lines: list[str], decimal_comma: bool) -> str:
    """The character between the cells. A blank stands for any run of white space."""
    rows = [line for line in lines if not _LABEL.match(line.lstrip('"'))] or lines[-1:]
    text = _QUOTED.sub("0", "\n".join(rows))
    if ";" in text:
        return ";"
    if _BLANK_BETWEEN_NUMBERS.search(text):
        return " "
    if _TAB_AFTER_A_CELL.search(text):
        return "\t"
    if "," not in text:
        return " "
    one_column = decimal_comma and "." not in text and all(row.count(",") < 2 for row in rows)
    return ";" if one_column else ","


def _parted_by_tabs(lines: list[str], delimiter: str) -> list[str]:
    """The lines with a tab between cells, and without quotes and empty columns at either side."""
    if delimiter == " ":
        return ["\t".join(line.replace('"', "").split()) for line in lines]
    if delimiter != "\t":
        lines = [line.replace("\t", " ") for line in lines]
    if any('"' in line for line in lines):
        lines = ["\t".join(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))) for line in lines]
    else:
        lines = [line.replace(delimiter, "\t") for line in lines]
    margin = min((len(line) - len(line.lstrip("\t")) for line in lines), default=0)
    return [line[margin:].rstrip() for line in lines]


def _without_labels(rows: list[str]) -> tuple[int, list[str]]:
    """The number of lines of titles and column names, and the other rows without their names."""
    headers, empty_corner = 0, False
    for row in rows:
        first, *others = cells = row.split("\t")
        named = all(_LABEL.match(cell) for cell in cells if cell.strip())
        if not (named or (not first.strip() and (_counts(others, 0) or _counts(others, 1)))):
            break
        headers, empty_corner = headers + 1, not first.strip()
    rows = rows[headers:]
    if empty_corner or all(map(_LABEL.match, rows)):
        rows = [row.partition("\t")[2] for row in rows]
    return headers, rows


def _counts(cells: list[str], start: int) -> bool:
    return all(cell.strip() == str(count) for count, cell in enumerate(cells, start))


def _check_commas(text: str, delimiter: str, path: Path) -> None:
    """Refuse commas inside numbers unless they are sure to be decimal marks."""
    numbers = _COMMA_NUMBER.findall(text)
    if numbers and ("." in text or (delimiter != ";" and all(map(_THOUSANDS.fullmatch, numbers)))):
        raise InputError(
            f"{path} has numbers such as {numbers[0]}, where the comma may mark decimals or thousands. "
            "Save it with decimal points and without separators of thousands."
        )


def _numbers(rows: list[str]) -> np.ndarray | None:
    if not all(rows) or _MISLEADING.search("\n".join(rows)):
        return None
    table = number_table(rows, "\t")
    return number_table([_IMAGINARY_UNIT.sub("j", row) for row in rows], "\t", complex) if table is None else table
