"""The number of threads of the BLAS libraries, and of OpenMP.

The BLAS libraries of NumPy, SciPy and CHOLMOD each keep threads that spin against the others'. So they are held to
one thread while a solver runs. Most have one setting for the whole process, which overlapping solves must share.
MKL and the OpenMP builds of OpenBLAS have one for each calling thread.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import LibController, ThreadpoolController

WORTH_THREADS = 400  # the order from which threads speed up a dense matrix product
_VARIABLES = ("VECLIB_MAXIMUM_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _libraries(user_api: str) -> list[LibController]:
    return [library for library in _controller().select(user_api=user_api).lib_controllers if library.num_threads]


def _runs_on_openmp(library: LibController) -> bool:
    return library.internal_api == "mkl" or getattr(library, "threading_layer", None) == "openmp"


def _is_set_per_thread(library: LibController) -> bool:
    return library.internal_api in ("mkl", "openblas") and _runs_on_openmp(library)


def _set_threads(counts: dict[LibController, int]) -> None:
    changed = [library for library, count in counts.items() if library.num_threads != count]
    for library in changed:
        library.set_num_threads(counts[library])
    if changed:
        # threadpoolctl now ignores other threads, until this one leaves a `with`. The next change may be theirs.
        with _controller().limit(limits=None):
            pass


class _Setting:
    """The threads of some libraries: the user's choice while no solver runs, and otherwise one, or those lent."""

    def __init__(self, *, per_thread: bool) -> None:
        self._per_thread = per_thread
        self._chosen: dict[LibController, int] = {}
        self.requests: list[int] = []

    def chosen(self) -> dict[LibController, int]:
        """The user's choice for each library."""
        if self.requests:
            return self._chosen
        libraries = (library for library in _libraries("blas") if _is_set_per_thread(library) == self._per_thread)
        return {library: library.num_threads for library in libraries}

    def add(self, count: int) -> None:
        """Ask for `count` threads. The largest request prevails."""
        self._chosen = self.chosen()
        self.requests.append(count)
        self._apply()

    def remove(self, count: int) -> None:
        """Withdraw a request."""
        self.requests.remove(count)
        self._apply()

    def _apply(self) -> None:
        _set_threads(dict.fromkeys(self._chosen, max(self.requests)) if self.requests else self._chosen)


class _ThisThread(threading.local):
    def __init__(self) -> None:
        self.setting = _Setting(per_thread=True)


_lock = threading.RLock()
_process = _Setting(per_thread=False)
_thread = _ThisThread()
if hasattr(os, "register_at_fork"):  # or a child could inherit the lock from a thread that it does not have
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def allowed_threads() -> int:
    """As many as the user gives to BLAS at present, by OPENBLAS_NUM_THREADS or `threadpool_limits` for example."""
    with _lock:
        counts = [*_process.chosen().values(), *_thread.setting.chosen().values()]
    if not counts:  # threadpoolctl does not know every BLAS, such as Apple's Accelerate
        values = (os.environ.get(name, "").partition(",")[0].strip() for name in _VARIABLES)
        counts = [int(value) for value in values if value.isdecimal() and int(value)]
        counts.append(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)
    return min(counts)


@contextmanager
def _request(count: int) -> Iterator[None]:
    with _lock:
        _process.add(count)
        _thread.setting.add(count)
    try:
        yield
    finally:
        with _lock:
            _thread.setting.remove(count)
            _process.remove(count)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread. The last of several nested or concurrent holders restores the setting."""
    if _thread.setting.requests:
        yield
        return
    with _request(1):
        yield


@contextmanager
def threaded_blas(order: int) -> Iterator[None]:
    """Inside `serial_blas`, lend BLAS its threads for work on dense matrices of a large `order`."""
    if order < WORTH_THREADS or not _thread.setting.requests:
        yield
        return
    with _request(allowed_threads()):
        yield


def start_worker() -> None:
    """Give up this thread's own BLAS threads for good: it works only for callers that are inside `serial_blas`."""
    with _lock:
        _thread.setting.add(1)


@contextmanager
def serial_openmp() -> Iterator[None]:
    """Run OpenMP regions on the calling thread alone, as far as that is safe.

    CHOLMOD asks for four threads to copy each supernode, whatever the machine, which costs more than it saves. An
    OpenMP build of OpenBLAS gets one thread too: with more, it factors ten times slower as soon as a core is busy.
    """
    # A BLAS that plans for several threads and is denied them waits forever. Older runtimes deny them to the whole
    # process, where another thread may be inside BLAS.
    may_deny = not any(map(_runs_on_openmp, _libraries("blas")))
    with ExitStack() as restore:
        for runtime in _libraries("openmp"):
            restore.callback(runtime.set_num_threads, runtime.num_threads)
            runtime.set_num_threads(1)
            library = runtime.dynlib
            if may_deny and hasattr(library, "omp_get_max_active_levels"):  # Microsoft's vcomp stops at OpenMP 2.0
                restore.callback(library.omp_set_max_active_levels, library.omp_get_max_active_levels())
                library.omp_set_max_active_levels(0)
        yield
