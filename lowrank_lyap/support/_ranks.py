"""Keeping the ranks of an MPI run in step. A distributed vector space has its communicator as `comm`."""

from collections.abc import Callable
from typing import Any, TypeVar

from pymor.vectorarrays.interface import VectorSpace
from tqdm import tqdm

_DELAY = 2  # seconds before a bar appears, so that quick calls stay silent

_Value = TypeVar("_Value")


def is_distributed(space: VectorSpace) -> bool:
    """Whether the rows of the vectors are spread over several ranks."""
    return hasattr(space, "comm") and space.comm.size > 1


def on_root(space: VectorSpace, task: Callable[[], _Value]) -> _Value:
    """Run `task` on rank 0 alone. Every rank gets its result or its error, so that none is left waiting."""
    if not is_distributed(space):
        return task()
    outcome: tuple[Any, Exception | None] = (None, None)
    if space.comm.rank == 0:
        try:
            outcome = (task(), None)
        except Exception as error:
            outcome = (None, error)
    value, failure = space.comm.bcast(outcome)
    if failure is not None:
        raise failure
    return value


def progress(space: VectorSpace, label: str, unit: str, total: int | None = None) -> tqdm:
    """A bar that appears after a short delay, on a terminal only, and on rank 0 only."""
    silent = is_distributed(space) and space.comm.rank != 0
    return tqdm(desc=label, unit=unit, total=total, delay=_DELAY, leave=False, disable=silent or None)
