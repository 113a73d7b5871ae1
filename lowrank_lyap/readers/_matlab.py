"""MATLAB files up to version 7.

SciPy decodes the variables. It does not notice a cut inside a variable that it skips, and an unknown type
code crashes the interpreter, so the framing of the file is checked here first.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse as sp

from lowrank_lyap.readers._variables import Variable, Variables, check_columns, damaged, require_room, unreadable_object

_HEADER_SIZE = 128
_CHUNK_SIZE = 1 << 16
# Type codes of the elements of a file.
_MATRIX, _COMPRESSED = 14, 15
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# Class codes of a matrix element.
_CELL, _STRUCT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_NUMERIC = range(6, 16)
_COMPLEX_FLAG = 0x800


def version_4_variables(file: BinaryIO, path: Path) -> Variables:
    """The variables of a version 4 file, which has neither compression nor containers."""
    with warnings.catch_warnings():
        # Of a header that makes no sense, SciPy only warns.
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        headers = scipy.io.whosmat(file)
    for name, shape, kind in headers:
        require_room(8.0 * (sum(shape) if kind == "sparse" else math.prod(shape)), f"{name} in {path}")
    return {name: Variable(name, path, partial(_plain, value, name, path)) for name, value in _loadmat(file).items()}


def version_5_variables(file: BinaryIO, path: Path) -> Variables:
    """The variables of a file of version 5, 6 or 7."""
    header = file.read(_HEADER_SIZE)
    order = _byte_order(header)
    end = file.seek(0, io.SEEK_END)
    variables, position = {}, _HEADER_SIZE
    while position < end:
        file.seek(position)
        code, size = struct.unpack(order + "II", file.read(8).ljust(8, b"\xff"))
        if position + 8 + size > end:
            raise damaged(path, "it ends inside a variable")
        chunks = _chunks(file, position, order)
        name, is_struct, nbytes = _describe(next(chunks), order)
        if name:  # the nameless variable is MATLAB's own store of objects
            fetch = partial(_fetch, file, position, header, name, nbytes, path)
            variables[name] = Variable(name, path, fetch, is_struct)
        if code == _COMPRESSED and nbytes < 1e8:
            # Only the checksum at the end shows that the name is intact: a garbled E would go unnoticed.
            for _ in chunks:
                pass
        position += 8 + size
    return variables


def _byte_order(header: bytes) -> str:
    return "<" if header.endswith(b"IM") else ">"


def _chunks(file: BinaryIO, position: int, order: str) -> Iterator[bytes]:
    """The uncompressed bytes of the variable at `position`, its tag included."""
    file.seek(position)
    tag = file.read(8)
    code, size = struct.unpack(order + "II", tag)
    stored = (file.read(min(_CHUNK_SIZE, size - done)) for done in range(0, size, _CHUNK_SIZE))
    if code == _MATRIX:
        yield tag + next(stored, b"")
        yield from stored
    elif code == _COMPRESSED:
        yield from _inflate(stored, order)
    else:
        raise ValueError(f"no variable starts at byte {position}")


def _inflate(stored: Iterator[bytes], order: str) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    start = inflater.decompress(next(stored, b""))
    yield start
    missing = 8 + struct.unpack_from(order + "I", start, 4)[0] - len(start)
    for chunk in map(inflater.decompress, stored):
        missing -= len(chunk)
        yield chunk
    # Some writers leave out the end of the stream and with it the checksum. Then the length has to do.
    if missing and not inflater.eof:
        raise ValueError("a compressed variable is incomplete")


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type code and the content of each element in `data`."""
    position = 0
    while position + 8 <= len(data):
        code, size = struct.unpack_from(order + "II", data, position)
        if code >> 16:  # up to four bytes share the tag
            yield code & 0xFFFF, data[position + 4 : position + 4 + (code >> 16)]
            position += 8
        else:
            yield code, data[position + 8 : position + 8 + size]
            position += 8 + size + -size % 8


def _describe(start: bytes, order: str) -> tuple[str, bool, float]:
    """A variable's name, whether it is a single struct, and its size in memory, from its first bytes."""
    (size,) = struct.unpack_from(order + "I", start, 4)
    flags, second, third = (part for _, part in islice(_elements(memoryview(start)[8:], order), 3))
    kind = struct.unpack_from(order + "I", flags)[0] & 0xFF
    if kind == _OPAQUE:  # has no shape
        return str(second, "latin-1"), False, size
    count = math.prod(np.frombuffer(second, order + "u4").tolist())
    # MATLAB stores whole numbers in the smallest type that holds them, so the stored size can be far too low.
    nbytes = size if kind == _SPARSE else max(size, 8.0 * count)
    return str(third, "latin-1"), kind == _STRUCT and count == 1, nbytes


def _check_matrix(data: memoryview, order: str) -> None:
    """Check that a matrix element has the parts that its class calls for."""
    parts = list(_elements(data, order))
    if not parts:  # an empty cell
        return
    (flags,) = struct.unpack_from(order + "I", parts[0][1])
    kind, codes = flags & 0xFF, [code for code, _ in parts]
    if kind in (_CHAR, _SPARSE) or kind in _NUMERIC:
        expected = (6 if kind == _SPARSE else 4) + bool(flags & _COMPLEX_FLAG)
        if len(parts) != expected or not _PLAIN.issuperset(codes):
            raise ValueError("a matrix is garbled")
    if kind in (_CELL, _STRUCT) and _MATRIX in codes:
        count = math.prod(np.frombuffer(parts[1][1], order + "u4").tolist())
        if not count or codes.count(_MATRIX) % count:
            raise ValueError("a cell array or struct is garbled")
    for code, part in parts:
        if code == _MATRIX:
            _check_matrix(part, order)
        elif code not in _PLAIN:
            raise ValueError(f"unknown type code {code}")


def _fetch(file: BinaryIO, position: int, header: bytes, name: str, nbytes: float, path: Path) -> Any:
    require_room(nbytes, f"{name} in {path}")
    order = _byte_order(header)
    alone = b"".join([header, *_chunks(file, position, order)])
    _check_matrix(memoryview(alone)[_HEADER_SIZE + 8 :], order)
    (value,) = _loadmat(io.BytesIO(alone)).values()
    return _plain(value, name, path)


def _loadmat(file: BinaryIO) -> dict[str, Any]:
    with warnings.catch_warnings():
        # SciPy warns of parts of a struct that a model does not use.
        warnings.simplefilter("ignore")
        loaded = scipy.io.loadmat(file, spmatrix=False)  # converting an unchecked matrix could crash
    return {name: value for name, value in loaded.items() if not name.startswith("__")}


def _plain(value: Any, name: str, path: Path) -> Any:
    """SciPy's form of a variable in the form that `Variable.fetch` promises."""
    if sp.issparse(value):
        if value.format == "csc":
            check_columns(value)
        return value
    if isinstance(value, str):  # SciPy puts its error message in place of the value
        raise damaged(path, f"{name}: {value}")
    if type(value) is not np.ndarray or (value.dtype.names and value.size != 1):
        raise unreadable_object(name, path)
    if value.dtype.names:
        return {field: _field(value.flat[0][field], f"{name}.{field}", path) for field in value.dtype.names}
    if value.dtype.kind == "O":
        return [_plain(item, name, path) for item in value.ravel(order="F") if item is not None]
    if value.dtype.kind == "U":
        return "".join(value.flat)
    return value


def _field(value: Any, name: str, path: Path) -> Variable:
    return Variable(name, path, partial(_plain, value, name, path))
