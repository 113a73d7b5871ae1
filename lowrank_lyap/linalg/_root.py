"""A factor of a semidefinite matrix that is as sparse as its Cholesky factor."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from lowrank_lyap.linalg._compress import square_root
from lowrank_lyap.linalg._inputs import Matrix
from lowrank_lyap.linalg._superlu import SYMMETRIC_MODE

_SHIFT = 1e-10  # of the diagonal, which makes a singular matrix definite; no sample could show it


def sparse_root(W: Matrix) -> Matrix:
    """``B`` with ``B B' = W`` in every row, whatever its units. It is the same with and without CHOLMOD."""
    support = np.flatnonzero(W.diagonal() > 0)
    sizes, count = np.sqrt(W.diagonal()[support]), len(support)
    rows, scaling = sp.csr_array((sizes, (support, np.arange(count))), (W.shape[0], count)), sp.diags_array(1 / sizes)
    block = scaling @ W[support][:, support] @ scaling
    if not sp.issparse(block):
        return rows @ square_root(block)
    lu = splu(sp.csc_array(block + _SHIFT * sp.eye_array(count)), diag_pivot_thresh=0.0, **SYMMETRIC_MODE)
    return rows @ sp.csr_array(lu.L @ sp.diags_array(np.sqrt(np.maximum(lu.U.diagonal(), 0.0))))[lu.perm_r]
