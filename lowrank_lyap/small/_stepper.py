"""Steps in time for a small matrix equation that is not linear, with Richardson's extrapolation (Deuflhard).

The result of a run over a fixed time is smooth in the length ``h`` of its steps. So a few runs with long steps
`extrapolate` to a scheme with many short ones, or to ``h = 0``. Over one interval, their differences also count how
early errors grow. Where one interval will not do, `advance` takes many, and a second pass measures their error.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lowrank_lyap.linalg import EPS, TINY, symmetric_norm
from lowrank_lyap.small._budget import Budget

ROUNDINGS = 100  # errors of EPS that an extrapolation makes of those of its runs
SAMPLED = (1 / 16, 1 / 4, 1 / 2, 1.0)  # the shares of the time at which iterates are kept

# These guard tol.
_MARGIN = 2.0  # on the difference of two extrapolations
_LUCKY_RATIO = 10.0  # two extrapolations can agree by chance, so one more run is taken to gain at most this
_FINER = 0.02  # the accuracy of a pass beside that of the one before, whose distance from it is its error

# These trade speed.
_ORDER = 7  # runs in one extrapolation; more would magnify rounding errors, and the coarsest add little
_COUNTS = (1, 2, 3, 4, 6, 8, 12)  # the steps of those runs in one of many intervals (Bulirsch)
_FIRST_SHARE = 10.0  # the first pass allows each interval so many times the accuracy, since most errors decay
_FINEST = 3e3 * EPS  # of an interval; a finer accuracy would shorten it for the sake of rounding errors
_LEAST_FACTOR, _MOST_FACTOR = 0.1, 4.0  # from one length to the next; a longer leap could damp an oscillation unseen
_SAFETY = 0.8  # on the length that seems to meet the accuracy, so that few intervals are repeated

# A solution that escapes to infinity.
_ESCAPES = 10  # runs that do, each with shorter steps, after which the solution itself is taken to
_ESCAPED = 1e-12  # of the time so far: an interval this short shows the same

Method = Callable[[float], Callable[[np.ndarray], np.ndarray]]  # for a length, the step from an iterate to the next


class Run(NamedTuple):
    """The iterates at the `SAMPLED` shares of a time, and the relative `error` of the last, after so many `steps`.

    They are not finite after an escape.
    """

    samples: list[np.ndarray]
    error: float
    steps: int = 0

    @property
    def has_escaped(self) -> bool:
        """Whether the solution has left for infinity."""
        return not np.isfinite(self.samples[-1]).all()


def take_steps(method: Method, Y: np.ndarray, length: float, count: int) -> Run:
    """So many steps of this `length` from `Y`."""
    step, marks, kept = method(length), [math.ceil(share * count) for share in SAMPLED], {}
    for n in range(1, count + 1):
        if not np.isfinite(Y := step(Y)).all():
            return Run([Y] * len(marks), 1.0)
        if n in marks:
            kept[n] = Y
    return Run([kept[n] for n in marks], EPS * (ROUNDINGS + count), count)


def extrapolate(method: Method, Y0: np.ndarray, time: float, counts: Iterable[int], tau: float = 0.0) -> Iterator[Run]:
    """Ever better results for steps of length `tau`: one after each run, whose steps the `counts` give."""
    lengths, row, escapes = list[float](), list[np.ndarray](), 0
    for count in counts:
        run = take_steps(method, Y0, h := time / count, count)
        if run.has_escaped:  # that may be for the length of the step
            lengths, row, escapes = [], [], escapes + 1
            if escapes == _ESCAPES:
                yield run
                return
            continue
        coarser, row = row, [run.samples[-1]]
        for other, longer in zip(coarser[: _ORDER - 1], reversed(lengths), strict=False):  # Neville's scheme
            row.append(row[-1] + (row[-1] - other) * (h - tau) / (longer - h))
        lengths.append(h)
        error = 1.0
        if len(row) > 2:
            # The coarsest run matters as much as the error of the next lower order.
            change = max(symmetric_norm(row[-1] - row[-2]), symmetric_norm(row[-1] - coarser[-1]) / _LUCKY_RATIO)
            error = min(1.0, _MARGIN * change / max(symmetric_norm(row[-1]), TINY) + ROUNDINGS * EPS)
        yield Run([*run.samples[:-1], row[-1]], error, count)


# At an iterate: the method for the next interval, and the most time that it may span.
Linearization = Callable[[np.ndarray], tuple[Method, float]]


def advance(
    linearize: Linearization, Y0: np.ndarray, time: float, first: float, accuracy: float, budget: Budget
) -> Run:
    """The solution without time discretization, on intervals that choose their own length after the `first`."""
    times, local = [share * time for share in SAMPLED], max(_FIRST_SHARE * accuracy, _FINEST / _FINER)
    run = Run(_pass(linearize, Y0, times, first, local, budget), 1.0)
    while run.error > accuracy and local > _FINEST and not run.has_escaped:
        local = max(_FINER * local, _FINEST)
        coarser, run = run.samples[-1], Run(_pass(linearize, Y0, times, first, local, budget), 1.0)
        if not run.has_escaped:
            distance = symmetric_norm(run.samples[-1] - coarser) / max(symmetric_norm(run.samples[-1]), TINY)
            run = run._replace(error=min(1.0, distance + _FINEST))
    return run


def _pass(
    linearize: Linearization, Y: np.ndarray, times: Sequence[float], length: float, local: float, budget: Budget
) -> list[np.ndarray]:
    """The iterates at these `times`, with an error of `local` in each interval."""
    states, now = list[np.ndarray](), 0.0
    while len(states) < len(times) and length > _ESCAPED * now:
        method, longest = linearize(Y)
        length, left = min(length, longest), times[len(states)] - now
        taken, run = min(length, left), Run([Y], 1.0, _COUNTS[-1])
        for run in extrapolate(method, Y, taken, budget.metered(_COUNTS, len(Y))):
            if run.error <= local:
                Y, now = run.samples[-1], now + taken if taken < left else times[len(states)]
                states += [Y] if now >= times[len(states)] else []
                break
        if run.error > local or taken == length:
            order = 1 + _COUNTS.index(run.steps)
            factor = _SAFETY * (local / run.error) ** (1 / order)
            factor *= _MOST_FACTOR / 2 if order < _ORDER and run.error <= local else 1.0  # a higher order has room left
            length = taken * min(max(factor, _LEAST_FACTOR), _MOST_FACTOR)
    return states + [np.full_like(Y, math.inf)] * (len(times) - len(states))
