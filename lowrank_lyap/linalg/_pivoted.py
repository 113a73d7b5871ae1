"""A factor of a semidefinite matrix with as many columns as its rank: Cholesky's, with pivoting."""

import numpy as np
import scipy.sparse as sp

from lowrank_lyap.linalg._inputs import Matrix, as_dense

_ROUNDING = 1e-13  # of a diagonal entry: what is left of it once all columns are taken


def pivoted_cholesky(W: Matrix, limit: int) -> np.ndarray | None:
    """``B`` with ``B B' = W`` in every row, whatever its units. None if that takes more than `limit` columns."""
    support = np.flatnonzero(W.diagonal() > 0)
    sizes, block = np.sqrt(W.diagonal()[support]), W[support][:, support]
    # Rows that share no entry are independent.
    if sp.issparse(block) and len(support) > limit * np.diff(sp.csr_array(block).indptr).max(initial=1):
        return None
    rows, left, rank = np.empty((min(limit, len(support)), len(support))), np.ones(len(support)), 0
    while left.max(initial=0.0) > _ROUNDING:
        if rank == len(rows):
            return None
        k = int(np.argmax(left))
        rows[rank] = (as_dense(block[[k]])[0] / sizes / sizes[k] - rows[:rank, k] @ rows[:rank]) / np.sqrt(left[k])
        left -= rows[rank] ** 2
        left[k], rank = 0.0, rank + 1
    B = np.zeros((W.shape[0], rank))
    B[support] = (rows[:rank] * sizes).T
    return B
