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
from lowrank_lyap.linalg._petsc._vectors import DistributedArray, DistributedSpace

if pymor_mpi.parallel and pymor_mpi.event_loop_settings()["auto_launch"]:
    raise ImportError(
        "pyMOR was imported first and holds the other MPI ranks in its event loop. Import lowrank_lyap before pymor."
    )

_RTOL = 1e-12
_WIDTH = 16  # MUMPS gathers its right-hand sides on one rank, so it gets few at a time


@contextmanager
def _dense(local: np.ndarray, like: Any) -> Iterator[Any]:
    """A PETSc matrix on the memory of `local`, with the rows of the matrix `like`."""
    size = like.getSizes()[0], (PETSc.DECIDE, local.shape[1])
    matrix = PETSc.Mat().createDense(size, array=local.reshape(-1, order="F"), comm=like.comm)
    matrix.assemble()
    try:
        yield matrix
    finally:
        matrix.destroy()


class PetscOperator(Operator):
    """An assembled square PETSc matrix."""

    linear = True

    def __init__(self, matrix: Any, solver: Solver | None = None, name: str | None = None) -> None:
        self.matrix, self.solver, self.name = matrix, solver or KSPSolver(), name
        comm = matrix.comm.tompi4py()
        self.range = DistributedSpace(comm, tuple(map(int, matrix.getOwnershipRanges())))
        self.source = DistributedSpace(comm, tuple(map(int, matrix.getOwnershipRangesColumn())))

    @classmethod
    def copy_of(cls, matrix: Any, name: str) -> "PetscOperator":
        """The operator of a user's matrix."""
        if not isinstance(matrix, PETSc.Mat) or not matrix.assembled:
            raise InputError(f"{name} must be an assembled PETSc.Mat. Call its assemble() first.")
        return cls(matrix.copy())

    def apply(self, U: DistributedArray, mu: Any = None) -> DistributedArray:
        if not len(U):
            return self.range.empty()
        with _dense(np.asfortranarray(U.local), self.matrix) as X:
            product = self.matrix.matMult(X)
        result = product.getDenseArray().copy(order="F")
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
    """MUMPS, unless PETSc's options ask for something else. Each operator keeps its KSP.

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
        ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOperators(matrix)
        ksp.setType("preonly")
        ksp.pc.setType("cholesky" if symmetric else "lu")
        ksp.pc.setFactorSolverType("mumps")
        ksp.setFromOptions()
        if ksp.getType() == "preonly" and ksp.pc.getType() not in ("cholesky", "lu"):
            ksp.setType("cg")  # a preconditioner alone would be a wrong answer
        if ksp.getType() == "cg" and not symmetric:
            ksp.setType("gmres")
        if ksp.getType() == "preonly":
            self._backend = f"petsc {ksp.pc.getFactorSolverType()}"
        else:
            ksp.setTolerances(rtol=min(ksp.rtol, _RTOL), atol=0.0)
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
            self._backend, self._accuracy = f"petsc {ksp.getType()} {ksp.pc.getType()}", ksp.rtol
        ksp.setUp()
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
        # PETSc reports a failed factorization at the next solve: by an error, or with infinity as the solution.
        try:
            (_solve_blocks if ksp.getType() == "preonly" else _solve_columns)(ksp, operator.matrix, b, x)
        except PETSc.Error:
            x[:] = np.inf
        if not V.space.comm.allreduce(bool(np.isfinite(x).all() or not np.isfinite(b).all()), op=MPI.LAND):
            raise InversionError("The factorization failed: the matrix is singular, or memory has run out.")
        return operator.source.make_array(x)


def _solve_blocks(ksp: Any, matrix: Any, b: np.ndarray, x: np.ndarray) -> None:
    for start in range(0, b.shape[1], _WIDTH):
        columns = slice(start, start + _WIDTH)
        with _dense(b[:, columns], matrix) as B, _dense(x[:, columns], matrix) as X:
            ksp.pc.getFactorMatrix().matSolve(B, X)


def _solve_columns(ksp: Any, matrix: Any, b: np.ndarray, x: np.ndarray) -> None:
    solution, right = matrix.createVecs()
    for j in range(b.shape[1]):
        right.array[:] = b[:, j]
        ksp.solve(right, solution)
        if ksp.getConvergedReason() < 0 and right.norm():
            raise ConvergenceError(
                f"PETSc's {ksp.getType()} with {ksp.pc.getType()} stopped after {ksp.getIterationNumber()} iterations "
                f"(reason {ksp.getConvergedReason()}), short of {ksp.rtol:g}. Choose a stronger preconditioner, "
                "raise -ksp_max_it, or drop the options to use MUMPS."
            )
        x[:, j] = solution.array_r
    solution.destroy()
    right.destroy()
