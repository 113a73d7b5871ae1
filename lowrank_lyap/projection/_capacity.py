"""How large a basis may become, and how large it would have to."""

import math
from typing import NamedTuple

from pymor.vectorarrays.interface import VectorSpace

from lowrank_lyap.model import History
from lowrank_lyap.support import Dense, available_memory, on_root, require_memory

_COLUMN_LIMIT = 2048  # beyond it the small equations, whose cost is cubic, take minutes in each round
_COPIES = 3  # of each column: the basis, the work arrays and the compressed result
_LEAST_COLUMNS = 96  # the three rounds that an error estimate takes
_WHOLE_ARRAYS = 75  # n x n arrays that the whole space takes, most of them in the Arnoldi basis of a jump
_TREND_ROUNDS = 4  # over which the fall of the error is measured
_TREND_COLUMNS = 250  # below which rounds are cheap, and their trend is not worth trusting
_TREND_ERROR = 0.3  # above which the error has not begun to fall
_WHOLE_RATIO = 2  # a basis of one part in so many of the space is taken to cost as much as the whole


class Capacity(NamedTuple):
    """The most `columns` of a growing basis, and whether the `whole` space may take its place."""

    columns: int
    whole: bool


def capacity(space: VectorSpace, wanted: int | None = None) -> Capacity:
    """What memory and time allow. `wanted` replaces the limit that time sets. Raises if memory allows no basis."""
    column = 8.0 * _COPIES * getattr(space, "local_size", space.dim)
    what, remedy = f"A basis for {space.dim:,} unknowns", "Use a coarser mesh, or several machines."
    on_root(space, lambda: require_memory(_LEAST_COLUMNS * column, what, remedy))
    columns = on_root(space, lambda: int(min(wanted or _COLUMN_LIMIT, available_memory() / column)))
    whole = Dense.STEPS.holds(space, _WHOLE_ARRAYS) and space.dim <= _WHOLE_RATIO * (wanted or space.dim)
    return Capacity(min(columns, space.dim // _WHOLE_RATIO) if whole else columns, whole)


def columns_needed(history: History, tol: float) -> float:
    """The size at which the basis reaches `tol`, if the error goes on falling geometrically with the columns.

    That is an optimistic guess. It is 0 while it is too early to tell, and infinite if the basis has stopped growing or
    the error has stopped falling.
    """
    if len(history) < _TREND_ROUNDS + 3:  # two rounds to start from, after the very first
        return 0.0
    # Estimates scatter, so each end of the trend is the more hopeful of two rounds.
    then, now = history[-_TREND_ROUNDS - 2 : -_TREND_ROUNDS], history[-2:]
    early, late = max(error for _, error in then), min(error for _, error in now)
    columns, added = now[-1][0], now[-1][0] - then[-1][0]
    if not added:
        return math.inf
    if columns < _TREND_COLUMNS or not tol < late < _TREND_ERROR:
        return 0.0
    return columns + added * math.log(late / tol) / math.log(early / late) if late < early else math.inf


def columns_missing(history: History, tol: float) -> float:
    """The columns that would reach `tol` at the pace of the last round, or of the last two, since errors scatter.

    They are infinite if neither has gained anything.
    """
    now, late = history[-1] if history else (0, 0.0)
    starts = [(before, early) for before, early in history[-3:-1] if 0 < late < early]
    paces = ((now - before) * math.log(late / tol) / math.log(early / late) for before, early in starts)
    return min(paces, default=math.inf)
