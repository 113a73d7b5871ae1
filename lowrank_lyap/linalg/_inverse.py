"""The inverse of a sparse matrix as an operator."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.linalg._definite import is_singular
from lowrank_lyap.linalg._direct import DirectSolver
from lowrank_lyap.linalg._operators import MatrixOperator
from lowrank_lyap.linalg._units import Units


class SparseInverse(Operator):
    """The inverse of `term`, which is factored in the `units` that give it good pivots."""

    linear = True

    def __init__(self, term: sp.csr_array, units: Units) -> None:
        self.term, self.units = term, units
        self._scaled, self._solver = units.of(MatrixOperator(sp.csr_array(term))), DirectSolver(balanced=True)
        self.source = self.range = self._scaled.source

    @property
    def backend(self) -> str:
        """The library that factors it. Raises `InversionError` if it is singular."""
        return self._solver.factorization(self._scaled).backend

    def exists(self) -> bool:
        """Whether the matrix is invertible in double precision."""
        return not is_singular(self._scaled, lambda U: self._scaled.apply_inverse(U, solver=self._solver))

    def times(self, X: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """The product with an array, or that of the adjoint."""
        if not X.any():
            return np.zeros(X.shape, np.result_type(X, self._scaled.matrix.dtype))
        if np.iscomplexobj(X) and np.isrealobj(self._scaled.matrix):
            return self.times(X.real, adjoint) + 1j * self.times(X.imag, adjoint)
        units, M = self.units.T if adjoint else self.units, self._scaled
        solve = M.apply_inverse_adjoint if adjoint else M.apply_inverse
        return units.right[:, None] * solve(M.range.make_array(units.left[:, None] * X), solver=self._solver).to_numpy()

    def apply(self, U: VectorArray, mu: Any = None) -> VectorArray:
        """The product with `U`."""
        return self.range.make_array(self.times(U.to_numpy()))

    def apply_adjoint(self, V: VectorArray, mu: Any = None) -> VectorArray:
        """The product of the adjoint with `V`."""
        return self.range.make_array(self.times(V.to_numpy(), adjoint=True))
