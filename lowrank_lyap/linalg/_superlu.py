"""SciPy's SuperLU, without its two ways of keeping memory.

SciPy frees a factorization only on the thread that made it, and any thread may drop the last reference. So threads of
our own make each one, and free it. And once the factors were read as matrices, SciPy keeps that copy too.
"""

import ctypes
import os
import queue
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from lowrank_lyap.support import start_worker

# In this mode SuperLU's relaxed supernodes can multiply the fill on unstructured meshes, so they are off.
SYMMETRIC_MODE = {"permc_spec": "MMD_AT_PLUS_A", "relax": 1, "options": {"SymmetricMode": True}}

_Tasks = queue.SimpleQueue[Callable[[], None]]  # the one queue that a finalizer may use
_idle: list[_Tasks] = []  # a queue for each of our threads that is not factoring
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def _serve(tasks: _Tasks) -> None:
    # SciPy lists its allocations in the thread's state, and raises if that is cleared first, as by a fork or the exit.
    state = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThreadState_GetDict", ctypes.pythonapi))()
    ctypes.pythonapi.Py_IncRef(ctypes.c_void_p(state))
    start_worker()
    while True:
        tasks.get()()


def _idle_thread() -> _Tasks:
    try:
        return _idle.pop()
    except IndexError:
        tasks = _Tasks()
        threading.Thread(target=_serve, args=(tasks,), name="lowrank-lyap-superlu", daemon=True).start()
        return tasks


class SuperLU:
    """The factors of a sparse `M`, by `splu` with these `options`. Raises `RuntimeError` if `M` is singular."""

    def __init__(self, M: Any, **options: Any) -> None:
        held: list[Any] = []
        tasks, done = _idle_thread(), Future[None]()

        def factor() -> None:
            try:
                held.append(splu(M, **options))
                done.set_result(None)
            except Exception as error:
                done.set_exception(error)

        self._held = held
        tasks.put(factor)
        weakref.finalize(self, tasks.put, held.clear)
        try:
            done.result()
        finally:
            _idle.append(tasks)

    @property
    def nnz(self) -> int:
        """The entries of both factors."""
        return self._held[0].nnz

    def solve(self, b: np.ndarray, transposed: bool) -> np.ndarray:
        """The inverse, or that of the conjugate transpose, times `b`."""
        return self._held[0].solve(b, "H" if transposed else "N")

    def has_positive_pivots(self) -> bool:
        """Whether all pivots are positive and on the diagonal, so that a symmetric `M` is definite. Ask only once."""
        lu = self._held[0]
        if not np.array_equal(lu.perm_r, lu.perm_c):
            return False
        pivots = lu.U.diagonal()
        for copy in (lu.L, lu.U):
            copy.data = copy.indices = copy.indptr = np.empty(0)
        return bool(np.all(pivots > 0))
