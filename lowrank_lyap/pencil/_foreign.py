"""The pencil of any two pyMOR operators, such as PETSc's."""

import math
from typing import Any

from pymor.operators.constructions import IdentityOperator
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.linalg import EPS, combination
from lowrank_lyap.pencil._pencil import Pencil, Solve


class ForeignPencil(Pencil):
    """pyMOR assembles its shifted operators, and the solver of `A` or `E` solves with them, to its own accuracy."""

    @staticmethod
    def accepts(A: Operator, E: Operator) -> bool:
        return True

    @property
    def _solver(self) -> Any:
        return self.original.A.solver or self.original.E.solver

    def _factor(self, shift: complex) -> Solve:
        operator = self.E if shift == math.inf else combination([self.A, self.E], [-1.0, shift])

        def solve(U: VectorArray, adjoint: bool, accuracy: float) -> VectorArray:
            if isinstance(operator, IdentityOperator):
                return U.copy()
            return (operator.apply_inverse_adjoint if adjoint else operator.apply_inverse)(U, solver=self._solver)

        return solve

    @property
    def backend(self) -> str:
        return getattr(self._solver, "backend", "pymor")

    @property
    def solve_error(self) -> float:
        return EPS + getattr(self._solver, "accuracy", 0.0)
