"""The dominant eigenvalue of a map that keeps matrices semidefinite. It is real, with a semidefinite eigenmatrix."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from lowrank_lyap.linalg import EPS, dominant_if_repeated
from lowrank_lyap.small._arnoldi import Arnoldi

_ARNOLDI_STEPS = 50  # between restarts; each keeps one more small matrix
_KEPT = 20  # of those, by a restart: enough to tell the value from a cluster below it
_MOST_STEPS = 800  # before the value is returned with the error that it has; more help only where the gap is small
_ROUGH_STEPS = 25  # of a search that is only a precaution, and must not cost more than the solve
_ATTEMPTS = 10  # each with images as exact as the condition that the one before has found
_INNER_SHARE = 0.1  # of the accuracy, for the solves inside the iteration
_ROUGHEST_IMAGE, _RELAXATION_MARGIN = 1e-3, 10.0  # for those, since what a vector will count is only estimated
_STALLED = 10.0  # roundings in the residual, which no restart takes out
_WHOLE_MAP = 30  # states up to which the matrix of the map takes a second at most
_IMAGE_ROUNDINGS = 50  # that its best images have, since they come from solves
_ORTHOGONAL = 1e-100  # stands for a cosine of 0 between the left and the right eigenvector

_InexactMap = Callable[[np.ndarray, float], np.ndarray]


class Eigenpair(NamedTuple):
    """A `value`, its `error` relative to the larger of itself and `scale`, and its eigenmatrix."""

    value: float
    error: float
    matrix: np.ndarray
    scale: float = 0.0


def perron(apply: _InexactMap, Y: np.ndarray, accuracy: float, *, rough: bool = False) -> Eigenpair:
    """The spectral radius of the positive map ``apply(Y, accuracy)``, by Arnoldi from `Y`, with thick restarts.

    Far from normality a small residual says little, so the error counts the eigenvalue's condition, unless `rough`.
    """
    condition, steps = 1.0, _ROUGH_STEPS if rough else _MOST_STEPS
    for _ in range(1 if rough else _ATTEMPTS):
        search = _Search(Y, max(EPS, _INNER_SHARE * accuracy / condition), None if rough else condition)
        while steps and search.error > accuracy and search.residual > search.inner and search.advance(apply):
            steps -= 1
        Y, condition = search.matrix, search.condition
        is_stalled = search.residual <= search.inner == EPS and search.error <= _STALLED * condition * EPS
        if search.error <= accuracy or is_stalled or not steps:
            break
    pair = Eigenpair(search.value, min(search.error, 1.0), Y * np.sign(np.trace(Y)))
    return _if_repeated(apply, pair) if pair.error > accuracy and not rough and len(Y) <= _WHOLE_MAP else pair


def _if_repeated(apply: _InexactMap, pair: Eigenpair) -> Eigenpair:
    """The `pair` with the mean of its parts, if its value is a repeated one. That takes the matrix of the whole map."""
    size, upper = len(pair.matrix), np.triu_indices(len(pair.matrix))
    units = np.eye(size**2).reshape(size, size, size, size)[upper]
    M = np.column_stack([apply(unit + np.triu(unit, 1).T, EPS)[upper] for unit in units])
    if not np.isfinite(M).all():
        return pair
    found = dominant_if_repeated(M, _IMAGE_ROUNDINGS * EPS * np.abs(M).max(), np.real)
    if found and found.error < pair.error * (value := found.value.real):
        return pair._replace(value=value, error=found.error / value)
    return pair


class _Search:
    """The iteration from `Y`, with images of the accuracy `inner`, and its rightmost Ritz `value`.

    Its `error` counts a condition of at least `least`, or none if that is None.
    """

    def __init__(self, Y: np.ndarray, inner: float, least: float | None) -> None:
        self.inner, self._least, self._arnoldi = inner, least, Arnoldi(Y)
        self.value, self.error, self.residual, self.condition = 0.0, math.inf, 1.0, 1.0
        self._coordinates = np.ones(1)
        self._slack: np.ndarray = np.zeros((0, 0))  # times coordinates: the errors of the images that they combine

    @property
    def matrix(self) -> np.ndarray:
        """The Ritz vector."""
        return self._arnoldi.combine(self._coordinates.real)

    def advance(self, apply: _InexactMap) -> bool:
        """Take one more image. False if the basis is full, and rounding errors keep it from a restart."""
        arnoldi = self._arnoldi
        if len(arnoldi.H) == _ARNOLDI_STEPS:
            try:
                self._slack = np.linalg.qr(self._slack @ arnoldi.restart(_KEPT)).R
            except np.linalg.LinAlgError:
                return False
        # A late vector counts about as much as the residual before it, so its image may be less exact.
        relaxed = max(self.inner, min(_ROUGHEST_IMAGE, self.inner / (_RELAXATION_MARGIN * self.residual)))
        self._slack = np.pad(self._slack, (0, 1))
        self._slack[-1, -1] = relaxed
        growing = arnoldi.advance(apply(arnoldi.newest, relaxed))
        values, left, right = la.eig(arnoldi.H, left=True, check_finite=False)
        best = np.argmax(values.real)
        self.value, self._coordinates = float(values[best].real), right[:, best]
        size = abs(self.value) if self._least is None else np.abs(arnoldi.H).max()
        cosine = max(abs(np.vdot(left[:, best], right[:, best])), _ORTHOGONAL)
        self.condition = max(self._least, size / cosine / abs(self.value)) if self._least and self.value else 1.0
        self.residual = abs(right[-1, best]) * arnoldi.remainder / (size or 1.0) if growing else 0.0
        self.error = self.condition * (self.residual + float(np.linalg.norm(self._slack @ self._coordinates)))
        return True
