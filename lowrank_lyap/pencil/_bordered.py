"""The pencil of a plant with a few more states, such as those of a controller or of integrators."""

import math
from functools import cache

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.linalg import LinearSolver, find_border, probe_vectors, without
from lowrank_lyap.pencil._matrices import MatrixPencil
from lowrank_lyap.pencil._mechanics import mechanical_border
from lowrank_lyap.pencil._pencil import CANCELLATION, Mass, Solve
from lowrank_lyap.pencil._second_order import SecondOrderPencil


def _border(A: Operator, E: Operator) -> np.ndarray:
    border = mechanical_border(A, E)
    return border if border.any() else find_border(A, E)


class BorderedPencil(MatrixPencil):
    """Solves with the pencil of the plant alone, which may be symmetric or mechanical, and a Schur complement.

    That cancels digits where the plant is nearly singular and the whole is not. The whole matrix is factored there.
    """

    def __init__(self, A: Operator, E: Operator, mass: Mass, solver: type[LinearSolver]) -> None:
        super().__init__(A, E, mass, solver)
        self._border = _border(A, E)
        A, E = without(self._border, A), without(self._border, E)
        self._plant = (SecondOrderPencil if SecondOrderPencil.accepts(A, E) else MatrixPencil)(A, E, mass, solver)

    @staticmethod
    def accepts(A: Operator, E: Operator) -> bool:
        return MatrixPencil.accepts(A, E) and bool(_border(A, E).any())

    @property
    def backend(self) -> str:
        return self._plant.backend

    def _factor(self, shift: complex) -> Solve:
        M, border = self.E.matrix if shift == math.inf else shift * self.E.matrix - self.A.matrix, self._border
        rows, columns = M[border].toarray(), M[:, border].toarray()
        plant, space, whole = self._plant._factor(shift), self._plant.space, super()._factor(shift)

        @cache
        def prepare(adjoint: bool) -> Solve:
            below, beside = (columns.conj().T, rows.conj().T) if adjoint else (rows, columns)
            below, corner, beside = below[:, ~border], below[:, border], beside[~border]

            def solve(U: VectorArray, adjoint: bool, accuracy: float) -> VectorArray:
                B = U.to_numpy()
                inside = plant(space.make_array(B[~border]), adjoint, accuracy / CANCELLATION).to_numpy()
                X = np.empty(B.shape, inside.dtype)
                X[border] = np.linalg.solve(complement, B[border] - below @ inside)
                X[~border] = inside - images @ X[border]
                return self.space.make_array(X)

            try:
                probe = probe_vectors(self.space, 1)
                both = plant(space.make_array(np.hstack([beside, probe.to_numpy()[~border]])), adjoint, 0.0).to_numpy()
                images, complement = both[:, :-1], corner - below @ both[:, :-1]
                left = solve(probe, adjoint, 0.0).to_numpy()[~border]
            except (InversionError, np.linalg.LinAlgError):
                return whole
            return solve if np.linalg.norm(both[:, -1]) <= CANCELLATION * np.linalg.norm(left) else whole

        return lambda U, adjoint, accuracy: prepare(adjoint)(U, adjoint, accuracy)
