"""Using every core on mesh-sized arrays.

SciPy's sparse products run on one thread, and the BLAS libraries of NumPy, SciPy and CHOLMOD each keep
threads that spin against the others'. So BLAS is held to one thread while a solver runs, and we share out
chunks of rows ourselves.
"""

import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

_Result = TypeVar("_Result")
_CHUNK = 2**18  # entries that stay in the cache
_SHARES = 4  # for each core
WORTH_THREADS = 400  # the order from which threads speed up a dense matrix product

_lock = threading.Lock()
_holders = 0
_limits = ExitStack()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _libraries() -> ThreadpoolController:
    return _controller().select(user_api="blas")


@cache
def _cores() -> int:
    """As many as the user's settings, such as OPENBLAS_NUM_THREADS, give to BLAS."""
    return min((library["num_threads"] for library in _libraries().info()), default=1)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, because threads do not survive a fork."""
    return ThreadPoolExecutor(_cores(), thread_name_prefix="lowrank-lyap")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread. The last of several nested or concurrent holders restores the setting."""
    global _holders
    with _lock:
        if _holders == 0 and _cores() > 1:
            _limits.enter_context(_libraries().limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limits.close()


@contextmanager
def threaded_blas(order: int) -> Iterator[None]:
    """Inside `serial_blas`, lend BLAS its threads for work on dense matrices of a large `order`."""
    if order < WORTH_THREADS or not _holders:
        yield
        return
    with _libraries().limit(limits=_cores()):
        yield


@contextmanager
def serial_openmp() -> Iterator[None]:
    """Run OpenMP regions on the calling thread alone.

    CHOLMOD asks for four threads to copy each supernode, whatever the machine, which costs more than it saves.
    """
    runtimes = [library.dynlib for library in _controller().select(user_api="openmp").lib_controllers]
    levels = [runtime.omp_get_max_active_levels() for runtime in runtimes]
    for runtime in runtimes:
        runtime.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        for runtime, level in zip(runtimes, levels, strict=True):
            runtime.omp_set_max_active_levels(level)


def _split(whole: slice, count: int) -> list[slice]:
    size = whole.stop - whole.start
    return [slice(whole.start + size * k // count, whole.start + size * (k + 1) // count) for k in range(count)]


def _on_all_cores(work: Callable[[slice], _Result], size: int, count: int) -> list[_Result]:
    """The results of `work` on `count` equal shares of ``range(size)``. A core that runs slower takes fewer."""
    shares, results = _split(slice(0, size), max(1, min(size, count))), {}
    if min(len(shares), _cores()) == 1:
        return [work(share) for share in shares]
    waiting = enumerate(shares)

    def serve() -> None:
        for k, share in waiting:
            results[k] = work(share)

    with serial_blas():
        others = [_pool(os.getpid()).submit(serve) for _ in range(min(len(shares), _cores()) - 1)]
        serve()
        for future in others:
            if not future.cancel():  # it may still wait behind a task in the background
                future.result()
    return [results[k] for k in range(len(shares))]


def in_parallel(work: Callable[[slice], _Result], size: int, least: int = 1) -> list[_Result]:
    """The results of `work` on a few shares of ``range(size)`` for each core, of about `least` or more."""
    return _on_all_cores(work, size, min(_SHARES * _cores(), round(size / least)))


def in_background(task: Callable[[], _Result]) -> Callable[[], _Result]:
    """Start `task` on another core, if there is one. The result is a function that gives its outcome."""
    return _pool(os.getpid()).submit(task).result if _cores() > 1 else task


def _run_length(columns: int) -> int:
    """The rows that stay in the cache, but enough of them for a product with a wide matrix to run at full speed."""
    return max(_CHUNK // max(1, columns), min(columns, 1024))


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
