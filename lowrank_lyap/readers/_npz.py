"""NumPy archives, in which a sparse matrix is four arrays."""

import math
import re
import zipfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse as sp
from numpy.lib import format as npy

from lowrank_lyap.errors import InputError
from lowrank_lyap.model._archive import npy_header
from lowrank_lyap.readers._variables import Variable, Variables, require_room

_PARTS = ("data", "row", "col", "shape")
# Compressed parts are recognized only to be refused: they do not say whether they hold rows or columns.
_INDEX_PART = re.compile(r"(.+)[_.](row|col|indptr)")


def npz_variables(file: BinaryIO, path: Path, stack: ExitStack) -> Variables:
    """The variables of the archive, which can be loaded until `stack` closes."""
    archive = stack.enter_context(zipfile.ZipFile(file))
    members = {}
    for member in archive.namelist():
        archive.open(member).close()  # compares the two copies of the name, so that a garbled E is noticed
        members[member.removesuffix(".npy")] = member
    arrays = {
        name: Variable(name, path, partial(_array, archive, member, name, path)) for name, member in members.items()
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


def _array(archive: zipfile.ZipFile, member: str, name: str, path: Path) -> Any:
    with archive.open(member) as file:
        shape, _, dtype = npy_header(file)
        if dtype.hasobject:
            raise InputError(
                f"{name} in {path} is a pickled object, which is unsafe to load; numpy.savez does that to "
                f"sparse matrices. {_how_to_store(name)}"
            )
        require_room(8.0 * math.prod(shape), f"{name} in {path}")
        file.seek(0)
        array = npy.read_array(file, allow_pickle=False)
        # The checksum is compared only at the end of the member.
        if file.read(1):
            raise ValueError(f"{name} is longer than its header says")
    return "".join(array.astype(str).flat) if array.dtype.kind in "SU" else array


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
