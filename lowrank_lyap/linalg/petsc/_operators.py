"""PETSc matrices as pyMOR operators, and KSP as their solver."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from pymor.core.exceptions import InversionError
from pymor.operators.interface import Operator
from pymor.solvers.interface import Solver
from pymor.tools import mpi as pymor_mpi

from lowrank_lyap.errors import ConvergenceError, InputError
from lowrank_lyap.linalg._operators import is_symmetric
from lowrank_lyap.linalg.petsc._vectors import DistributedArray, DistributedSpace

if pymor_mpi.parallel and pymor_mpi.event_loop_settings()["auto_launch"]:
    raise ImportError(
        "pyMOR was imported first and holds the other MPI ranks in its event loop. Import lowrank_lyap before pymor."
    )

_RTOL = 1e-12  # the roughest iterative solve; it enters the error estimates, and a finer one takes more iterations
# The Krylov method, preconditioner and package to try, in this order. PETSc's own LU, which every build has, does not
# pivot, so GMRES checks it.
_SOLVERS = (
    ("preonly", "cholesky", "mumps"),
    ("preonly", "lu", "mumps"),
    ("gmres", "redundant", None),
)
_UNAVAILABLE = (56, 86, 92)  # PETSc's errors for an unsupported operation, an unknown type and a missing package
_WRONG_STATE = 73  # what its own LU may say of a diagonal entry that is not stored
_ZERO_PIVOT = "PETSc's own LU met a zero pivot: the matrix is singular, or needs pivoting. Use a PETSc with MUMPS."
_FAILED = "The factorization failed: the matrix is singular, or memory has run out."
_WIDTH = 16  # MUMPS gathers its right-hand sides on one rank, so it gets few at a time


@contextmanager
def _dense(local: np.ndarray, like: Any) -> Iterator[Any]:
    """A PETSc matrix of `local`, on its memory unless PETSc is complex, with the rows of the matrix `like`."""
    size = like.getSizes()[0], (PETSc.DECIDE, local.shape[1])
    values = np.asfortranarray(local, dtype=PETSc.ScalarType).reshape(-1, order="F")
    matrix = PETSc.Mat().createDense(size, array=values, comm=like.comm)
    matrix.assemble()
    try:
        yield matrix
    finally:
        matrix.destroy()


class PetscOperator(Operator):
    """An assembled square PETSc matrix."""

    linear = True

    def __init__(self, matrix: Any, solver: Solver | None = None, name: str | None = None) -> None:
        if np.finfo(PETSc.RealType).eps > np.finfo(float).eps:
            raise InputError("This PETSc computes in single precision. Use a build with --with-precision=double.")
        self.matrix, self.solver, self.name = matrix, solver or KSPSolver(), name
        comm = matrix.comm.tompi4py()
        self.range = DistributedSpace(comm, tuple(map(int, matrix.getOwnershipRanges())))
        self.source = DistributedSpace(comm, tuple(map(int, matrix.getOwnershipRangesColumn())))

    @classmethod
    def copy_of(cls, matrix: Any, name: str) -> "PetscOperator":
        """The operator of a user's matrix."""
        if not isinstance(matrix, PETSc.Mat) or not matrix.assembled:
            raise InputError(f"{name} must be an assembled PETSc.Mat. Call its assemble() first.")
        if np.issubdtype(PETSc.ScalarType, np.complexfloating):
            imaginary = matrix.copy().imagPart()
            size = imaginary.norm(PETSc.NormType.INFINITY)
            imaginary.destroy()
            if size > 0:
                raise InputError(f"{name} has complex entries, but must be real. Write the system in real form.")
        return cls(matrix.copy())

    def apply(self, U: DistributedArray, mu: Any = None) -> DistributedArray:
        if not len(U):
            return self.range.empty()
        with _dense(U.local, self.matrix) as X:
            product = self.matrix.matMult(X)
        result = product.getDenseArray().real.copy(order="F")
        product.destroy()
        return self.range.make_array(result)

    def apply_adjoint(self, V: DistributedArray, mu: Any = None) -> DistributedArray:
        return self.H.apply(V)

    @cached_property
    def H(self) -> "PetscOperator":
        transposed = self.matrix.copy().transpose()
        difference = transposed.copy()
        difference.axpy(-1.0, self.matrix)
        same = not difference.norm()
        difference.destroy()
        if same:
            transposed.destroy()
        return self if same else PetscOperator(transposed, self.solver)

    def _assemble_lincomb(
        self,
        operators: Sequence[Operator],
        coefficients: Sequence[float],
        identity_shift: float = 0.0,
        name: Any = None,
    ) -> "PetscOperator | None":
        if not all(isinstance(operator, PetscOperator) for operator in operators):
            return None
        total = operators[0].matrix.copy()
        total.scale(coefficients[0])
        for operator, coefficient in zip(operators[1:], coefficients[1:], strict=True):
            total.axpy(coefficient, operator.matrix)
        if identity_shift:
            total.shift(identity_shift)
        return PetscOperator(total, self.solver)


class KSPSolver(Solver):
    """The best direct solver at hand, unless PETSc's options ask for something else. Each operator keeps its KSP.

    Attributes
    ----------
    backend : str
        What has run.
    accuracy : float
        The relative residual of an iterative solve, or 0 for a direct one.
    """

    _backend, _accuracy = "petsc", 0.0

    @property
    def backend(self) -> str:
        return self._backend

    @property
    def accuracy(self) -> float:
        return self._accuracy

    def _create(self, operator: PetscOperator) -> Any:
        matrix, symmetric = operator.matrix, is_symmetric(operator)
        PETSc.garbage_cleanup(matrix.comm)  # parallel objects that Python has dropped wait for this
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        ksp = _first_available(matrix, symmetric)
        if ksp.getType() == "preonly":
            self._backend = f"petsc {ksp.pc.getFactorSolverType()}"
        else:
            self._backend, self._accuracy = f"petsc {ksp.getType()} {ksp.pc.getType()}", ksp.rtol
        return ksp

    def _solve(self, operator: PetscOperator, V: DistributedArray, mu: Any, initial_guess: Any) -> tuple[Any, dict]:
        return self._run(operator, V, transposed=False), {}

    def _solve_adjoint(
        self, operator: PetscOperator, U: DistributedArray, mu: Any, initial_guess: Any
    ) -> tuple[Any, dict]:
        return self._run(operator, U, transposed=True), {}

    def _run(self, operator: PetscOperator, V: DistributedArray, transposed: bool) -> DistributedArray:
        # The transpose gets its own KSP, because not every preconditioner can apply its transpose.
        operator = operator.H if transposed else operator
        if not hasattr(operator, "_ksp"):
            operator._ksp = self._create(operator)
        ksp, b = operator._ksp, np.asfortranarray(V.local)
        x = np.zeros(b.shape, order="F")
        # SuperLU_DIST corrupts the heap when the width of the blocks changes.
        in_blocks = ksp.getType() == "preonly" and ksp.pc.getFactorSolverType() != "superlu_dist"
        # PETSc reports a failed factorization at the next solve: by an error, or with infinity as the solution.
        try:
            (_solve_blocks if in_blocks else _solve_columns)(ksp, operator.matrix, b, x)
        except PETSc.Error:
            x[:] = np.inf
        if not V.space.comm.allreduce(bool(np.isfinite(x).all() or not np.isfinite(b).all()), op=MPI.LAND):
            raise InversionError(_FAILED)
        return operator.source.make_array(x)


def _first_available(matrix: Any, symmetric: bool) -> Any:
    """The KSP of the first of `_SOLVERS` that this PETSc has for this kind of matrix, under the user's options."""
    failure = None
    for method, preconditioner, package in _SOLVERS:
        if preconditioner == "cholesky" and not symmetric:
            continue
        ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOperators(matrix)
        ksp.setType(method)
        ksp.pc.setType(preconditioner)
        if package:
            ksp.pc.setFactorSolverType(package)
        try:
            _apply_options(ksp, symmetric)
            ksp.setUp()
        except PETSc.Error as error:
            ksp.destroy()
            if package is None and error.ierr == _WRONG_STATE:
                raise InputError(_ZERO_PIVOT) from error
            if error.ierr not in _UNAVAILABLE:
                raise
            failure = error
        else:
            return ksp
    raise InputError(
        f"This PETSc lacks the solver that its options ask for, or has none for matrices of type {matrix.getType()}. "
        "Drop the options, or convert the matrices to aij."
    ) from failure


def _apply_options(ksp: Any, symmetric: bool) -> None:
    """Follow PETSc's options, but keep the solve accurate."""
    ksp.setFromOptions()
    if ksp.getType() == "preonly" and ksp.pc.getType() not in ("cholesky", "lu"):
        ksp.setType("cg")  # a preconditioner alone would be a wrong answer
    if ksp.getType() == "cg" and not symmetric:
        ksp.setType("gmres")
    if ksp.getType() != "preonly":
        ksp.setTolerances(rtol=min(ksp.rtol, _RTOL), atol=0.0)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)


def _solve_blocks(ksp: Any, matrix: Any, b: np.ndarray, x: np.ndarray) -> None:
    for start in range(0, b.shape[1], _WIDTH):
        columns = slice(start, start + _WIDTH)
        with _dense(b[:, columns], matrix) as B, _dense(x[:, columns], matrix) as X:
            ksp.pc.getFactorMatrix().matSolve(B, X)
            x[:, columns] = X.getDenseArray().real


def _solve_columns(ksp: Any, matrix: Any, b: np.ndarray, x: np.ndarray) -> None:
    solution, right = matrix.createVecs()
    for j in range(b.shape[1]):
        right.array[:] = b[:, j]
        ksp.solve(right, solution)
        reason = ksp.getConvergedReason()
        if reason < 0 and right.norm():
            if ksp.getType() == "preonly":
                raise InversionError(_FAILED)
            if ksp.pc.getType() == "redundant" and reason == ksp.ConvergedReason.DIVERGED_PCSETUP_FAILED:
                raise InputError(_ZERO_PIVOT)
            raise ConvergenceError(
                f"PETSc's {ksp.getType()} with {ksp.pc.getType()} stopped after {ksp.getIterationNumber()} iterations "
                f"(reason {reason}), short of {ksp.rtol:g}. Choose a stronger preconditioner, "
                "raise -ksp_max_it, or drop the options to use a direct solver."
            )
        x[:, j] = solution.array_r.real
    solution.destroy()
    right.destroy()
