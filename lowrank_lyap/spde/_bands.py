"""The band of the inverse of a banded matrix, by block cyclic reduction."""

import numpy as np
import scipy.sparse as sp


def band_of_inverse(M: sp.csr_array, width: int) -> sp.csr_array:
    """The entries of ``M^-1`` within `width` of the diagonal, and a few more.

    `M` is symmetric positive definite and has no entries beyond that `width`.
    """
    size = M.shape[0]
    count = -(-size // width)
    D, U = np.tile(np.eye(width), (count, 1, 1)), np.zeros((count - 1, width, width))
    entries = M.tocoo()
    (block, i), (other, j) = np.divmod(entries.row, width), np.divmod(entries.col, width)
    for target, chosen in ((D, other == block), (U, other == block + 1)):
        target[block[chosen], i[chosen], j[chosen]] = entries.data[chosen]
    D, U = _invert(D, U)
    shape, index = (count * width, count * width), np.arange(count + 1)
    upper = sp.bsr_array((U, index[1:-1], np.minimum(index, count - 1)), shape=shape)
    return sp.csr_array(sp.bsr_array((D, index[:-1], index), shape=shape) + upper + upper.T)[:size, :size]


def _invert(D: np.ndarray, U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal and upper blocks of the inverse of the block tridiagonal matrix with these blocks."""
    count, width = D.shape[:2]
    if count == 1:
        return np.linalg.inv(D), U
    if count == 2:
        G = np.linalg.inv(np.block([[D[0], U[0]], [U[0].T, D[1]]]))
        return np.array([G[:width, :width], G[width:, width:]]), G[None, :width, width:]
    if count % 2 == 0:
        D, U = np.concatenate([D, np.eye(width)[None]]), np.concatenate([U, np.zeros((1, width, width))])
    # Eliminate the odd blocks, invert what remains, and fill them in from their two neighbours.
    inverse = np.linalg.inv(D[1::2])
    left, right = inverse @ U[0::2].mT, inverse @ U[1::2]
    even = D[0::2].copy()
    even[:-1] -= U[0::2] @ left
    even[1:] -= U[1::2].mT @ right
    even, across = _invert(even, -U[0::2] @ right)
    to_left, to_right = -left @ even[:-1] - right @ across.mT, -left @ across - right @ even[1:]
    D, U = np.empty_like(D), np.empty_like(U)
    D[0::2], D[1::2] = even, inverse - to_left @ left.mT - to_right @ right.mT
    U[0::2], U[1::2] = to_left.mT, to_right
    return D[:count], U[: count - 1]
