"""A system whose unknowns are sorted: first the differential ones, then the algebraic ones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from pymor.operators.constructions import ZeroOperator
from pymor.operators.interface import Operator
from pymor.vectorarrays.numpy import NumpyVectorSpace

from lowrank_lyap.linalg import MatrixOperator, Structure, Units, couplings
from lowrank_lyap.pencil import Links, Matrices

_EVEN = np.log(4.0)  # the spread of a similarity that is not worth the symmetry that it costs


@dataclass(frozen=True)
class Blocks:
    """``E = diag(E1, 0)``, `A` and the `noise`, which are these `rows` and `columns` of the user's matrices."""

    A: sp.csr_array
    E1: sp.csr_array
    noise: list[sp.csr_array]
    rows: np.ndarray
    columns: np.ndarray

    @property
    def size(self) -> int:
        """The number of differential unknowns."""
        return self.E1.shape[0]

    @cached_property
    def parts(self) -> tuple[sp.csr_array, sp.csr_array, sp.csr_array, sp.csr_array]:
        """``A11``, ``A12``, ``A21`` and ``A22``."""
        A, k = self.A, self.size
        return A[:k, :k], A[:k, k:], A[k:, :k], A[k:, k:]

    @cached_property
    def structure(self) -> Structure:
        """The structure of the differential unknowns alone."""
        return Structure(MatrixOperator(self.E1), MatrixOperator(self.parts[0]))

    @cached_property
    def rate(self) -> float:
        """A typical one of the differential unknowns."""
        return float(np.exp(np.log(self.structure.rates).mean()))

    def paired(self, pivots: sp.csr_array) -> tuple["Blocks", np.ndarray]:
        """The blocks with each constraint in the place of its unknown, and the entries of `pivots` that pair them.

        Raises `LinAlgError` if there is no such pairing.
        """
        pairing = Structure(MatrixOperator(sp.csr_array(pivots)))
        order = np.concatenate([np.arange(self.size), self.size + pairing.equations])
        return Blocks(self.A[order], self.E1, self.noise, self.rows[order], self.columns), pairing.pivots

    def balance(self, masses: np.ndarray) -> tuple[Units, Links]:
        """Units for all unknowns, as if the algebraic ones had these `masses`, and what they say of the others."""
        E, k = MatrixOperator(sp.block_diag([self.E1, sp.diags_array(masses)], format="csr")), self.size
        whole = Structure(E, MatrixOperator(self.A), [MatrixOperator(N) for N in self.noise])
        start, rigid = whole.symmetric_mass
        logarithms = whole.tempered(start, rigid, balanced := whole.balanced(start, rigid))
        trend, row_trend = (balanced - logarithms)[:k], np.empty(k)
        row_trend[whole.equations[:k]] = -trend
        if np.ptp(logarithms[:k]) < _EVEN:
            logarithms -= logarithms[:k].mean()
            logarithms[:k] = 0.0
        units = whole.units(logarithms)
        groups = np.unique(couplings.joined(rigid, whole.couplings())[:k], return_inverse=True)[1]
        row_groups = np.empty_like(groups)
        row_groups[whole.equations[:k]] = groups
        matrices = Matrices(MatrixOperator(self.parts[0]), MatrixOperator(self.E1))
        return units, Links(matrices, Units(units.left[:k], units.right[:k]), groups, row_groups, trend, row_trend)

    def selections(self) -> tuple[Operator, Operator, Operator, Operator]:
        """The maps that pick the differential and the algebraic equations, and that place those unknowns."""
        size, k = len(self.rows), self.size
        rows, columns = ([selection(part, size) for part in (side[:k], side[k:])] for side in (self.rows, self.columns))
        return rows[0], rows[1], columns[0].H, columns[1].H


def selection(indices: np.ndarray, size: int) -> Operator:
    """The map that picks these entries of a vector."""
    return MatrixOperator(sp.eye_array(size, format="csr")[indices])


def as_map(matrix: sp.csr_array) -> Operator:
    """The operator of a matrix; a plain 0 if it has no entries."""
    if matrix.count_nonzero():
        return MatrixOperator(sp.csr_array(matrix))
    return ZeroOperator(*map(NumpyVectorSpace, matrix.shape))
