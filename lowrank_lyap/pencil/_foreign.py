"""The pencil of any two pyMOR operators, such as PETSc's."""

import math
from typing import Any

from pymor.operators.interface import Operator

from lowrank_lyap.linalg import EPS, combination
from lowrank_lyap.pencil._pencil import OperatorSolve, Pencil, Solve


class ForeignPencil(Pencil):
    """pyMOR assembles its shifted operators, and the solver of `A` or `E` solves with them."""

    @staticmethod
    def accepts(A: Operator, E: Operator) -> bool:
        return True

    @property
    def _solver(self) -> Any:
        return self.original.A.solver or self.original.E.solver

    def _factor(self, shift: complex) -> Solve:
        operator = self.E if shift == math.inf else combination([self.A, self.E], [-1.0, shift])
        return OperatorSolve(operator, self._solver)

    @property
    def backend(self) -> str:
        return getattr(self._solver, "backend", "pymor")

    @property
    def solve_error(self) -> float:
        return EPS + getattr(self._solver, "accuracy", 0.0)
