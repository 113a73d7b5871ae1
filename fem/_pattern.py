"""The sparsity pattern that all matrices of a space share, and the scatter of cell matrices into it."""

import numpy as np
from scipy import sparse

from fem._errors import InputError
from fem._geometry import Cells


class Pattern:
    """Where each pair of a cell's unknowns lands in the upper triangle.

    Only that triangle is summed. Mirroring it halves the work and makes symmetric forms exactly symmetric.

    Parameters
    ----------
    unknowns
        The unknown of each node of each cell, as ``(nodes, cells)``, with `size` for a Dirichlet node.
    size
        The number of unknowns.
    """

    def __init__(self, unknowns: np.ndarray, size: int) -> None:
        self._unknowns = unknowns
        self._size = size
        self.first, self.second = np.triu_indices(len(unknowns))
        pairs = list(zip(self.first.tolist(), self.second.tolist(), strict=True))

        # The diagonal needs no search. The last key collects the pairs with a Dirichlet node.
        found = [_distinct(self._keys(i, j)) for i, j in pairs if i != j]
        keys = _distinct(np.concatenate([np.arange(size + 1) * (size + 1), *found]))
        del found
        if 2 * len(keys) >= 2**31:
            raise InputError("mesh is too large for matrices with 32-bit indices. Use a coarser one.")
        diagonal = np.searchsorted(keys, np.arange(size + 1) * (size + 1))
        self._slots = np.empty((unknowns.shape[1], len(pairs)), dtype=np.int32)
        for pair, (i, j) in enumerate(pairs):
            self._slots[:, pair] = diagonal[unknowns[i]] if i == j else np.searchsorted(keys, self._keys(i, j))
        self._length = len(keys)

        # Slots count from 1 here, because sparse arithmetic drops zeros.
        slots = np.arange(1, len(keys), dtype=np.int32)
        columns = (keys[:-1] % size).astype(np.int32)
        upper = sparse.csr_array((slots, columns, diagonal.astype(np.int32)), (size, size))
        full = upper.maximum(upper.T).tocsr()
        full.sort_indices()
        self._mirror = full.data - 1
        self._indices = full.indices.astype(np.int32)
        self._indptr = full.indptr.astype(np.int32)

    @property
    def entries(self) -> int:
        """The number of stored entries of a matrix."""
        return len(self._indices)

    def zeros(self) -> np.ndarray:
        """An empty upper triangle."""
        return np.zeros(self._length)

    def add(self, triangle: np.ndarray, cells: Cells, local: np.ndarray) -> None:
        """Add symmetric cell matrices, given at ``[first, second]`` as ``(cells, pairs)``."""
        np.add.at(triangle, self._slots[cells].ravel(), local.ravel())

    def add_skew(self, triangle: np.ndarray, cells: Cells, local: np.ndarray) -> None:
        """Add skew-symmetric cell matrices, given in the same way."""
        unknowns = self._unknowns[:, cells].T
        self.add(triangle, cells, local * np.sign(unknowns[:, self.second] - unknowns[:, self.first]))

    def matrix(self, symmetric: np.ndarray, skew: np.ndarray | None = None) -> sparse.csr_array:
        """The matrix whose symmetric and skew parts have these upper triangles."""
        data = symmetric[self._mirror]
        if skew is not None:
            rows = np.repeat(np.arange(self._size, dtype=np.int32), np.diff(self._indptr))
            data += np.sign(self._indices - rows) * skew[self._mirror]
        return self._wrap(data, self._indices.copy(), self._indptr.copy())

    def matrices(self, triangles: list[np.ndarray]) -> list[sparse.csr_array]:
        """Symmetric matrices on one pair of index arrays. Empties `triangles`, to free each in turn."""
        indices, indptr = self._indices.view(), self._indptr.view()
        # A change of one matrix's structure in place would quietly corrupt all the others.
        indices.flags.writeable = indptr.flags.writeable = False
        return [self._wrap(triangles.pop(0)[self._mirror], indices, indptr) for _ in range(len(triangles))]

    def _wrap(self, data: np.ndarray, indices: np.ndarray, indptr: np.ndarray) -> sparse.csr_array:
        if not np.isfinite(data).all():
            raise InputError("The matrix overflows. Rescale its coefficient or the mesh.")
        matrix = sparse.csr_array((data, indices, indptr), shape=(self._size, self._size))
        matrix.has_canonical_format = True
        return matrix

    def _keys(self, i: int, j: int) -> np.ndarray:
        """``row * size + column`` of the entry that nodes `i` and `j` of each cell give."""
        size = self._size
        rows = np.minimum(self._unknowns[i], self._unknowns[j]).astype(np.int64)
        columns = np.maximum(self._unknowns[i], self._unknowns[j])
        return np.where(columns == size, size * (size + 1), rows * size + columns)


def _distinct(keys: np.ndarray) -> np.ndarray:
    """Sort `keys` in place and drop the repeats; `np.unique` hashes, which is slower on these."""
    keys.sort()
    return keys[np.concatenate([[True], keys[1:] != keys[:-1]])]
