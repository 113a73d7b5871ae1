"""An algebraic equation in the user's units and in balanced ones, as the judge of its solutions sees it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.algebraic._defect import View, linear_defect
from lowrank_lyap.algebraic._residual import Factors, Residual, Side
from lowrank_lyap.algebraic._stationary import solve_stationary
from lowrank_lyap.model import Dynamics, Factored
from lowrank_lyap.pencil import Pencil
from lowrank_lyap.scaling import Scaled, scale
from lowrank_lyap.support import serial_blas

Vectors = Sequence[VectorArray]  # a factor for each side


class Balanced(ABC):
    """An equation that is solved in the units of its `scalings`, one for each side.

    Attributes
    ----------
    is_linear
        If not, it has many solutions, and only the one with a stable `linearized` system counts.
    pace
        That of `Pencil.norm` for those systems.
    """

    scalings: Sequence[Scaled]
    is_linear, pace = True, 0.0

    @property
    def rescaled(self) -> bool:
        """Whether the units differ."""
        return any(scaled.units for scaled in self.scalings)

    def in_given_units(self, factors: Vectors) -> list[VectorArray]:
        """Balanced factors, in the user's units."""
        return [scaled.states(Z) for scaled, Z in zip(self.scalings, factors, strict=True)]

    @abstractmethod
    def in_units(self, scalings: Sequence[Scaled]) -> "Balanced":
        """The same equation in other units."""

    @property
    @abstractmethod
    def pencils(self) -> Sequence[Pencil]:
        """Those that `solve` factors."""

    @abstractmethod
    def solve(self, aim: float) -> Factors:
        """The best result for this residual, in balanced units."""

    @abstractmethod
    def residual(self, factors: Vectors, *, given: bool) -> Residual:
        """That of factors in the `given` units, or in balanced ones."""

    @abstractmethod
    def defect(self, views: Sequence[View]) -> np.ndarray:
        """The residual of factors in the given units, between the test vectors of their `views`."""

    @abstractmethod
    def linearized(self, factors: Vectors) -> Sequence[Dynamics]:
        """The balanced systems whose Lyapunov operator is the derivative of the equation at these factors."""


class BalancedEquation(Balanced):
    """The linear equation of the `given` sides, with its own `sides` in the units of the `scalings`."""

    def __init__(self, given: Sequence[Side], scalings: Sequence[Scaled] = ()) -> None:
        self.given = given
        with serial_blas():
            self.scalings = scalings or [scale(system, Factored(B) if len(B) else None) for system, B in given]
        self.sides = [Side(scaled.system, scaled.loads(B)) for scaled, (_, B) in zip(self.scalings, given, strict=True)]

    def in_units(self, scalings: Sequence[Scaled]) -> "BalancedEquation":
        return BalancedEquation(self.given, scalings)

    @property
    def pencils(self) -> Sequence[Pencil]:
        return [side.system.pencil for side in self.sides]

    def solve(self, aim: float) -> Factors:
        return solve_stationary(self.sides, aim)

    def residual(self, factors: Vectors, *, given: bool) -> Residual:
        return Residual(self.given if given else self.sides, [([Z], np.eye(len(Z))) for Z in factors])

    def defect(self, views: Sequence[View]) -> np.ndarray:
        return linear_defect(self.given, views).rounded

    def linearized(self, factors: Vectors) -> Sequence[Dynamics]:
        return [side.system for side in self.sides]
