"""A start for Newton's method: a matrix whose gain stabilizes the small system in the mean square.

Any such gain will do if ``R`` is definite, so it comes from an easier cost that sees every state. That is also how a
growing mode that ``Q`` cannot see gets its feedback.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg as la

from lowrank_lyap.linalg import EPS, square_root, symmetrized
from lowrank_lyap.pencil import unpenalized_rate
from lowrank_lyap.small._riccati import ClosedLoop, NoSolutionError, SmallRiccati, newton
from lowrank_lyap.small._triangular import schur_eigenvalues

_UNREACHABLE = 1e-7  # the share of B below which it does not reach a mode: its square would be lost in rounding
_MARGINAL = 1e3  # a mode within so many rounding errors of the boundary is moved too
_SWEEPS = 300  # of the value iteration, each of which lets the noise act once more
_DIVERGED = 1e12  # the growth of its iterate that shows that no gain bears the noise
_ROUGH = 1e-4  # the accuracy of a start that must lie near the solution
_INEXACT, _EXACT = 0.03, 1e-10  # the residuals of a Newton step with noise; the quick one can lose the stability

_Start = Callable[[float], np.ndarray]  # of the accuracy that is asked of it


def solve_small_riccati(
    equation: SmallRiccati, accuracy: float, guess: np.ndarray | None = None, *, prove: bool = True
) -> tuple[np.ndarray, ClosedLoop]:
    """The stabilizing solution and its closed loop. Raises `NoSolutionError` if there is none.

    Unless asked to `prove` it, a solution near the `guess` is taken to bear the noise as the guess did.
    """
    with np.errstate(all="ignore"):
        found = None if guess is None else newton(equation, guess, accuracy, _INEXACT)
        if found and (not prove or found[1].is_stable()):
            return found
        definite = abs(equation.signs.sum()) == len(equation.signs)
        start = _definite_start(equation) if definite else _indefinite_start(equation)
        for forcing in (_INEXACT, _EXACT) if equation.small.has_noise else (_EXACT,):
            found = newton(equation, start(forcing / len(equation.A)), accuracy, forcing)
            if found and found[1].is_stable():
                return found
        raise NoSolutionError(_semidefinite(start(_INEXACT)))


def _semidefinite(Y: np.ndarray) -> np.ndarray:
    F = square_root(np.nan_to_num(Y / np.abs(Y).max()))
    return F @ F.T


def _definite_start(equation: SmallRiccati) -> _Start:
    """The true cost of a stabilizing gain."""
    size = len(equation.A)
    easier = dataclasses.replace(equation, S=0 * equation.S, signs=np.abs(equation.signs))
    G, weight = _stabilize_drift(easier)
    easier = dataclasses.replace(easier, Q=weight * np.eye(size))
    Y, loop = np.zeros((size, size)), easier.closed_loop(G)
    first = 0.0
    for _ in range(_SWEEPS):
        if loop.is_stable():
            return partial(loop.solve, equation.cost(G))
        # With the noise held as a source, this is a step of Kleinman's, which keeps the drift stable.
        source = easier.noise(Y)
        for _ in range(2):
            Y = symmetrized(loop.resolvent(easier.cost(G) + source))
            first = first or float(np.abs(Y).max())
            if not (loop.has_stable_drift and np.abs(Y).max() < _DIVERGED * first):
                raise NoSolutionError(_semidefinite(Y))
            loop = easier.closed_loop(G := easier.gain(Y))
    raise NoSolutionError(_semidefinite(Y))


def _stabilize_drift(equation: SmallRiccati) -> tuple[np.ndarray, float]:
    """A gain that moves only the modes that do not decay, and a weight on the states that suits their rates."""
    A, E, B = equation.A, equation.E, equation.B
    values = schur_eigenvalues(A) if E is None else la.eigvals(A, E)
    rates = values.real if E is None else np.abs(values) - 1
    moduli = np.abs(values if E is None else values - 1)
    ordinary = moduli < _MARGINAL * unpenalized_rate(equation.small.frame.pencil)
    edge = -_MARGINAL * EPS * (moduli[ordinary].max(initial=0.0) if E is None else 1.0)
    reach = float(np.linalg.norm(B, 2))
    # The modes are moved by about their own modulus, or that of the slowest other one.
    lasting = rates >= edge
    speed = max(moduli[lasting].max(initial=0.0), moduli[~lasting].min() if not lasting.all() else 0.0)
    speed = speed if speed > -edge else float(np.abs(A).max()) or 1.0
    weight = (speed / (reach or 1.0)) ** 2
    if not lasting.any():
        return np.zeros_like(B), weight
    M = A if E is None else np.linalg.solve(E, A)
    T, U, count = la.schur(M, sort=lambda re, im: (re if E is None else math.hypot(re, im) - 1) >= edge)
    T, U = T[:count, :count], U[:, :count]
    b, failure = U.T @ B, NoSolutionError(U @ U.T, 2 * float(rates.max()) if E is None else None)
    if not _is_controllable(T, b, reach):
        raise failure
    solve = la.solve_continuous_are if E is None else la.solve_discrete_are
    try:
        y = solve(T.T, b, weight * np.eye(count), np.eye(B.shape[1]))
    except (np.linalg.LinAlgError, ValueError) as error:
        raise failure from error
    return equation.gain(U @ y @ U.T), weight


def _is_controllable(T: np.ndarray, b: np.ndarray, reach: float) -> bool:
    """The test of Popov, Belevitch and Hautus: no eigenvector of `T` is orthogonal to `b`."""
    scale, identity = float(np.abs(T).max()) or 1.0, np.eye(len(T))
    tests = (np.vstack([(T - value * identity) / scale, b.T / (reach or 1.0)]) for value in schur_eigenvalues(T))
    return bool(reach) and all(la.svdvals(M)[-1] > _UNREACHABLE for M in tests)


def _indefinite_start(equation: SmallRiccati) -> _Start:
    """Newton's method converges only locally here, so Schur's method solves the equation with the noise as a source."""
    A, E, size = equation.A, equation.E, len(equation.A)
    solve = la.solve_continuous_are if E is None else la.solve_discrete_are
    Y = np.zeros((size, size))
    for _ in range(_SWEEPS):
        try:
            Q = symmetrized(equation.Q + equation.noise(Y))
            new = solve(A.T, equation.B, Q, np.diag(equation.signs), None if E is None else E.T, equation.S)
        except (np.linalg.LinAlgError, ValueError) as error:
            raise NoSolutionError(_semidefinite(Y + equation.Q)) from error
        Y, change = new, np.linalg.norm(new - Y)
        if not equation.small.has_noise or change <= _ROUGH * np.linalg.norm(Y):
            break
    return lambda _: Y
