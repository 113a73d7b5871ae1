"""Using every core on mesh-sized arrays.

SciPy's sparse products run on one thread, and the BLAS libraries of NumPy, SciPy and CHOLMOD each keep
threads that spin against the others'. So BLAS is held to one thread while a solver runs, and we share out
chunks of rows ourselves.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

_Result = TypeVar("_Result")
CHUNK = 4096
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


def in_parallel(work: Callable[[slice], _Result], size: int, least: int = 1) -> list[_Result]:
    """The results of `work` on an equal share of ``range(size)`` for each core, of about `least` or more."""
    count = max(1, min(_cores(), round(size / least)))
    shares = [slice(size * k // count, size * (k + 1) // count) for k in range(count)]
    if count == 1:
        return [work(shares[0])]
    with serial_blas():
        others = [_pool(os.getpid()).submit(work, share) for share in shares[1:]]
        return [work(shares[0]), *(future.result() for future in others)]


def chunks(share: slice) -> Iterator[slice]:
    """The rows of a share, in runs that stay in the cache."""
    return (slice(start, min(start + CHUNK, share.stop)) for start in range(share.start, share.stop, CHUNK))


def over_rows(size: int, work: Callable[[slice], object]) -> None:
    """Run `work` on all chunks of the rows of a block."""

    def run(share: slice) -> None:
        for rows in chunks(share):
            work(rows)

    in_parallel(run, size, CHUNK // 2)
