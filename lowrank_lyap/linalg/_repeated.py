"""Recognizing a repeated eigenvalue that rounding has split.

An error of the size eps moves the k parts of a Jordan block by eps^(1/k), but their mean and the coefficients of their
polynomial only by eps. So those coefficients tell such a cluster from eigenvalues that really differ.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

_MOST_REPEATS = 16  # more are rare, and hard to tell from the cloud that strong convection makes of a spectrum
_MARGIN = 10.0  # on the error, for each member of the cluster


class Repeated(NamedTuple):
    """A `spectrum` in which the parts of a repeated eigenvalue and of its conjugate are their mean, and its `error`."""

    spectrum: np.ndarray
    error: float


def repeated_eigenvalue(A: np.ndarray, near: complex, error: float) -> Repeated | None:
    """The repeated eigenvalue to which the one `near` belongs, if the entries of `A` have this `error`. Else None."""
    T, _ = la.rsf2csf(*la.schur(A, check_finite=False), check_finite=False)
    order, found = np.argsort(np.abs(T.diagonal() - near), kind="stable"), []
    for count in range(2, min(len(T), _MOST_REPEATS) + 1):
        chosen = np.isin(np.arange(len(T)), order[:count])
        block, _, _, _, separation, _, failed = la.lapack.ztrsen(chosen, T, T, job="E", wantq=0, lwork=T.size)
        if failed or not separation:
            continue
        mean = block.diagonal()[:count].mean()
        rest = block[:count, :count] - mean * np.eye(count)
        size = np.linalg.norm(rest, 2) + error / separation
        coefficients = np.poly(rest.diagonal() / size)[2:] if size else 0.0
        if np.max(np.abs(coefficients)) * size <= _MARGIN * count * error / separation:
            mirrored = np.argsort(np.abs(T.diagonal() - mean.conjugate()), kind="stable")[:count]
            spectrum = np.where(chosen, mean, T.diagonal())
            spectrum[mirrored] = mean.conjugate()
            found.append(Repeated(spectrum, error / separation))
    return min(found, key=lambda repeated: repeated.error, default=None)
