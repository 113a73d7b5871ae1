"""Index 1: the constraints ``A21 x1 + A22 x2 = 0`` give the algebraic unknowns, since ``A22`` is invertible."""

import numpy as np
import scipy.sparse as sp
from pymor.operators.constructions import ZeroOperator
from pymor.operators.interface import Operator

from lowrank_lyap.constraints._blocks import Blocks, as_map
from lowrank_lyap.constraints._elimination import Elimination, product, total
from lowrank_lyap.linalg import MatrixOperator, SparseInverse, Units, is_positive_definite, symmetric_part
from lowrank_lyap.pencil import ConstrainedOperator, make_pencil


class _IndexOne:
    """The `Constraints` whose operator for the rows ``[X1, X2]`` is the Schur complement ``X1 - X2 A22^-1 A21``."""

    def __init__(self, blocks: Blocks, pivots: np.ndarray) -> None:
        self.size, self.rows, self.A21 = blocks.size, blocks.A[blocks.size :], blocks.parts[2]
        self.units, self.links = blocks.balance(-pivots / blocks.rate)
        self.inverse = SparseInverse(
            blocks.parts[3], Units(self.units.left[self.size :], self.units.right[self.size :])
        )

    def apply(self, matrix: sp.csr_array, weight: complex, X: np.ndarray, adjoint: bool) -> np.ndarray:
        if not adjoint:
            return matrix @ np.vstack([X, -self.inverse.times(self.A21 @ X)])
        first, second = np.split(matrix.T @ X, [self.size])
        return first - self.A21.T @ self.inverse.times(second, adjoint=True)

    def _whole(self, matrix: sp.csr_array) -> sp.csr_array:
        return sp.vstack([matrix, -self.rows], format="csr")

    def bordered(self, matrix: sp.csr_array) -> SparseInverse:
        return SparseInverse(self._whole(matrix), self.units)

    def solve(self, bordered: SparseInverse, weight: complex, X: np.ndarray, adjoint: bool) -> np.ndarray:
        return bordered.times(np.pad(X, ((0, self.rows.shape[0]), (0, 0))), adjoint)[: self.size]

    def is_definite(self, matrix: sp.csr_array, weight: float) -> bool:
        """A Schur complement inherits that from the whole matrix."""
        E, whole = self.links.units.of(self.links.matrices.E), self.units.of(MatrixOperator(self._whole(matrix)))
        return bool(E.symmetric and is_positive_definite(symmetric_part(whole)))


def eliminate_index_one(blocks: Blocks) -> Elimination:
    """Raises `LinAlgError` if ``A22`` is singular."""
    blocks, pivots = blocks.paired(blocks.parts[3])
    constraints, (_, A12, A21, _), k = _IndexOne(blocks, pivots), map(as_map, blocks.parts), blocks.size
    if not (inverse := constraints.inverse).exists():
        raise np.linalg.LinAlgError

    def eliminated(M: sp.csr_array) -> Operator:
        is_sparse = not (M[:k, k:].count_nonzero() and blocks.parts[2].count_nonzero())
        return MatrixOperator(M[:k, :k]) if is_sparse else ConstrainedOperator(constraints, M[:k])

    A = ConstrainedOperator(constraints, blocks.A[:k])
    equations, conditions, states, algebraic = blocks.selections()
    return Elimination(
        make_pencil(A, MatrixOperator(blocks.E1)),
        tuple(map(eliminated, blocks.noise)),
        lift=total(states, product(-algebraic, inverse, A21)),
        restrict=total(equations, product(A12, inverse, -conditions)),
        direct=product(algebraic, inverse, -conditions),
        rate=ZeroOperator(states.range, states.range),
        rows=blocks.rows[:k],
        columns=blocks.columns[:k],
        found=f"index 1 with {len(pivots):,} constraints",
    )
