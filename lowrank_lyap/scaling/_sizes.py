"""How large a right-hand side makes each state, from a few solves with it.

The matrices alone cannot tell that for a cascade, for uncoupled parts, or along a flow.
"""

import math
from contextlib import suppress

import numpy as np
from pymor.core.exceptions import InversionError

from lowrank_lyap.pencil import Pencil, fastest_rate
from lowrank_lyap.support import Dense

ASIDE = 1.13  # a pole lies this far off an estimated rate, which may be the eigenvalue of a mode that grows
_POLE_RATIO = 100.0  # a source's share in a state whose rate lies between two poles is underestimated by at most 2.5
_MOST_POLES = 8  # each costs a factorization; over a wider spectrum they lie farther apart than that ratio
_FINER = 3  # so many times more poles serve a small system, since the shortfalls of a chain of states multiply


def responses(pencil: Pencil, loads: np.ndarray, lasting: np.ndarray, lowest: float) -> np.ndarray:
    """For each column ``b`` of `loads`, about the largest size that it gives to each state.

    That is the largest ``|(s E - A)^-1 b|`` over poles ``s`` from the `lowest` rate that matters, times ``sqrt(s)``
    for a source, which is `lasting`, and times ``s`` for an initial value.
    """
    highest = max(lowest, fastest_rate(pencil))
    count = min(_MOST_POLES, 1 + math.ceil(math.log(highest / lowest, _POLE_RATIO)))
    count = 1 + (count - 1) * (_FINER if Dense.ALWAYS.holds(pencil.space) else 1)
    sizes, B = np.zeros(loads.shape), pencil.space.from_numpy(loads)
    for pole in (ASIDE * np.geomspace(lowest, highest, count)).tolist():
        with pencil.borrowing(pole), suppress(InversionError), np.errstate(over="ignore", invalid="ignore"):
            X = np.abs(pencil.solve(pole, B).to_numpy()) * np.where(lasting, math.sqrt(pole), pole)
            sizes = np.maximum(sizes, X) if np.isfinite(X).all() else sizes
    return sizes
