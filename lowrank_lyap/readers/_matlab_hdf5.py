"""MATLAB files of version 7.3, which are HDF5 files with the axes of every array reversed."""

import math
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse as sp

from lowrank_lyap.readers._variables import Variable, Variables, check_columns, require_room, unreadable_object

_NUMERIC = {"double", "single", "logical", "canonical empty"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def version_7_3_variables(file: BinaryIO, path: Path, stack: ExitStack) -> Variables:
    """The variables of the file, which can be loaded until `stack` closes."""
    import h5py  # slow to import, and only this format needs it

    return _members(stack.enter_context(h5py.File(file, "r")), "", path)


def _members(group: Any, prefix: str, path: Path) -> Variables:
    return {
        key: Variable(
            prefix + key,
            path,
            partial(_value, group[key], prefix + key, path),
            is_struct=_matlab_class(group[key]) == "struct",
        )
        for key in group
        if not key.startswith("#")  # the contents of cells and objects
    }


def _matlab_class(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else kind


def _value(node: Any, name: str, path: Path) -> Any:
    kind = _matlab_class(node)
    if "MATLAB_sparse" in node.attrs:
        return _sparse(node, name, path)
    if node.attrs.get("MATLAB_empty", 0):  # the data are the shape
        return [] if kind == "cell" else np.zeros(_empty_shape(node))
    if kind == "struct":
        return _members(node, f"{name}.", path)
    if kind == "cell":
        return [_value(node.file[reference], name, path) for reference in _array(node, name, path).flat]
    if kind == "char":
        return "".join(map(chr, _array(node, name, path).flat))
    if kind in _NUMERIC:
        return _array(node, name, path).T
    raise unreadable_object(name, path)


def _empty_shape(node: Any) -> list[int]:
    shape = node[()].ravel().tolist()
    return shape if len(shape) == 2 and 0 in shape else [0, 0]


def _array(dataset: Any, name: str, path: Path) -> np.ndarray:
    require_room(8.0 * math.prod(dataset.shape), f"{name} in {path}")
    array = np.asarray(dataset[()])
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


def _sparse(group: Any, name: str, path: Path) -> sp.csc_array:
    starts = _array(group["jc"], name, path).ravel().astype(np.int64)
    shape, count = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1), starts[-1]
    if count == 0:  # MATLAB leaves out the other two datasets
        return sp.csc_array(shape)
    require_room(16.0 * count, f"{name} in {path}")
    rows = _array(group["ir"], name, path).ravel()[:count].astype(np.int64)
    matrix = sp.csc_array((_array(group["data"], name, path).ravel()[:count], rows, starts), shape=shape)
    check_columns(matrix)
    return matrix
