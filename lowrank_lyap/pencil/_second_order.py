"""The pencil of ``M q'' + D q' + K q``, written for the state ``(q, q')``."""

import math

import numpy as np
import scipy.sparse as sp
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.linalg import (
    MatrixOperator,
    combination,
    is_positive_definite,
    symmetric_part,
    symmetrized,
)
from lowrank_lyap.pencil._energy import Energy
from lowrank_lyap.pencil._matrices import MatrixPencil
from lowrank_lyap.pencil._mechanics import Mechanics, entry_counts, find_layout, find_mechanics
from lowrank_lyap.pencil._pencil import Mass, OperatorSolve, Solve

_SUPPORT = 1e-10  # of its diagonal, added to a singular stiffness; less would leave it singular in double precision


class SecondOrderPencil(MatrixPencil):
    """A shifted solve needs only ``s^2 M + s D + K``, of half the size, and a projection keeps the energy.

    `A` and `E` may be the transposes of such a pencil.
    """

    def __init__(self, A: Operator, E: Operator, mass: Mass) -> None:
        super().__init__(A, E, mass)
        self._flipped = find_layout(A, E) is None

    @staticmethod
    def accepts(A: Operator, E: Operator) -> bool:
        if not MatrixPencil.accepts(A, E):
            return False
        # Half the columns of E have one entry either way, which spares most pencils their transposes.
        likely = 2 * np.count_nonzero(entry_counts(E, axis=0) == 1) >= E.source.dim and not A.symmetric
        return bool(likely and (find_layout(A, E) or find_layout(A.H, E.H)))

    @property
    def description(self) -> str:
        return "second order"

    @property
    def is_dual(self) -> bool:
        """Whether it is the transpose of a mechanical system."""
        return self._flipped != self._transposed

    @property
    def mechanics(self) -> Mechanics:
        """The matrices of half the size. The transpose shares them."""
        if "mechanics" not in self.estimates:
            A, E = (self.A.H, self.E.H) if self.is_dual else (self.A, self.E)
            layout = find_layout(A, E)
            assert layout is not None
            self.estimates["mechanics"] = find_mechanics(A, E, layout)
        return self.estimates["mechanics"]

    def _factor(self, shift: complex) -> Solve:
        if shift == math.inf or not self.A.sparse:
            return super()._factor(shift)
        parts, s = self.mechanics, shift.conjugate() if self._flipped else shift
        M, D, K = parts.M, parts.D, parts.K
        symmetric = M.symmetric and D.symmetric and K.symmetric and not shift.imag
        quadratic = MatrixOperator.known_symmetric(s**2 * M.matrix + s * D.matrix + K.matrix, symmetric)
        half, slope = OperatorSolve(quadratic, self._solver), s * M.matrix + D.matrix
        # Of the two ways to get one half of the solution from the other, each cancels digits on one side of this.
        fast = abs(s) > parts.frequency

        def inverse(X: np.ndarray, adjoint: bool) -> np.ndarray:
            return half(M.range.make_array(X), adjoint).to_numpy()

        def solve(U: VectorArray, adjoint: bool) -> VectorArray:
            if adjoint != self._flipped:
                (a, b), t = np.split(parts.states.T @ U.to_numpy(), 2), s.conjugate()
                y = inverse(a + t * b, True)
                x = (a - K.matrix.T @ y) / t if fast else slope.T.conjugate() @ y - b
                return self.space.make_array(parts.equations.T @ np.vstack([x, y]))
            a, b = np.split(parts.equations @ U.to_numpy(), 2)
            x = inverse(s * b - K.matrix @ a if fast else b + slope @ a, False)
            return self.space.make_array(parts.states @ np.vstack([(a + x) / s, x] if fast else [x, s * x - a]))

        return solve

    def _has_energy(self, *terms: tuple[float, float, float]) -> bool:
        """Whether `M` and `K` are symmetric, and `M` and these combinations of `M`, `D` and `K` positive definite."""
        parts = self.mechanics
        combinations = (combination([parts.M, parts.D, parts.K], weights) for weights in ((1.0, 0.0, 0.0), *terms))
        definite = (is_positive_definite(symmetric_part(matrix)) for matrix in combinations)
        return parts.M.symmetric and parts.K.symmetric and all(definite)

    def dissipates_beyond(self, shift: float) -> bool:
        """Here the energy is that of ``exp(-shift t) q``, which is a mechanical system too."""
        if shift not in (known := self.estimates.setdefault("dissipates", {})):
            known[shift] = self._has_energy((2 * shift, 1.0, 0.0), (shift**2, shift, 1.0))
        return known[shift]

    def energy(self, rate: float = 0.0) -> Energy | None:
        """``diag(K + rate^2 M, M)``, with a trace of a support if that is singular."""
        if rate not in (known := self.estimates.setdefault("energies", {})):
            known[rate] = self._new_energy(rate) if self._has_energy() else None
        return known[rate] and (known[rate].T if self.is_dual else known[rate])

    def _new_energy(self, rate: float) -> Energy | None:
        parts = self.mechanics
        stiffness = symmetrized(parts.K.matrix + rate**2 * parts.M.matrix)
        for support in (0.0, _SUPPORT):
            M = sp.csr_array(stiffness + support * sp.diags_array(stiffness.diagonal()))
            if is_positive_definite(MatrixOperator.known_symmetric(M)):
                return Energy(parts, M)
        return None
