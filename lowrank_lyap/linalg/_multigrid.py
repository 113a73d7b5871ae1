"""Linear solves by multigrid, for meshes whose factorizations would not fit, and the choice of that solver."""

import itertools
import math
import threading
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from pymor.core.exceptions import InversionError
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.errors import ConvergenceError, InputError
from lowrank_lyap.linalg._backends import chosen_backend, is_solid
from lowrank_lyap.linalg._border import find_border, without
from lowrank_lyap.linalg._compress import TINY
from lowrank_lyap.linalg._definite import definite_by_iteration
from lowrank_lyap.linalg._direct import DirectSolver
from lowrank_lyap.linalg._hierarchy import CoarseSpace, Cycle
from lowrank_lyap.linalg._iterations import Method, NotDefiniteError, bicgstab, column_norms, conjugate_gradients
from lowrank_lyap.linalg._operators import MatrixOperator
from lowrank_lyap.linalg._solver import LinearSolver
from lowrank_lyap.linalg._updated import UpdatedOperator
from lowrank_lyap.support import as_choice, log

# These guard tol.
_FINEST = 1e-13  # the error of a solve that asks for all digits; it takes three passes
_ACCEPTED = 1e-9  # where rounding stops it short of that
# These trade speed.
_PASS = 1e-5  # what one pass may gain; the cycle is linear only to single precision, so the next takes a new residual
_LEAST_PASS = 0.03  # and what it must gain, so that the next correction tells whether rounding has stopped it
_MOST_PRODUCTS = 200  # of a pass; a diffusion takes about ten
_BLOCK_ENTRIES = 2**24  # of the columns that are solved together; the iteration holds about eight such arrays
_AUTO_SIZE = 20_000  # unknowns of a 3D mesh from which multigrid is faster than CHOLMOD
_MANY_SOLVES, _FACTORED_SIZE = 200, 300_000  # so many accurate solves repay a factorization, which up to that size fits
_DIFFUSIVE = 0.2  # the typical sum of a row of A, beside its absolute sum, up to which a constant is a slow mode


class Multigrid:
    """The `LinearSolver` that iterates, with a `Cycle` as the preconditioner. All its matrices share coarse spaces."""

    choice, is_iterative, error, backend = "multigrid", True, _FINEST, "multigrid"

    def __init__(self) -> None:
        self._spaces: list[CoarseSpace] = []
        self._cycles: WeakKeyDictionary[Operator, Cycle] = WeakKeyDictionary()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def _cycle(self, M: MatrixOperator) -> Cycle:
        with self._lock:
            if M not in self._cycles:
                self._cycles[M] = Cycle(M, self._spaces)
            return self._cycles[M]

    def inverse_times(self, operator: Operator, U: VectorArray, adjoint: bool, accuracy: float) -> VectorArray:
        """The inverse of `operator`, or of its `adjoint`, times `U`. Raises `ConvergenceError` short of `accuracy`."""
        M = operator.H if adjoint else operator
        B, is_complex = U.to_numpy(), np.iscomplexobj(M.matrix)
        if adjoint and is_complex:  # H is the plain transpose
            return self.inverse_times(M, U.conj(), False, accuracy).conj()
        if np.iscomplexobj(B) and not is_complex:
            real, imaginary = (self.inverse_times(M, part, False, accuracy) for part in (U.real, U.imag))
            return real + imaginary * 1j
        # Columns of the size 1 suit single precision, and have squares that stay in range.
        sizes = np.abs(B).max(axis=0)
        X, count = np.empty(B.shape, M.matrix.dtype), min(len(U), math.ceil(B.size / _BLOCK_ENTRIES))
        for part in itertools.starmap(slice, itertools.pairwise(np.linspace(0, len(U), count + 1).round().astype(int))):
            block = np.divide(B[:, part], np.where(sizes[part], sizes[part], 1.0), order="C", dtype=X.dtype)
            np.multiply(self._solve(M, block, max(accuracy, _FINEST)), sizes[part], out=X[:, part])
        return M.source.make_array(X)

    def _solve(self, M: MatrixOperator, B: np.ndarray, accuracy: float) -> np.ndarray:
        """Iterative refinement, with a Krylov method for each correction."""
        X, size = self._pass(M, B, gain := max(accuracy, _PASS)), 1.0
        while gain * size > accuracy:
            gain = float(np.clip(accuracy / (gain * size), _PASS, _LEAST_PASS))
            X += (correction := self._pass(M, B - M.times(X), gain))
            before, size = size, float(np.max(column_norms(correction) / (column_norms(X) + TINY)))
            if not size < before / 2 and not size <= _ACCEPTED:
                raise _failure(M, f"Its corrections stay at {size:.0e} of the solution")
            if not size < before / 2:
                break
        return X

    def _pass(self, M: MatrixOperator, B: np.ndarray, accuracy: float) -> np.ndarray:
        """The solution to this `accuracy`: by conjugate gradients while `M` seems definite, else by BiCGStab."""
        cycle = self._cycle(M)
        if np.isrealobj(M.matrix) and M.symmetric and cycle.may_be_definite:
            with suppress(NotDefiniteError):
                return _iterate(conjugate_gradients, M, cycle, B, accuracy)
        return _iterate(bicgstab, M, cycle, B, accuracy)

    def is_definite(self, operator: Operator) -> bool:
        """Whether conjugate gradients solve for a random vector, and meet no negative curvature on the way."""
        try:
            if not (np.all(operator.matrix.diagonal() > 0) and (cycle := self._cycle(operator)).may_be_definite):
                return False
        except InversionError:
            return False
        space = operator.source
        verdict = definite_by_iteration(
            operator.apply, space, _MOST_PRODUCTS, lambda U: space.make_array(cycle(U.to_numpy()))
        )
        if verdict is None:
            raise _failure(operator, f"After {_MOST_PRODUCTS} cycles it has not shown whether the matrix is definite")
        return verdict


def _iterate(method: Method, M: MatrixOperator, cycle: Cycle, B: np.ndarray, accuracy: float) -> np.ndarray:
    X, count, error = np.zeros_like(B), 0, 1.0
    iteration = method(M.times, cycle, X, B.copy())
    with np.errstate(all="ignore"):
        while not (count and error <= accuracy):
            if count == _MOST_PRODUCTS or not np.isfinite(error):
                raise _failure(M, f"After {count} cycles its error is {error:.0e}")
            count, error = count + 1, next(iteration).max()
    log.debug("Solved %d columns to %.0e with %d cycles.", X.shape[1], error, count)
    return X


def _failure(M: MatrixOperator, how: str) -> ConvergenceError:
    return ConvergenceError(
        f"Multigrid does not converge on this system of {M.source.dim:,} unknowns. {how}. It suits the diffusion of "
        "one field, with convection that the mesh resolves, and no mode that grows or stands still. "
        "Use solver='direct'."
    )


class _MultigridFirst(Multigrid):
    """Multigrid that nobody has asked for. It yields to factorizations if it fails, or if accurate solves are many."""

    choice = "auto"

    def __init__(self) -> None:
        super().__init__()
        self._direct: DirectSolver | None = None
        self._accurate_solves = 0

    def _call(self, name: str, *arguments: Any) -> Any:
        if self._direct is None:
            try:
                return getattr(super(), name)(*arguments)
            except ConvergenceError:
                log.info("Multigrid does not converge. Factoring the matrices instead.")
                self._direct = DirectSolver()
        result = getattr(self._direct, name)(*arguments)
        self.backend = self._direct.backend
        return result

    def inverse_times(self, operator: Operator, U: VectorArray, adjoint: bool, accuracy: float) -> VectorArray:
        self._accurate_solves += 0 if accuracy else len(U)
        if self._direct is None and self._accurate_solves > _MANY_SOLVES and U.dim <= _FACTORED_SIZE:
            self._direct = DirectSolver()
        return self._call("inverse_times", operator, U, adjoint, accuracy)

    def is_definite(self, operator: Operator) -> bool:
        return self._call("is_definite", operator)


def choose_solver(choice: Any, A: Operator, E: Operator) -> type[LinearSolver]:
    """The solver that a user's `choice` means for this pencil."""
    choice = as_choice(choice, "solver", ("auto", "direct", "multigrid"))
    A, E = (M.base if isinstance(M, UpdatedOperator) else M for M in (A, E))
    is_sparse = all(isinstance(M, MatrixOperator) and M.sparse for M in (A, E))
    if choice == "multigrid" and not (is_sparse and E.matrix.diagonal().all()):
        raise InputError(
            "solver='multigrid' needs sparse matrices A and E, and no zero on the diagonal of E, so no constraints. "
            "Use solver='auto'."
        )
    if choice == "multigrid":
        return Multigrid
    is_free = choice == "auto" and is_sparse and chosen_backend() == "auto"
    return _MultigridFirst if is_free and A.source.dim >= _AUTO_SIZE and _is_solid_diffusion(A, E) else DirectSolver


def _is_solid_diffusion(A: MatrixOperator, E: MatrixOperator) -> bool:
    border = find_border(A, E)
    A, E = without(border, A), without(border, E)
    if not (np.all(A.matrix.diagonal() < 0) and np.all(E.matrix.diagonal() > 0)):
        return False
    is_diffusion = np.median(np.abs(A.matrix.sum(axis=1)) / abs(A.matrix).sum(axis=1)) <= _DIFFUSIVE
    return bool(is_diffusion) and is_solid(sp.csc_matrix(A.matrix.T))
