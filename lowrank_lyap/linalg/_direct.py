"""Sparse and dense factorizations, as a pyMOR solver."""

import os
import threading
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from pymor.core.exceptions import InversionError
from pymor.operators.interface import Operator
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray
from scipy.sparse.linalg import splu

from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg._inputs import as_choice
from lowrank_lyap.linalg._operators import entries, is_symmetric
from lowrank_lyap.linalg._threads import threaded_blas

try:
    from sksparse import cholmod
except ImportError:
    cholmod = None


class Factorization(NamedTuple):
    """A factored matrix. ``solve(b, transposed)`` applies its inverse, or that of its transpose."""

    solve: Callable[[np.ndarray, bool], np.ndarray]
    backend: str
    positive_definite: bool


def use_cholmod() -> bool:
    """Whether CHOLMOD is installed and LOWRANK_LYAP_BACKEND allows it."""
    name = "LOWRANK_LYAP_BACKEND"
    choice = as_choice(os.environ.get(name) or "auto", name, ("auto", "cholmod", "superlu"))
    if choice == "cholmod" and cholmod is None:
        raise InputError(f"{name}=cholmod, but scikit-sparse is missing. Install the extra 'cholmod'.")
    return cholmod is not None and choice != "superlu"


class DirectSolver(Solver):
    """Factors each operator once, and analyses each sparsity pattern once.

    Symmetric positive definite matrices go to CHOLMOD, or to SuperLU in symmetric mode without it; other
    sparse ones go to SuperLU and dense ones to LAPACK.
    """

    def __init__(self) -> None:
        self._factorizations: WeakKeyDictionary[Operator, Factorization] = WeakKeyDictionary()
        self._analysis: tuple[np.ndarray, np.ndarray, Any] | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    @property
    def backends(self) -> list[str]:
        """The libraries behind the factorizations that are kept."""
        return sorted({factorization.backend for factorization in self._factorizations.values()})

    def factorization(self, operator: Operator) -> Factorization:
        """The factors of `operator`. Raises `InversionError` if it is singular."""
        with self._lock:
            if operator not in self._factorizations:
                M = entries(operator)
                hopeful = np.isrealobj(M) and bool(np.all(M.diagonal() > 0)) and is_symmetric(operator)
                self._factorizations[operator] = (hopeful and self._cholesky(M)) or _lu(M)
            return self._factorizations[operator]

    def _solve(self, operator: Operator, V: VectorArray, mu: Any, initial_guess: Any) -> tuple[VectorArray, dict]:
        return self._apply(operator, V, transposed=False), {}

    def _solve_adjoint(
        self, operator: Operator, U: VectorArray, mu: Any, initial_guess: Any
    ) -> tuple[VectorArray, dict]:
        return self._apply(operator, U, transposed=True), {}

    def _apply(self, operator: Operator, V: VectorArray, transposed: bool) -> VectorArray:
        solve, b = self.factorization(operator).solve, V.to_numpy()
        x = np.empty(b.shape, np.result_type(b, entries(operator).dtype))
        width = max(16, 2**21 // len(b))  # the libraries copy their argument, twice or more
        for start in range(0, len(V), width):
            x[:, start : start + width] = solve(b[:, start : start + width], transposed)
        return operator.source.make_array(x)

    def _cholesky(self, M: Any) -> Factorization | None:
        if not sp.issparse(M):
            try:
                factors = la.cho_factor(M, check_finite=False)
            except la.LinAlgError:
                return None
            return Factorization(lambda b, _: la.cho_solve(factors, b, check_finite=False), "lapack", True)
        M = sp.csc_matrix(M.T)
        return self._cholmod(M) if use_cholmod() else _superlu_cholesky(M)

    def _cholmod(self, M: sp.csc_matrix) -> Factorization | None:
        new_api = hasattr(cholmod, "cho_factor")
        known = self._analysis
        if not (known and np.array_equal(known[0], M.indptr) and np.array_equal(known[1], M.indices)):
            symbolic = cholmod.CholeskyFactor(sp.csc_array(M)) if new_api else cholmod.analyze(M)
            self._analysis = known = M.indptr, M.indices, symbolic
        try:
            with warnings.catch_warnings(), threaded_blas(M.shape[0] if M.nnz > 10 * M.shape[0] else 0):
                warnings.simplefilter("ignore", cholmod.CholmodWarning)
                if new_api:
                    solve = known[2].copy().factorize(sp.csc_array(M), ldl=False).solve
                else:
                    solve = known[2].cholesky(M)
                    if not np.all(solve.D() > 0):  # its simplicial LDL' accepts indefinite matrices
                        return None
        except cholmod.CholmodNotPositiveDefiniteError:
            return None
        return Factorization(lambda b, _: solve(b), "cholmod", True)


def _superlu_cholesky(M: sp.csc_matrix) -> Factorization | None:
    try:
        lu = splu(M, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    if not (np.array_equal(lu.perm_r, lu.perm_c) and np.all(lu.U.diagonal() > 0)):
        return None
    return Factorization(lambda b, _: lu.solve(b), "superlu", True)


def _lu(M: Any) -> Factorization:
    if not sp.issparse(M):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", la.LinAlgWarning)
            factors = la.lu_factor(M, check_finite=False)
        if not factors[0].diagonal().all():
            raise InversionError("The matrix is singular.")
        return Factorization(lambda b, T: la.lu_solve(factors, b, 2 * T, check_finite=False), "lapack", False)
    # A symmetric ordering halves the fill, but only while the pivots stay on the diagonal.
    strong_diagonal = np.all(abs(M.diagonal()) >= 0.1 * abs(M).sum(axis=0))
    ordering = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.1, "options": {"SymmetricMode": True}}
    try:
        lu = splu(sp.csc_array(M), **(ordering if strong_diagonal else {}))
    except RuntimeError as error:
        raise InversionError("The matrix is singular.") from error
    return Factorization(lambda b, T: lu.solve(b, "H" if T else "N"), "superlu", False)
