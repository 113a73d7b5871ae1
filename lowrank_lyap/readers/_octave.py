"""The text that Octave's ``save`` writes by default.

Each variable is a line ``# name:``, a line ``# type:``, more such lines with its sizes, and its numbers. The parts
of a cell array or a struct follow it as variables of their own, so only counting tells where it ends.
"""

import math
import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank_lyap.errors import InputError
from lowrank_lyap.readers._entries import from_pairs, sparse_matrix
from lowrank_lyap.readers._text import cut_number, number_table, open_text
from lowrank_lyap.readers._variables import Variable, Variables, require_room, unreadable_object

_START = re.compile(r"(?:\s*[#%].*\n)*?\s*[#%] *(?:Created by Octave|name: *\S+\s*\n[#%] *type:)")
_NAME = re.compile(rb"\n[#%] *name: *(.*)")
_TYPE = re.compile(rb"\s*[#%] *type: *(?:global )?(.*)\n")
_KEYWORD = re.compile(rb"\s*[#%](?! *name:) *(?:ndims: *\d+\s+([\d ]+)|(\w+): *(.*)|.*)\n")
_LENGTH = re.compile(rb"^[#%] *length: *(\d+) *\n", re.MULTILINE)
_NUMERIC = re.compile(r"(?:(?:sparse|float|complex|bool|diagonal|u?int\d+) )*(?:matrix|scalar|bool)|null_matrix")
_PUNCTUATION = bytes.maketrans(b"(,)", b"   ")


@dataclass(frozen=True)
class _Record:
    """A variable whose numbers are still text."""

    name: str
    kind: str
    keywords: dict[str, str]
    body: memoryview
    parts: list["_Record"]


def is_octave_text(start: str) -> bool:
    """Whether a file starts like this format."""
    return bool(_START.match(start))


def octave_variables(path: Path) -> Variables:
    """The variables of the file. Of two with one name, as ``save -append`` leaves them, the later counts."""
    require_room(path.stat().st_size, str(path))
    with open_text(path) as file:
        data = ("\n" + file.read()).encode()  # the length of a string counts bytes
    records, position = [], 0
    while _NAME.search(data, position):
        record, position = _record(data, position, path)
        records.append(record)
    if records and not data.endswith(b"\n\n"):  # as Octave ends each variable
        _check_end(records[-1], data, path)
    return _variables(records, "", path)


def _record(data: bytes, position: int, path: Path) -> tuple[_Record, int]:
    """The first variable after `position`, and where it ends."""
    if not (heading := _NAME.search(data, position)) or not (line := _TYPE.match(data, heading.end())):
        raise _incomplete("it ends inside a variable, or one has no type", path)
    name, kind, position = heading[1].decode().strip(), line[1].decode().strip(), line.end()
    keywords = {}
    while (line := _KEYWORD.match(data, position)) and "length" not in keywords:
        keywords[(line[2] or b"shape").decode()] = (line[1] or line[3] or b"").decode().strip()
        position = line.end()
    start = position
    if kind.endswith("string"):  # which may hold lines that look like headings
        position += int(keywords.get("length", 0))
        for _ in range(1, int(keywords.get("elements", 0))):
            if row := _LENGTH.search(data, position):
                position = row.end() + int(row[1])
    following = _NAME.search(data, position - 1)
    end = following.start() + 1 if following else len(data)

    if kind == "cell":
        count = math.prod(_shape(keywords))
    elif kind == "function handle":  # is followed by the variables that it has captured
        count = int(captured[1]) if (captured := _LENGTH.search(data, start, end)) else 0
    else:
        count = 1 if kind == "lazy_index" else 0 if kind.endswith("string") else int(keywords.get("length", 0))
    parts, position = [], end - 1
    for _ in range(count):
        part, position = _record(data, position, path)
        parts.append(part)
    return _Record(name, kind, keywords, memoryview(data)[start:end], parts), position


def _check_end(record: _Record, data: bytes, path: Path) -> None:
    """Refuse a file that ends inside its last variable. The model may not need that one, but those after it."""
    if record.parts:
        _check_end(record.parts[-1], data, path)
    elif not data.endswith(b"\n"):
        raise cut_number(data[-40:].split()[-1].decode(errors="replace"), path)
    elif _NUMERIC.fullmatch(record.kind):
        _value(record, record.name, path)


def _variables(records: list[_Record], prefix: str, path: Path) -> Variables:
    return {
        record.name: Variable(
            prefix + record.name, path, partial(_value, record, prefix + record.name, path), _is_struct(record)
        )
        for record in records
    }


def _is_struct(record: _Record) -> bool:
    return record.kind in ("struct", "scalar struct") and math.prod(_shape(record.keywords)) == 1


def _shape(keywords: dict[str, str]) -> tuple[int, ...]:
    sizes = keywords.get("shape", "").split() or [keywords.get("rows", "1"), keywords.get("columns", "1")]
    return tuple(map(int, sizes))


def _value(record: _Record, name: str, path: Path) -> Any:
    kind = record.kind
    if _is_struct(record):
        # The type "struct" is that of struct arrays, and keeps each field in a cell array.
        fields = [_only_cell(part) if kind == "struct" else part for part in record.parts]
        return _variables(fields, f"{name}.", path)
    if kind == "cell":
        return [_value(part, name, path) for part in record.parts]
    if kind == "lazy_index":
        return _value(record.parts[0], name, path)
    if kind.endswith("string"):
        return _LENGTH.sub(b"", record.body).decode().strip("\n")
    if kind in ("range", "double_range"):
        base, limit, step, *_ = _numbers(record, None, name, path)
        return _range(base, limit, step, f"{name} in {path}")
    if kind == "permutation matrix":
        size = int(record.keywords["size"])
        places = np.column_stack([_numbers(record, size, name, path), np.arange(1, size + 1)])
        matrix = sparse_matrix(places, np.ones(size), (size, size), path)
        return matrix if record.keywords["orient"] == "c" else matrix.T
    if _NUMERIC.fullmatch(kind):
        return _matrix(record, name, path)
    raise unreadable_object(name, path)


def _only_cell(field: _Record) -> _Record:
    (part,) = field.parts
    return _Record(field.name, part.kind, part.keywords, part.body, part.parts)


def _range(base: float, limit: float, step: float, label: str) -> np.ndarray:
    # A last step that passes the limit by rounding still counts. A constant row has its length in place of the limit.
    count = max(0, math.floor((limit - base) / step * (1 + 4 * np.finfo(float).eps)) + 1) if step else int(limit)
    require_room(8.0 * count, label)
    return base + step * np.arange(count)[None]


def _matrix(record: _Record, name: str, path: Path) -> Any:
    words, shape = record.kind.split(), _shape(record.keywords)
    width = 2 if "complex" in words else 1
    if "sparse" in words:
        table = _numbers(record, int(record.keywords["nnz"]) * (2 + width), name, path).reshape(-1, 2 + width)
        values = from_pairs(table[:, 2:])[:, 0] if width == 2 else table[:, 2]
        return sparse_matrix(table[:, :2], values, (shape[0], shape[1]), path)
    values = _numbers(record, width * (min(shape) if "diagonal" in words else math.prod(shape)), name, path)
    if "float" in words:  # written with just the digits that tell single-precision numbers apart
        values = values.astype(np.float32).astype(float)
    if width == 2:
        values = from_pairs(values)
    if "diagonal" in words:
        return sp.diags_array(values, shape=shape)
    # With rows and columns, a line is a row. With a list of sizes, the numbers run down the columns.
    return values.reshape(shape, order="C" if "rows" in record.keywords else "F")


def _numbers(record: _Record, count: int | None, name: str, path: Path) -> np.ndarray:
    table = number_table(bytes(record.body).translate(_PUNCTUATION).decode().splitlines())
    if table is None or count not in (None, table.size):
        raise _incomplete(f"{name} does not hold the numbers that it announces", path)
    return table.ravel()


def _incomplete(cause: str, path: Path) -> InputError:
    return InputError(f"{path} is cut off or damaged ({cause}). Copy it again, or write it with save -v7.")
