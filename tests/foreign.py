"""A vector space that is not NumPy's, so that only pyMOR's interfaces reach its data."""

import numpy as np
import scipy.sparse as sp
from pymor.operators.interface import Operator
from pymor.vectorarrays.list import NumpyListVectorSpace
from scipy.sparse.linalg import splu

import lowrank_lyap as ll


class ForeignOperator(Operator):
    linear = True

    def __init__(self, hidden):
        self.hidden = hidden
        self.source = self.range = NumpyListVectorSpace(hidden.shape[0])

    def __reduce__(self):
        return ForeignOperator, (self.hidden,)

    def _map(self, function, U):
        return self.source.from_numpy(function(U.to_numpy()), ensure_copy=True) if len(U) else U.empty()

    def apply(self, U, mu=None):
        return self._map(lambda X: self.hidden @ X, U)

    def apply_adjoint(self, V, mu=None):
        return self._map(lambda X: self.hidden.T @ X, V)

    def _factors(self):
        if not hasattr(self, "_lu"):
            self._lu = splu(sp.csc_array(self.hidden))
        return self._lu

    def _apply_inverse(self, V, mu, initial_guess):
        return self._map(self._factors().solve, V), {}

    def _apply_inverse_adjoint(self, U, mu, initial_guess):
        return self._map(lambda X: self._factors().solve(X, "T"), U), {}

    def _assemble_lincomb(self, operators, coefficients, identity_shift=0.0, name=None):
        total = sum(c * operator.hidden for c, operator in zip(coefficients, operators, strict=True))
        return ForeignOperator(total + identity_shift * sp.diags_array(np.ones(self.source.dim)))


def foreign(system):
    A, E, *noise = (ForeignOperator(M.matrix) for M in (system.A, system.E, *system.noise))
    return ll.System(A, E, noise)
