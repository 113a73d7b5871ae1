"""The pencil of a plant with a few more states, such as those of a controller or of integrators."""

import math
from contextlib import suppress
from functools import cache, partial

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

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
        self._rows, self._columns = (
            [M.matrix[self._border] for M in (A, E)],
            [M.matrix[:, self._border] for M in (A, E)],
        )
        A, E = without(self._border, A), without(self._border, E)
        self._plant = (SecondOrderPencil if SecondOrderPencil.accepts(A, E) else MatrixPencil)(A, E, mass, solver)

    @staticmethod
    def accepts(A: Operator, E: Operator) -> bool:
        return MatrixPencil.accepts(A, E) and bool(_border(A, E).any())

    @property
    def backend(self) -> str:
        return self._plant.backend

    def _factor(self, shift: complex) -> Solve:
        rows, columns = ((E if shift == math.inf else shift * E - A).toarray() for A, E in (self._rows, self._columns))
        plant, factor_whole = self._plant._factor(shift), cache(partial(super()._factor, shift))

        @cache
        def prepare(adjoint: bool) -> Solve:
            below, beside = (columns.conj().T, rows.conj().T) if adjoint else (rows, columns)
            with suppress(InversionError, np.linalg.LinAlgError):
                if (solve := _SchurSolve(plant, self._border, below, beside, adjoint)).keeps_digits:
                    return solve
            return factor_whole()

        return lambda U, adjoint, accuracy: prepare(adjoint)(U, adjoint, accuracy)


class _SchurSolve:
    """The `Solve` with a matrix whose `border` has these `rows` and `columns`, from that with the rest, its `plant`."""

    def __init__(self, plant: Solve, border: np.ndarray, rows: np.ndarray, columns: np.ndarray, adjoint: bool) -> None:
        self._plant, self._inside, self._border = plant, np.flatnonzero(~border), np.flatnonzero(border)
        self._below, probe = rows[:, ~border], probe_vectors(NumpyVectorSpace(len(border)), 1).to_numpy()
        both = self._solve_plant(np.hstack([columns, probe]), adjoint, 0.0)
        self._images, alone = np.ascontiguousarray(both[:, :-1]), both[:, -1:]
        self._complement = rows[:, border] - self._below @ self._images
        left = self._completed(alone, probe)[~border]
        self.keeps_digits = bool(np.linalg.norm(alone) <= CANCELLATION * np.linalg.norm(left))

    def _solve_plant(self, B: np.ndarray, adjoint: bool, accuracy: float) -> np.ndarray:
        return self._plant(NumpyVectorSpace.make_array(B.take(self._inside, 0)), adjoint, accuracy).to_numpy()

    def _completed(self, alone: np.ndarray, B: np.ndarray) -> np.ndarray:
        """The solution for `B`, from that of the plant `alone`."""
        X = np.empty(B.shape, alone.dtype)
        X[self._border] = outside = np.linalg.solve(self._complement, B[self._border] - self._below @ alone)
        X[self._inside] = alone - self._images @ outside
        return X

    def __call__(self, U: VectorArray, adjoint: bool, accuracy: float) -> VectorArray:
        B = U.to_numpy()
        return U.space.make_array(self._completed(self._solve_plant(B, adjoint, accuracy / CANCELLATION), B))
