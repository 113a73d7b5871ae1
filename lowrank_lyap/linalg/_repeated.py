"""Recognizing a repeated eigenvalue that rounding has split.

An error of the size eps moves the k parts of a Jordan block by eps^(1/k), but their mean and the coefficients of their
polynomial only by eps. Where a few rounding errors explain those coefficients, the parts are taken to be one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

_MOST_REPEATS = 16  # more are rare, and hard to tell from the cloud that strong convection makes of a spectrum
_MARGIN = 3.0  # guards tol: the errors that each part may account for; with more, poles that differ would be merged


class Dominant(NamedTuple):
    """An eigenvalue, and its absolute `error`."""

    value: complex
    error: float


def dominant_if_repeated(A: np.ndarray, error: float, growth: Callable[[np.ndarray], np.ndarray]) -> Dominant | None:
    """The eigenvalue of the largest `growth`, once those that an `error` in the entries has split are whole again.

    None if the largest is not a repeated one, or if a positive growth would become negative: that is too much to guess.
    """
    T, _ = la.rsf2csf(*la.schur(A, check_finite=False), check_finite=False)
    values, errors = T.diagonal().copy(), np.full(len(T), np.nan)
    while np.isnan(errors[top := np.argmax(growth(values))]):
        parts, error_of_mean = _cluster(T, values[top], error)
        parts[top] = True
        if parts.sum() == 1 and np.isnan(errors).all():
            return None
        values[parts], errors[parts] = T.diagonal()[parts].mean(), error_of_mean
    changes_sign = growth(values)[top] < -_MARGIN * _MOST_REPEATS * errors[top] and growth(T.diagonal()).max() > 0
    return None if changes_sign else Dominant(complex(values[top]), float(errors[top]))


def _cluster(T: np.ndarray, near: complex, error: float) -> tuple[np.ndarray, float]:
    """A mask of the parts of the eigenvalue `near` on the diagonal of a triangular `T`, and their mean's error."""
    order = np.argsort(np.abs(T.diagonal() - near), kind="stable")
    best = np.arange(len(T)) == order[0], np.inf
    for count in range(1, min(len(T), _MOST_REPEATS) + 1):
        chosen = np.isin(np.arange(len(T)), order[:count])
        block, _, _, _, separation, _, failed = la.lapack.ztrsen(chosen, T, T, job="E", wantq=0, lwork=T.size)
        if failed or not error < best[1] * separation:
            continue
        rest = block[:count, :count] - block.diagonal()[:count].mean() * np.eye(count)
        size = np.linalg.norm(rest, 2) + error / separation
        coefficients = np.poly(rest.diagonal() / size)[2:] if size else np.zeros(0)
        if np.abs(coefficients).max(initial=0.0) * size <= _MARGIN * count * error / separation:
            best = chosen, error / separation
    return best
