"""The Riccati equation of a small system in continuous time, where its closed loop is stiff.

Cheap control makes a pole fast for good, and a heavy terminal cost for an instant. Here the steps are implicit in the
closed loop, and each interval extrapolates a few runs and chooses its own length (Deuflhard).
"""

import math
from collections.abc import Sequence

import numpy as np

from lowrank_lyap.errors import ConvergenceError
from lowrank_lyap.linalg import EPS, TINY, symmetric_norm, symmetrized
from lowrank_lyap.small._riccati import SmallRiccati
from lowrank_lyap.small._system import lasting_frequency
from lowrank_lyap.small._triangular import solve_triangular_lyapunov

_RUNS = 7  # in an interval, of 1, 2, 3, ... steps; more would magnify rounding errors
_FINEST = 3e3 * EPS  # what they make of those
_FIRST_SHARE, _FINER = (
    10.0,
    0.02,
)  # the first pass allows each interval so many times the accuracy, and each next one less
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = (
    0.8,
    0.1,
    4.0,
)  # on the next length; a longer leap could damp an oscillation unseen
_MOST_INTERVALS = 20_000  # of a pass, which then has taken minutes
_ESCAPED = 1e-12  # of the time so far: an interval this short shows that the solution escapes to infinity


def evolve_stiff(
    equation: SmallRiccati, Y0: np.ndarray, times: Sequence[float], accuracy: float
) -> tuple[list[np.ndarray], float]:
    """The iterates at the ascending `times`, and the error of the last: its distance from that of a coarser pass."""
    local = max(_FIRST_SHARE * accuracy, _FINEST / _FINER)
    states, error = _pass(equation, Y0, times, local), 1.0
    while error > accuracy and local > _FINEST and np.isfinite(states[-1]).all():
        coarser, states = states, _pass(equation, Y0, times, local := _FINER * local)
        if np.isfinite(states[-1]).all():
            error = symmetric_norm(states[-1] - coarser[-1]) / max(symmetric_norm(states[-1]), TINY) + _FINEST
    return states, min(error, 1.0)


def _pass(equation: SmallRiccati, Y: np.ndarray, times: Sequence[float], local: float) -> list[np.ndarray]:
    """The iterates, with this error in each interval. They are infinite after an escape."""
    B, states, now = equation.B, list[np.ndarray](), 0.0
    fastest = symmetric_norm(B.T @ Y @ B) + math.sqrt(symmetric_norm(B.T @ equation.Q @ B))
    length = 1 / (fastest + lasting_frequency(equation.small, times[-1]) + 1 / times[0])
    for _ in range(_MOST_INTERVALS):
        loop = equation.closed_loop(equation.gain(Y))
        length = min(length, 1 / loop.rate if loop.rate > 0 else math.inf)
        taken = min(length, times[len(states)] - now)
        new, excess, order = _interval(equation, loop.form.T, loop.form.right, Y, taken, local)
        if excess <= 1:
            Y, now = new, times[len(states)] if taken < length else now + taken
            states += [Y] * (now >= times[len(states)])
        if excess > 1 or taken == length:
            factor = _SAFETY * max(excess, TINY) ** (-1 / order) * (1 if order == _RUNS else _MOST_FACTOR / 2)
            length = taken * min(max(factor, _LEAST_FACTOR), _MOST_FACTOR)
        if len(states) == len(times) or length <= _ESCAPED * now:
            break
    else:
        raise ConvergenceError(
            f"The closed loop is stiff, and {_MOST_INTERVALS:,} intervals reach only t = {now:.3g}, as when it "
            "oscillates very often. Pass a number of steps, or a shorter T."
        )
    return states + [np.full_like(Y, math.inf)] * (len(times) - len(states))


def _interval(
    equation: SmallRiccati, T: np.ndarray, U: np.ndarray, Y0: np.ndarray, length: float, local: float
) -> tuple[np.ndarray, float, int]:
    """The iterate after this `length`, its error over `local`, and the runs it took. ``U T U'`` is the closed loop."""
    first, identity, row, excess = equation.residual(Y0), np.eye(len(T)), list[np.ndarray](), math.inf
    for count in range(1, _RUNS + 1):
        shifted, change = T - count / (2 * length) * identity, np.zeros_like(Y0)
        for n in range(count):
            slope = equation.residual(Y0 + change) if n else first
            change = change + U @ solve_triangular_lyapunov(shifted, -U.T @ slope @ U) @ U.T
        if not np.isfinite(change).all():
            return Y0, math.inf, _RUNS
        coarser, row = row, [change]
        for k, other in enumerate(coarser, 1):  # Neville's scheme
            row.append(row[-1] + (row[-1] - other) * (count - k) / k)
        if count > 2:
            excess = float(np.linalg.norm(row[-1] - row[-2]) / (local * np.linalg.norm(Y0 + row[-1]) + TINY))
            if excess <= 1:
                break
    return symmetrized(Y0 + row[-1]), excess, count
