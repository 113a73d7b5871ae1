"""The threads of BLAS and OpenMP: the libraries that are loaded, and imitations of those on other machines."""

import os
import subprocess
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
from threadpoolctl import ThreadpoolController

from lowrank_lyap.support import _blas, _threads
from lowrank_lyap.support._blas import WORTH_THREADS, allowed_threads, serial_blas, serial_openmp, threaded_blas


def counts():
    return {library.num_threads for library in _blas._libraries("blas")}


@pytest.fixture
def blas():
    """The libraries, on two threads. As in a new process, no thread has claimed them from threadpoolctl."""
    controller = ThreadpoolController().select(user_api="blas")
    if {getattr(library, "threading_layer", None) for library in controller.lib_controllers} != {"pthreads"}:
        pytest.skip("needs a BLAS with one setting for the whole process")
    with ThreadPoolExecutor(1) as setter:
        limit = setter.submit(controller.limit, limits=2).result()
    yield controller
    with ThreadPoolExecutor(1) as setter:
        setter.submit(limit.restore_original_limits).result()


class Caller(ExitStack):
    """A thread that lives on, as in a pool, and enters and leaves contexts when told to."""

    def __init__(self):
        super().__init__()
        self._thread, self._open = self.enter_context(ThreadPoolExecutor(1)), []

    def run(self, function, *arguments):
        return self._thread.submit(function, *arguments).result()

    def enter(self, context):
        self.run(context.__enter__)
        self._open.append(context)

    def leave(self):
        self.run(self._open.pop().__exit__, None, None, None)


def test_overlapping_solves_give_the_threads_back(blas):
    with Caller() as first, Caller() as second:
        first.enter(serial_blas())
        second.enter(serial_blas())
        first.leave()
        during = counts(), second.run(allowed_threads)
        second.leave()
        assert (during, counts()) == (({1}, 2), {2})


def test_overlapping_loans_end_on_one_thread(blas):
    with Caller() as first, Caller() as second:
        for caller in (first, second):
            caller.enter(serial_blas())
            caller.enter(threaded_blas(WORTH_THREADS))
        seen = []
        for caller in (first, second, first, second):
            caller.leave()
            seen.append(counts())
    assert seen == [{2}, {1}, {1}, {2}]


def test_a_later_limit_of_the_user_holds(blas):
    with serial_blas():
        assert allowed_threads() == 2
    with blas.limit(limits=1):
        with serial_blas(), threaded_blas(WORTH_THREADS):
            assert counts() == {1}
            assert _threads.in_background(threading.get_ident)() == threading.get_ident()
            assert set(_threads.in_parallel(lambda _: threading.get_ident(), 100)) == {threading.get_ident()}
        assert counts() == {1}
    with serial_blas():
        assert _threads.in_background(threading.get_ident)() != threading.get_ident()


class OpenMP:
    """A runtime, or an OpenBLAS on it, with a number of threads for each calling thread."""

    internal_api, threading_layer = "openblas", "openmp"

    def __init__(self, version=5):
        self.local, self.levels, self.dynlib = threading.local(), [1], types.SimpleNamespace()
        if version >= 3:
            self.dynlib.omp_get_max_active_levels = lambda: self.levels[-1]
            self.dynlib.omp_set_max_active_levels = self.levels.append

    @property
    def num_threads(self):
        return getattr(self.local, "count", 7)

    def set_num_threads(self, count):
        self.local.count = count


def install(monkeypatch, **libraries):
    monkeypatch.setattr(_blas, "_libraries", lambda user_api: libraries.get(user_api, []))


def test_a_setting_for_each_thread(monkeypatch):
    install(monkeypatch, blas=[OpenMP()])
    with Caller() as first, Caller() as second:
        second.run(_blas._libraries("blas")[0].set_num_threads, 5)
        first.enter(serial_blas())
        second.enter(serial_blas())
        in_worker = first.run(_threads.in_background, counts)()
        first.leave()
        during = first.run(counts), second.run(counts), second.run(allowed_threads)
        second.leave()
        assert (in_worker, during, second.run(counts)) == ({1}, ({7}, {1}, 5), {5})


@pytest.mark.parametrize(
    ("version", "has_blas", "levels"),
    [(5, False, [1, 0, 1]), (5, True, [1]), (2, False, [1])],
    ids=["alone", "under OpenBLAS", "vcomp"],
)
def test_openmp_is_switched_off_only_where_that_is_safe(monkeypatch, version, has_blas, levels):
    runtime = OpenMP(version)
    install(monkeypatch, openmp=[runtime], blas=[runtime] * has_blas)
    with serial_blas(), threaded_blas(WORTH_THREADS), serial_openmp():
        assert runtime.num_threads == 1
    assert (runtime.num_threads, runtime.levels) == (7, levels)


@pytest.mark.parametrize(
    ("variables", "expected"),
    [({}, 8), ({"VECLIB_MAXIMUM_THREADS": "3"}, 3), ({"OMP_NUM_THREADS": "4,2", "OPENBLAS_NUM_THREADS": "0"}, 4)],
)
def test_an_unknown_blas_leaves_us_the_cores(monkeypatch, variables, expected):
    install(monkeypatch)
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    for name in _blas._VARIABLES:
        monkeypatch.setenv(name, variables.get(name, ""))
    assert allowed_threads() == expected


CUBE = """
import functools, numpy as np, scipy.sparse as sp, threadpoolctl, lowrank_lyap as ll
assert "openmp" in [library.get("threading_layer") for library in threadpoolctl.threadpool_info()]
line = sp.diags_array([1.0, -2.0, 1.0], offsets=(-1, 0, 1), shape=(20, 20))
solution = ll.solve_lyapunov(ll.System(functools.reduce(sp.kronsum, [line] * 3)), np.ones(8000))
assert solution.backend == "cholmod" and solution.error_estimate <= 1e-10
"""


@pytest.mark.slow
@pytest.mark.parametrize("threads", ["1", "2"])
def test_a_cube_on_an_openmp_build_of_openblas(threads):
    folder = os.environ.get("LOWRANK_LYAP_OPENMP_BLAS")
    if not folder:
        pytest.skip("set LOWRANK_LYAP_OPENMP_BLAS to the folder of an OpenMP build of libblas.so.3")
    variables = {"LD_LIBRARY_PATH": folder, "OPENBLAS_NUM_THREADS": threads, "OMP_NUM_THREADS": "2"}
    environment = os.environ | variables | {"LOWRANK_LYAP_BACKEND": "cholmod"}
    run = subprocess.run([sys.executable, "-c", CUBE], env=environment, cwd=Path(__file__).parents[2], timeout=120)
    assert run.returncode == 0
