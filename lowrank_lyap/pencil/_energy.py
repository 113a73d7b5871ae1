"""The energy of a mechanical system, as the inner product of its states.

In any norm that units can give, a slow vibration is far from normal: its displacement and its velocity differ by its
own frequency. Rounding errors then move its damping by the condition of ``K``. In the energy it is a plain rotation.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from lowrank_lyap.linalg import EPS, SparseInverse, Units
from lowrank_lyap.pencil._mechanics import Mechanics


class Energy(Operator):
    """``diag(stiffness, M)`` for the states of these `parts`. The `dual` one is that of the transposed system.

    Unless the structure `is_held`, its `stiffness` has a trace of a support that makes it definite.
    """

    linear = True

    def __init__(self, parts: Mechanics, stiffness: sp.csr_array, is_held: bool, dual: bool = False) -> None:
        self.parts, self.stiffness, self.is_held, self.dual = parts, stiffness, is_held, dual
        self.source = self.range = NumpyVectorSpace(parts.states.shape[0])
        self._per_state, self._per_equation = (M.T.power(-1) for M in (parts.states, parts.equations))

    @cached_property
    def T(self) -> "Energy":
        """That of the transposed system."""
        return Energy(self.parts, self.stiffness, self.is_held, not self.dual)

    @cached_property
    def _flexibility(self) -> SparseInverse:
        return SparseInverse(self.stiffness, Units(*np.ones((2, self.stiffness.shape[0]))))

    def _halves(self, U: VectorArray) -> tuple[np.ndarray, np.ndarray]:
        """What the energy makes of the positions, and the velocities as they are."""
        q, v = np.split((self._per_equation.T if self.dual else self._per_state) @ U.to_numpy(), 2)
        return self._flexibility.times(q) if self.dual else self.stiffness @ q, v

    def apply(self, U: VectorArray, mu: Any = None) -> VectorArray:
        """The product with `U`."""
        forces, v = self._halves(U)
        back = self._per_equation if self.dual else self._per_state.T
        return self.range.make_array(back @ np.vstack([forces, self.parts.M.matrix @ v]))

    def tests(self, U: VectorArray) -> VectorArray:
        """The vectors ``W`` for which ``W' E`` is ``U'`` times the energy. Those of `T` undo this."""
        return self.range.make_array(
            (self.parts.states if self.dual else self.parts.equations.T) @ np.vstack(self._halves(U))
        )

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
