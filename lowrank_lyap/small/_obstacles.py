"""Modes that leave a Riccati equation without a stabilizing solution: the tests of Popov, Belevitch and Hautus."""

import math

import numpy as np
import scipy.linalg as la

from lowrank_lyap.linalg import EPS, schur_eigenvalues, square_root, symmetric_norm
from lowrank_lyap.pencil import EIGENVALUE_ROUNDINGS, unpenalized_rate
from lowrank_lyap.small._riccati import ClosedLoop, NoSolutionError, Obstacle

_FAINT = 1e-7  # the share of B, or of a factor of Q, below which it misses a mode: its square is lost in rounding
_SPLIT = EPS**0.25  # and by this share they can split an eigenvalue there, if four modes have it
_SWEEPS = 3  # over the rows and the columns, which leave the largest entry of each near 1
_SUSPECTS = 3  # the slowest poles of a closed loop that are looked at; one that only rounding damps is among them


def unreached_pole(T: np.ndarray, b: np.ndarray, reach: float) -> complex | None:
    """An eigenvalue of `T` whose eigenvector is orthogonal to `b`, which is part of inputs with the norm `reach`."""
    scale, identity = float(np.abs(T).max()) or 1.0, np.eye(len(T))
    for value in sorted(schur_eigenvalues(T), key=lambda value: (-value.real, -value.imag)):
        if (
            value.imag >= 0
            and la.svdvals(np.vstack([(T - value * identity) / scale, b.T / (reach or 1.0)]))[-1] <= _FAINT
        ):
            return complex(value)
    return None


def is_unreached_in_any_units(A: np.ndarray, E: np.ndarray, B: np.ndarray, pole: complex) -> bool:
    """Whether `B` misses the mode of this `pole` after rows and columns are evened out. Poor units hide couplings."""
    M = A - pole * E
    M = np.vstack([M * (np.abs(M) > _FAINT * np.abs(pole * E)), B.T])
    for axis in _SWEEPS * (0, 1):
        sizes = np.abs(M).max(axis=axis, keepdims=True)
        M = M / np.where(sizes > 0, sizes, 1.0)
    return bool(la.svdvals(M)[-1] <= math.sqrt(_FAINT))


def require_seen(loop: ClosedLoop) -> None:
    """Raise if the cost misses an undamped mode. Newton's method leaves it a trace of damping, which is no answer."""
    equation = loop.equation
    if equation.small.has_noise or np.any(equation.signs < 0):
        return
    A, Q = equation.A - equation.S @ equation.B.T, equation.cost(equation.S)
    plain = not equation.S.any() and equation.E is None
    poles = schur_eigenvalues(loop.form.T)
    poles = poles[poles.imag >= 0]
    poles = poles[np.argsort(-poles.real)[:_SUSPECTS]]
    if equation.E is None:
        values = schur_eigenvalues(A) if plain else la.eigvals(A)
        scale = min(float(np.abs(A).max()), unpenalized_rate(equation.small.ritz.pencil)) or 1.0
        points, E = 1j * values.imag, np.eye(len(A))
    else:
        values, poles, E = la.eigvals(A, equation.E), (1 + poles) / (1 - poles), equation.E
        scale, points = max(np.abs(A).max(), np.abs(E).max()), np.exp(1j * np.angle(values))
    points = points[np.abs(values - points) <= _SPLIT * (scale if equation.E is None else 1.0)]
    if not len(points):
        return
    seen = square_root(Q) / (_FAINT * np.sqrt(symmetric_norm(equation.Q) or 1.0))
    for point in {points[np.argmin(np.abs(points - pole))] for pole in poles}:
        point = point if point.imag else point.real
        U, sizes, _ = np.linalg.svd(
            np.hstack([(A - point * E) / (EIGENVALUE_ROUNDINGS * EPS * scale), seen]), full_matrices=False
        )
        if sizes[-1] <= 1:
            raise NoSolutionError(np.outer(U[:, -1], U[:, -1].conj()).real, Obstacle.UNSEEN, complex(point))
