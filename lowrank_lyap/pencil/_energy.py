"""The energy of a mechanical system, as the inner product of its states.

In any norm that units can give, a slow vibration is far from normal: its displacement and its velocity differ by its
own frequency. Rounding errors then move its damping by the condition of ``K``. In the energy it is a plain rotation.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from lowrank_lyap.linalg import EPS, MatrixOperator, SparseInverse, Units
from lowrank_lyap.pencil._mechanics import Mechanics


class Energy(Operator):
    """``diag(stiffness, M)`` for the states of these `parts`. The `dual` one is that of the transposed system."""

    linear = True

    def __init__(self, parts: Mechanics, stiffness: sp.csr_array, dual: bool = False) -> None:
        self.parts, self.stiffness, self.dual = parts, stiffness, dual
        self.source = self.range = NumpyVectorSpace(parts.states.shape[0])
        self._per_state, self._per_equation = (M.T.power(-1) for M in (parts.states, parts.equations))

    @cached_property
    def T(self) -> "Energy":
        """The energy of the transposed system."""
        return Energy(self.parts, self.stiffness, not self.dual)

    @cached_property
    def _flexibility(self) -> SparseInverse:
        return SparseInverse(self.stiffness, Units(*np.ones((2, self.stiffness.shape[0]))))

    def _weighed(self, mass: sp.sparray, back: sp.sparray) -> Callable[[VectorArray], VectorArray]:
        """The map that applies the stiffness or its inverse to the positions and `mass` to the velocities."""
        if not self.dual:
            return MatrixOperator(sp.csr_array(back @ sp.block_diag([self.stiffness, mass]) @ self._per_state)).apply

        def apply(U: VectorArray) -> VectorArray:
            q, v = np.split(self._per_equation.T @ U.to_numpy(), 2)
            return self.range.make_array(back @ np.vstack([self._flexibility.times(q), mass @ v]))

        return apply

    def apply(self, U: VectorArray, mu: Any = None) -> VectorArray:
        """The product with `U`."""
        return self._maps[0](U)

    def tests(self, U: VectorArray) -> VectorArray:
        """The vectors ``W`` for which ``W' E`` is ``U'`` times the energy. Those of `T` undo this."""
        return self._maps[1](U)

    @cached_property
    def _maps(self) -> list[Callable[[VectorArray], VectorArray]]:
        parts = self.parts
        backs = (self._per_equation, parts.states) if self.dual else (self._per_state.T, parts.equations.T)
        return list(map(self._weighed, (parts.M.matrix, sp.eye_array(parts.M.source.dim)), backs))

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self.parts, self.stiffness, self.dual)

    def rounding(self, U: VectorArray) -> np.ndarray:
        """About the error that rounding leaves in the energy of each state, whose terms cancel."""
        squares = np.split(self._per_state @ U.to_numpy(), 2)[0] ** 2
        return EPS * np.sqrt(np.sum(squares * (self.stiffness.power(2) @ squares), axis=0))

    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """Dense ``(left, right)`` with ``left E right = I``, and columns of `right` that are orthonormal in it."""
        root, mass = (la.cholesky(M.toarray()) for M in (self.stiffness, self.parts.M.matrix))
        inverse, per_mass = (la.solve_triangular(R, np.eye(len(R))) for R in (root, mass))
        left = la.block_diag(root, per_mass.T) @ self.parts.equations
        right = self.parts.states @ la.block_diag(inverse, per_mass)
        return (right.T, left.T) if self.dual else (left, right)
