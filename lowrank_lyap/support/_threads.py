"""Using every core on mesh-sized arrays.

SciPy's sparse products run on one thread, and BLAS is held to one while a solver runs. So we share out chunks of
rows ourselves.
"""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numpy as np

from lowrank_lyap.support._blas import allowed_threads, serial_blas, start_worker

_Result = TypeVar("_Result")
_CHUNK = 2**18  # entries that stay in the cache
_SHARES = 4  # for each core; more even out the cores' speeds, and each costs a call
_FULL_SPEED_ROWS = 1024  # a run of so many rows is long enough for a matrix of any width


@cache
def _pool(process: int, cores: int) -> ThreadPoolExecutor:
    """The thread pool. Each process has its own, because threads do not survive a fork."""
    return ThreadPoolExecutor(cores, thread_name_prefix="lowrank-lyap", initializer=start_worker)


def _split(whole: slice, count: int) -> list[slice]:
    size = whole.stop - whole.start
    return [slice(whole.start + size * k // count, whole.start + size * (k + 1) // count) for k in range(count)]


def _on_all_cores(work: Callable[[slice], _Result], size: int, count: int) -> list[_Result]:
    """The results of `work` on `count` equal shares of ``range(size)``. A core that runs slower takes fewer."""
    shares, results = _split(slice(0, size), max(1, min(size, count))), {}
    if len(shares) == 1 or (cores := allowed_threads()) == 1:
        return [work(share) for share in shares]
    waiting = enumerate(shares)

    def serve() -> None:
        for k, share in waiting:
            results[k] = work(share)

    with serial_blas():
        others = [_pool(os.getpid(), cores).submit(serve) for _ in range(min(len(shares), cores) - 1)]
        serve()
        for future in others:
            if not future.cancel():  # it may still wait behind a task in the background
                future.result()
    return [results[k] for k in range(len(shares))]


def in_parallel(work: Callable[[slice], _Result], size: int, least: int = 1) -> list[_Result]:
    """The results of `work` on a few shares of ``range(size)`` for each core, of about `least` or more."""
    count = round(size / least)
    return _on_all_cores(work, size, count if count <= _SHARES else min(_SHARES * allowed_threads(), count))


def in_background(task: Callable[[], _Result]) -> Callable[[], _Result]:
    """Start `task` on another core, if there is one. The result is a function that gives its outcome."""
    cores = allowed_threads()
    return _pool(os.getpid(), cores).submit(task).result if cores > 1 else task


def _run_length(columns: int) -> int:
    """The rows that stay in the cache, but enough of them for a product with a wide matrix to run at full speed."""
    return max(_CHUNK // max(1, columns), min(columns, _FULL_SPEED_ROWS))


def over_rows(size: int, columns: int, work: Callable[[slice], _Result]) -> list[_Result]:
    """The results of `work` on runs of rows that cover a block of so many `columns`."""
    return _on_all_cores(work, size, math.ceil(size / _run_length(columns)))


def sum_over_rows(size: int, columns: int, work: Callable[[slice], np.ndarray]) -> np.ndarray:
    """The sum of those results, without holding them all."""
    length = _run_length(columns)

    def add(share: slice) -> np.ndarray:
        first, *others = _split(share, math.ceil((share.stop - share.start) / length))
        return sum(map(work, others), work(first))

    return np.sum(in_parallel(add, size, length), axis=0)
