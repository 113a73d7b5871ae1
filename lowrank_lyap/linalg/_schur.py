"""The real Schur form of a small pencil, with its slow eigenvalues accurate however fast the others are."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from lowrank_lyap.linalg._compress import EPS, symmetrized

_NARROW = 100.0  # the spread of eigenvalues up to which all of them are accurate
_GRADED = 1e5  # the spread of eigenvalues from which a symmetric pencil is decomposed through its inverse
_STIFF = 1e5  # by this factor a mode exceeds the ordinary ones before it is split off
_SPLIT_SHIFT = 4  # times the ordinary rate, which keeps the shift of that split clear of a mode that grows
_SLOW_SHIFT = 2  # times the slowest rate, which does the same for the shift of the inverse
_BELOW_MIDDLE = 30  # it adds the geometric mean of the ends over this; a lower shift favours the slow modes
_LEAST_INVERSE = 0.5  # of the least that an eigenvalue of the inverse should be; rounding can take one to 0 or below


class Schur(NamedTuple):
    """``left A right = T`` is quasi-triangular, diagonal for a symmetric pencil, and ``left E right = I``.

    `rounding` is the error in the slow part of `T`, as a rate, beyond what the entries of ``A`` have themselves.
    """

    T: np.ndarray
    left: np.ndarray
    right: np.ndarray
    rounding: float


def schur(A: np.ndarray, E: np.ndarray, *, definite: bool, symmetric: bool, ordinary: float) -> Schur:
    """The Schur form. With a `definite` `E`, the columns of `right` are orthonormal in it.

    Eigenvalues far above the rate `ordinary`, such as those of a penalty, do not spoil the others.
    """
    if np.max(np.abs(A.diagonal()) / np.abs(E).max(axis=1)) > _STIFF * ordinary:
        return _split(A, E, _SPLIT_SHIFT * ordinary, definite=definite, symmetric=symmetric)
    if symmetric:
        values, right = _eigenpairs(symmetrized(A), E)
        return Schur(np.diag(values), right.T, right, 0.0)
    left, right = _standard(E, definite=definite)
    T, Q = la.schur(A if left is None else left @ A @ right, check_finite=False)
    return Schur(T, Q.T if left is None else Q.T @ left, Q if left is None else right @ Q, EPS * np.abs(T).max())


def schur_eigenvalues(T: np.ndarray) -> np.ndarray:
    """The eigenvalues of a matrix in LAPACK's real Schur form."""
    frequency = np.sqrt(np.abs(T.diagonal(-1))) * np.sqrt(np.abs(T.diagonal(1)))
    return T.diagonal() + 1j * (np.append(frequency, 0.0) - np.insert(frequency, 0, 0.0))


def sorted_schur(A: np.ndarray, wanted: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray, int]:
    """``A = Q T Q'`` as ``(T, Q, count)``, where the first `count` vectors span the modes of `wanted` eigenvalues.

    These are chosen once, since sorting moves them by rounding. One that is too close to another to pass it takes that
    one along.
    """
    T, Q = la.schur(A)
    chosen = np.array(wanted(schur_eigenvalues(T)))
    while True:
        sorted_T, sorted_Q, _, _, count, _, _, failed = la.lapack.dtrsen(chosen, T, Q, job="N")
        if not failed:
            return sorted_T, sorted_Q, count
        values = schur_eigenvalues(T)
        distances = np.abs(values[:, None] - values[chosen]).min(axis=1)
        chosen[np.argmin(np.where(chosen, math.inf, distances))] = True


def _standard(E: np.ndarray, *, definite: bool) -> tuple[np.ndarray | None, np.ndarray]:
    """``(left, right)`` with ``left E right = I``; `left` is None if `E` is that already."""
    identity = np.eye(len(E))
    if np.array_equal(E, identity):
        return None, identity
    if not definite:
        return np.linalg.inv(E), identity
    right = la.solve_triangular(la.cholesky(E), identity)
    return right.T, right


def _eigenpairs(A: np.ndarray, E: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenpairs of a symmetric pencil, slowest first."""
    values, vectors = la.eigh(-A, E, check_finite=False)
    slow = np.abs(values[:2]).max()
    if values[-1] <= _NARROW * slow:
        return -values, vectors
    # eigh errs by eps times the largest eigenvalue, which would spoil the slow modes of a fine or graded
    # mesh. The shifted inverse has those as its largest; a shift between the ends keeps both accurate.
    shift = _SLOW_SHIFT * slow + math.sqrt(max(slow, EPS * values[-1]) * values[-1]) / _BELOW_MIDDLE
    if values[-1] > _GRADED * slow:
        inverses, vectors = la.eigh(E, shift * E - A, check_finite=False)
        inverses = np.maximum(inverses[::-1], _LEAST_INVERSE / (values[-1] + shift))
        values, vectors = 1 / inverses - shift, vectors[:, ::-1] / np.sqrt(inverses)
    # What error is left acts for the whole horizon. Projecting on the slow modes alone takes it out.
    V = vectors[:, low := values < shift]
    values[low], rotation = la.eigh(-V.T @ (A @ V), V.T @ (E @ V), check_finite=False)
    vectors[:, low] = V @ rotation
    return -values, vectors


def _split(A: np.ndarray, E: np.ndarray, shift: float, *, definite: bool, symmetric: bool) -> Schur:
    """The ordinary modes from the shifted inverse, in which they are the largest, and the stiff ones from `A`."""
    left, right = _standard(E, definite=definite)
    left = right if left is None else left
    images = np.linalg.solve(shift * E - A, E @ right)
    inverse, least = left @ E @ images, 1 / (math.sqrt(_STIFF) * shift)
    if symmetric:
        values, Q = np.linalg.eigh(-symmetrized(inverse))
        S, count = np.diag(-values), int(np.count_nonzero(np.abs(values) > least))
        Q, S = Q[:, order := np.argsort(np.abs(values) <= least, kind="stable")], S[order][:, order]
    else:
        S, Q, count = sorted_schur(inverse, lambda values: np.abs(values) > least)
    slow, fast = slice(count), slice(count, None)
    undo, T = np.linalg.inv(S[slow, slow]), Q.T @ (left @ A @ right) @ Q
    if symmetric:
        values, P = np.linalg.eigh(symmetrized(T[fast, fast]))
        T = np.diag(np.concatenate([shift - undo.diagonal(), values[::-1]]))
        Q[:, fast] = Q[:, fast] @ P[:, ::-1]
    else:
        T[fast, fast], P = la.schur(T[fast, fast])
        pattern = np.triu(np.ones_like(undo)) + (np.tril(S[slow, slow], -1) != 0)
        T[slow, slow], T[fast, slow] = shift * np.eye(count) - undo * pattern, 0.0
        T[slow, fast], Q[:, fast] = T[slow, fast] @ P, Q[:, fast] @ P
    # A slow mode is tiny in a stiff state, and A multiplies its error there. The images have it right.
    vectors = np.hstack([images @ Q[:, slow] @ undo, right @ Q[:, fast]])
    return Schur(T, vectors.T if symmetric else Q.T @ left, vectors, EPS * shift)
