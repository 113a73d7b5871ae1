"""Errors that are made on the way, in a system that is far from normal.

The flow of such a system can shrink a solution far more over a whole time than it shrinks an error over the second
half. So an error that is small beside the solution of its moment can be large beside that of the end.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg as la

from lowrank_lyap.linalg import TINY, symmetric_norm
from lowrank_lyap.small._integrators import FINEST_JUMP, TIME_SPAN, Trajectory, integrate
from lowrank_lyap.small._system import LinearScheme

_MILD = 1e3  # a transient that the integrators' margins cover, since their errors are far from the worst ones
_FINER = 1e-3  # the accuracy of a second run, beside that of the first
_RUNS = 3  # so many take any accuracy to that of rounding, and measure what rounding does


def _transient(small: LinearScheme, time: float) -> float:
    """By how much the two halves of the `time` can amplify more than the whole does, without the noise; 1 if mildly."""
    if small.diagonal or not small.has_noise:  # without noise, a closed form makes no errors on the way
        return 1.0
    if small.tau:
        half = np.linalg.matrix_power(small.K_inverse, round(time / small.tau) // 2)
    else:
        half = la.expm(time / 2 * small.A)
    if not TINY < (size := np.abs(half).max()) < math.inf:
        return 1.0
    half = half / size
    transient = symmetric_norm(half @ half.T) ** 2 / max(symmetric_norm((half @ half) @ (half @ half).T), TINY)
    return transient if transient > _MILD else 1.0


def inner_share(small: LinearScheme, time: float) -> float:
    """A first guess at the factor on the accuracy of the solves in a jump, for a solution that flows out."""
    return _transient(small, time) ** -0.5 if small.drift_rate * time < -math.log(_MILD) else 1.0


def confirmed(
    trajectory: Trajectory, small: LinearScheme, Y0: np.ndarray, F: np.ndarray, times: Sequence[float], accuracy: float
) -> Trajectory:
    """The `trajectory`, or a better one, with what its later pieces make of the errors of the earlier ones.

    A bound on that would be far too large. The distance to another run tells it.
    """
    if trajectory.pieces < 2 or _transient(small, times[-1]) == 1:
        return trajectory
    error, aim = trajectory.error, accuracy
    for run in range(1, _RUNS + 1):
        # An early stop moves the ends of all pieces, or two runs at the finest accuracy would make the same errors.
        aim, early = max(_FINER * aim, min(aim, FINEST_JUMP)), times[-1] / (TIME_SPAN + run)
        stops = sorted({*times, max(1, round(early / small.tau)) * small.tau if small.tau else early})
        other = integrate(small, Y0, F, stops, aim, inner_share(small, times[-1]))
        states = [other.states[stops.index(time)] for time in times]
        if not np.isfinite(states).all():
            return dataclasses.replace(trajectory, error=1.0)
        distance = max(
            symmetric_norm(new - old) / max(symmetric_norm(new), TINY)
            for new, old in zip(states, trajectory.states, strict=True)
        )
        trajectory = dataclasses.replace(trajectory, states=states, error=error + min(1.0, distance))
        if distance <= accuracy:
            break
    return trajectory
