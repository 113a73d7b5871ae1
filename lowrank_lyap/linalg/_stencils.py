"""Products with many sparse matrices of one pattern, such as the noise modes of a finite element system.

Row ``i`` of all the products together is a small dense product: the entries of that row in every matrix, times
the rows of the block at its neighbours. BLAS does that several times faster than SciPy takes one matrix at a time.
"""

from collections.abc import Sequence

import numpy as np
from pymor.operators.interface import Operator

from lowrank_lyap.linalg._operators import MatrixOperator

_LEAST_OPERATORS = 4  # fewer do not repay gathering the rows of the block
_PADDING = 2  # the factor by which padding the rows to one width may raise the work


def stencil_width(operators: Sequence[Operator | None]) -> int:
    """The most entries in a row of the pattern that the operators share; 0 if `Stencils` does not suit them."""
    if len(operators) < _LEAST_OPERATORS or not all(isinstance(N, MatrixOperator) and N.sparse for N in operators):
        return 0
    first, *others = (N.matrix for N in operators if N)
    width = int(np.diff(first.indptr).max())
    if width * first.shape[0] > _PADDING * first.nnz:
        return 0
    shared = all(_equal(M.indptr, first.indptr) and _equal(M.indices, first.indices) for M in others)
    return width if shared else 0


def _equal(a: np.ndarray, b: np.ndarray) -> bool:
    return a.__array_interface__ == b.__array_interface__ or np.array_equal(a, b)


class Stencils:
    """Some consecutive `rows` of the operators, padded with zeros to their `stencil_width`."""

    def __init__(self, operators: Sequence[Operator], rows: slice, width: int) -> None:
        pattern = operators[0].matrix
        positions = pattern.indptr[rows, None] + np.arange(width)
        stored = positions < pattern.indptr[rows.start + 1 : rows.stop + 1, None]
        self._neighbours = pattern.indices.take(positions, mode="clip")
        self._entries = np.empty((len(operators), *positions.shape))
        for N, entries in zip(operators, self._entries, strict=True):
            N.matrix.data.take(positions, mode="clip", out=entries)
        self._entries *= stored

    def times(self, X: np.ndarray) -> np.ndarray:
        """These rows of ``[N_1 X, N_2 X, ...]``."""
        products = self._entries.swapaxes(0, 1) @ X.take(self._neighbours, axis=0)
        return products.reshape(len(products), -1)
