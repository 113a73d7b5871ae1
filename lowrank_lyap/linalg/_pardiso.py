"""Intel's PARDISO through pypardiso, for the real matrices of 3D meshes."""

import importlib
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank_lyap.linalg._backends import chosen_backend, is_solid, require_if_chosen
from lowrank_lyap.support import allowed_threads

_LEAST_SIZE = 5000  # unknowns below which SuperLU is done before the library has loaded
_DEFINITE, _GENERAL = 2, 11  # its names for the kinds of matrices
_BACKWARD_ERROR = 1e-13  # of each equation in a trial solve; a larger one shows that the pivots were poor
# Entries of `iparm`: no defaults, nested dissection, and a perturbation only of pivots below 1e-13.
_OPTIONS = {1: 1, 2: 2, 10: 13}
_SCALING = {11: 1, 13: 1}  # and matching, which only a general matrix needs
_PERTURBED_PIVOTS = 14


@cache
def _pypardiso() -> Any:
    """The package, or None. It takes a moment to load, so that waits for the first 3D matrix."""
    try:
        return importlib.import_module("pypardiso")
    except (ImportError, OSError):
        return None


def suits_pardiso(M: sp.csc_matrix) -> bool:
    """Whether it is installed and allowed, and would beat SuperLU on this matrix with a full diagonal."""
    if chosen_backend() == "pardiso":
        require_if_chosen("pardiso", "pypardiso", installed=_pypardiso() is not None)
    is_large = M.shape[0] >= _LEAST_SIZE and np.isrealobj(M)
    return is_large and chosen_backend() != "superlu" and is_solid(M) and _pypardiso() is not None


class Pardiso:
    """The factors of a matrix. `factor` makes them."""

    def __init__(self, M: sp.csc_matrix, *, definite: bool) -> None:
        self._matrix = sp.csr_matrix(sp.triu(M) if definite else M, dtype=float)
        self._definite, self._lock = definite, threading.Lock()
        self._solver = _pypardiso().PyPardisoSolver(_DEFINITE if definite else _GENERAL, size_limit_storage=np.inf)
        for index, value in (_OPTIONS if definite else _OPTIONS | _SCALING).items():
            self._solver.set_iparm(index, value)
        weakref.finalize(self, self._solver.free_memory, True)

    @classmethod
    def factor(cls, M: sp.csc_matrix, *, definite: bool) -> "Pardiso | None":
        """The factors of `M`. None if it is not `definite` after all, or needs the pivoting that only SuperLU has."""
        factors = cls(M, definite=definite)
        try:
            with factors._turn():
                factors._solver.factorize(factors._matrix)
        except _pypardiso().pardiso_wrapper.PyPardisoError:
            return None
        if definite:
            return factors
        b = np.random.default_rng(0).standard_normal((M.shape[0], 1))
        x = factors.solve(b, False)
        is_exact = np.all(np.abs(M @ x - b) <= _BACKWARD_ERROR * (abs(M) @ np.abs(x) + np.abs(b)))
        return factors if is_exact and not factors._solver.get_iparm(_PERTURBED_PIVOTS) else None

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """One call at a time, on as many threads as the user allows."""
        set_threads = self._solver.libmkl.MKL_Set_Num_Threads_Local
        with self._lock:
            before = set_threads(allowed_threads())
            try:
                yield
            finally:
                set_threads(before)

    def solve(self, b: np.ndarray, transposed: bool) -> np.ndarray:
        """The inverse, or that of the transpose, times `b`."""
        if np.iscomplexobj(b):
            return self.solve(b.real, transposed) + 1j * self.solve(b.imag, transposed)
        with self._turn():
            return self._solver.solve(self._matrix.T if transposed and not self._definite else self._matrix, b)
