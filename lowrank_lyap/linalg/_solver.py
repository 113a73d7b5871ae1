"""What a pencil needs of a linear solver."""

from typing import Protocol

from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray


class LinearSolver(Protocol):
    """Solves with the shifted matrices of one pencil. It keeps its setup for a matrix as long as that matrix lives.

    Attributes
    ----------
    choice : str
        The value of a user's argument `solver` that means it.
    is_iterative : bool
        Whether a solve costs more for each digit, so that a method should make do with rough ones.
    error : float
        The relative error of its best solves.
    """

    choice: str
    is_iterative: bool
    error: float

    @property
    def backend(self) -> str:
        """The libraries that have done the solves."""

    def inverse_times(self, operator: Operator, U: VectorArray, adjoint: bool, accuracy: float) -> VectorArray:
        """The inverse of `operator`, or of its `adjoint`, times `U`. Raises `InversionError` if it is singular.

        `accuracy` is the relative error that the caller can bear. 0 asks for all that rounding allows.
        """

    def is_definite(self, operator: Operator) -> bool:
        """Whether a symmetric `operator` is positive definite."""
