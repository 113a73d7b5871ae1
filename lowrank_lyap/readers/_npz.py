"""NumPy's files: single arrays, and archives, in which a sparse matrix is several arrays."""

import math
import pickletools
import re
import zipfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
import scipy.sparse as sp
from numpy.lib import format as npy

from lowrank_lyap.errors import InputError
from lowrank_lyap.model import npy_header
from lowrank_lyap.readers._text import open_bytes
from lowrank_lyap.readers._variables import Variable, Variables, check_columns, require_room

_PARTS = ("data", "row", "col", "shape")
# Compressed parts are recognized only to be refused: they do not say whether they hold rows or columns.
_INDEX_PART = re.compile(r"(.+)[_.](row|col|indptr)")
# What `scipy.sparse.save_npz` writes always, and for one format or another.
_SCIPY_PARTS = {"format", "shape", "data"}
_SCIPY_INDICES = {"indices", "indptr", "row", "col", "coords", "offsets", "_is_array"}
# How the pickle of an array ends if its only item is None.
_PICKLED_NONE = ["EMPTY_LIST", "NONE", "APPEND", "TUPLE", "BUILD", "STOP"]


def npz_variables(file: BinaryIO, path: Path, stack: ExitStack) -> Variables:
    """The variables of the archive, which can be loaded until `stack` closes."""
    archive = stack.enter_context(zipfile.ZipFile(file))
    members = {}
    for member in archive.namelist():
        archive.open(member).close()  # compares the two copies of the name, so that a garbled E is noticed
        members[member.removesuffix(".npy")] = member
    if members.keys() - _SCIPY_INDICES == _SCIPY_PARTS:
        nbytes = sum(member.file_size for member in archive.infolist())
        return {"one sparse matrix": Variable("the matrix", path, partial(_scipy_matrix, path, nbytes))}
    arrays = {
        name: Variable(name, path, partial(_member, archive, member, name, path)) for name, member in members.items()
    }
    sparse = {match[1] for name in arrays if (match := _INDEX_PART.fullmatch(name))} - arrays.keys()
    parts = {f"{name}_{part}" for name in sparse for part in _PARTS}
    return {name: variable for name, variable in arrays.items() if name not in parts} | {
        name: Variable(name, path, partial(_sparse, arrays, name, path)) for name in sorted(sparse)
    }


def npz_arrays(variables: dict[str, Any]) -> dict[str, Any]:
    """The arrays that store `variables` without pickle."""
    arrays: dict[str, Any] = {}
    for name, value in variables.items():
        if sp.issparse(value):
            triplets = value.tocoo()
            arrays |= {f"{name}_{part}": np.asarray(getattr(triplets, part)) for part in _PARTS}
        else:
            arrays[name] = value
    return arrays


def read_npy(path: Path, name: str) -> Any:
    """The array in a ``.npy`` file."""
    with open_bytes(path) as file:
        return _array(file, name, path, "Store a sparse matrix with scipy.sparse.save_npz.")


def _member(archive: zipfile.ZipFile, member: str, name: str, path: Path) -> Any:
    with archive.open(member) as file:
        return _array(file, name, path, _how_to_store(name))


def _array(file: IO[bytes], name: str, path: Path, remedy: str) -> Any:
    shape, _, dtype = npy_header(file)
    if dtype.hasobject:
        if shape == () and _is_none(file):
            return np.empty((0, 0))
        raise InputError(
            f"{name} in {path} is a pickled object, which is unsafe to load; NumPy does that to "
            f"sparse matrices. {remedy}"
        )
    require_room(8.0 * math.prod(shape), f"{name} in {path}")
    file.seek(0)
    array = npy.read_array(file, allow_pickle=False)
    # The checksum is compared only at the end of the member.
    if file.read(1):
        raise ValueError(f"{name} is longer than its header says")
    return "".join(array.astype(str).flat) if array.dtype.kind in "SU" else array


def _is_none(file: IO[bytes]) -> bool:
    """Whether the pickle holds None, Python's word for a missing E, D or dt. It is listed, never run."""
    codes = [code.name for code, _, _ in pickletools.genops(file) if not code.name.endswith(("PUT", "MEMOIZE"))]
    return codes[-len(_PICKLED_NONE) :] == _PICKLED_NONE


def _scipy_matrix(path: Path, nbytes: int) -> Any:
    require_room(nbytes, str(path))
    with open_bytes(path) as file:
        matrix = sp.load_npz(file)
    if hasattr(matrix, "indptr"):
        check_columns(matrix)
    return matrix


def _sparse(arrays: Variables, name: str, path: Path) -> sp.coo_array:
    if missing := [f"{name}_{part}" for part in _PARTS if f"{name}_{part}" not in arrays]:
        raise InputError(f"The sparse {name} in {path} lacks {', '.join(missing)}. {_how_to_store(name)}")
    data, row, col, shape = (arrays[f"{name}_{part}"].load() for part in _PARTS)
    try:
        return sp.coo_array((data, (row, col)), shape=tuple(shape))
    except (TypeError, ValueError) as error:
        raise InputError(f"The parts of {name} in {path} do not fit ({error}). {_how_to_store(name)}") from error


def _how_to_store(name: str) -> str:
    keys = ", ".join(f"{name}_{part}" for part in _PARTS)
    return f"Store the attributes of {name}.tocoo() as {keys}, or use write_model."
