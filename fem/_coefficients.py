"""The values of a user's constants and functions of position, checked."""

from collections.abc import Callable, Mapping
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem._checks import real_array
from fem._errors import InputError
from fem._geometry import determinant

Uniform = ArrayLike | Callable[[np.ndarray], Any]  # one formula for all cells
Coefficient = Uniform | Mapping[Any, Uniform]


def call(function: Callable[..., Any], name: str, *points: np.ndarray) -> Any:
    """Call a user's function, and explain the errors of one that was written for a single point."""
    views = [x.view() for x in points]
    for view in views:
        # The next function gets the same array.
        view.flags.writeable = False
    try:
        return function(*views)
    except InputError:
        raise
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"{name} failed on points of shape {points[0].shape} ({type(error).__name__}: {error}). It gets "
            "many points at once, with x[0] their first coordinates: use NumPy functions and do not change x."
        ) from error


def scalar_values(coefficient: Uniform, x: np.ndarray, name: str) -> np.ndarray:
    """The values at the points ``x`` of shape ``(dim, count)``, as ``(count,)``."""
    values = _values(coefficient, x, name)
    if values[..., 0].size != 1:
        raise _wrong_shape(name, values, "one number")
    return np.broadcast_to(values.ravel(), x.shape[1])


def vector_values(coefficient: Uniform, x: np.ndarray, name: str) -> np.ndarray:
    """The values as ``(dim, count)``, or ``(dim, 1)`` if they are constant."""
    values = _values(coefficient, x, name)
    if values.shape[:-1] != (len(x),) and not len(x) == values[..., 0].size == 1:
        raise _wrong_shape(name, values, f"a vector of length {len(x)}")
    return values.reshape(len(x), -1)


def diffusion_values(coefficient: Uniform, x: np.ndarray, name: str) -> np.ndarray:
    """The values as ``(count,)`` or ``(dim, dim, count)``, with a count of 1 if they are constant."""
    dim = len(x)
    D = _values(coefficient, x, name)
    if D[..., 0].size == 1:
        D = D.ravel()
        negative = bool((D < 0).any())
    elif D.shape[:-1] == (dim, dim):
        negative = not _semidefinite(D + D.swapaxes(0, 1))
    else:
        raise _wrong_shape(name, D, f"one number or a {dim} x {dim} matrix")
    if negative:
        raise InputError(
            f"{name} is negative somewhere, or as a matrix not positive semidefinite. "
            "Check its sign: the stiffness matrix is the positive operator -div(diffusion grad)."
        )
    return D


def _semidefinite(S: np.ndarray) -> bool:
    """Whether no principal minor of the symmetric matrices ``(dim, dim, count)`` is negative."""
    S = S / np.maximum(np.abs(S).max(axis=(0, 1)), np.finfo(float).tiny)
    subsets = (rows for size in range(len(S)) for rows in combinations(range(len(S)), size + 1))
    return all((determinant(S[np.ix_(rows, rows)]) > -1e-12).all() for rows in subsets)


def _values(coefficient: Uniform, x: np.ndarray, name: str) -> np.ndarray:
    """The values with the points on the last axis, which has length 1 for a constant."""
    if not callable(coefficient):
        return real_array(coefficient, name)[..., None]
    count = x.shape[1]
    if count <= 3:
        # With so few points, a constant vector or matrix would pass for one value a point.
        return _values(coefficient, np.tile(x, 4), name)[..., :count]
    return _stack(call(coefficient, name, x), count, name)


def _stack(result: Any, count: int, name: str) -> np.ndarray:
    # Entry by entry, so that a list may mix arrays and numbers, as in [x[1], 0].
    if isinstance(result, list | tuple) and 0 < len(result) <= 3:
        entries = [_stack(entry, count, name) for entry in result]
        if len({entry.shape[:-1] for entry in entries}) > 1:
            raise InputError(f"{name} has rows of different lengths. Give a rectangular array.")
        return np.array(np.broadcast_arrays(*entries))
    values = real_array(result, name)
    return values if values.shape[-1:] == (count,) else values[..., None]


def _wrong_shape(name: str, values: np.ndarray, wanted: str) -> InputError:
    return InputError(
        f"{name} must be {wanted} at each point, but has shape {values.shape[:-1]} there. "
        "Give a constant, or a function of x of shape (dim, ...) whose last axes are those of x[0]."
    )
