"""Finding the few states, such as those of a controller, that spoil the structure of a large sparse pencil."""

from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from lowrank_lyap.linalg._operators import ASSEMBLY_ERROR, MatrixOperator

MOST_BORDER = 64  # states; each costs a solve in every factorization
_LEAST_SIZE = 1000  # unknowns below which any factorization takes only a moment
_FULL_ROW = 20  # times the median: a row or a column with so many entries is no part of a mesh

_BORDERS: WeakKeyDictionary[MatrixOperator, WeakKeyDictionary[MatrixOperator, np.ndarray]] = WeakKeyDictionary()


def find_border(A: MatrixOperator, E: MatrixOperator) -> np.ndarray:
    """A mask of the states without which the pencil is symmetric; else of those with a full row or column.

    It is all False if there are too many. The search is made once for two matrices.
    """
    known = _BORDERS.setdefault(A, WeakKeyDictionary())
    if E not in known:
        known[E] = _search(A, E)
    return known[E]


def _search(A: MatrixOperator, E: MatrixOperator) -> np.ndarray:
    none = np.zeros(A.source.dim, bool)
    if not (A.sparse and E.sparse) or len(none) < _LEAST_SIZE or (A.symmetric and E.symmetric):
        return none
    M = sp.csr_array(A.matrix)
    counts = np.maximum(np.diff(M.indptr), np.bincount(M.indices, minlength=len(none)))
    full = counts > _FULL_ROW * np.median(counts)
    lopsided = sp.csr_array(_lopsided(A) + _lopsided(E), dtype=float)
    border, degrees = none.copy(), lopsided.sum(axis=1)
    # Of two states with as many such entries, the one that has fewer others is less likely to belong to the plant.
    ties = 1 / (2 + counts - degrees.clip(max=counts))
    for _ in range(MOST_BORDER if degrees.sum() <= 2 * np.sort(degrees)[-MOST_BORDER:].sum() else 0):
        border[state := np.argmax(degrees + ties)] = True
        degrees[lopsided.indices[lopsided.indptr[state] : lopsided.indptr[state + 1]]] -= 1
        degrees[state] = 0
        if degrees.max() <= 0:
            return border
    return full if full.sum() <= MOST_BORDER else none


def _lopsided(operator: MatrixOperator) -> sp.csr_array:
    """The pattern of the entries that differ from their mirror images."""
    M = sp.csr_array(operator.matrix)
    return sp.csr_array(M.shape, dtype=bool) if operator.symmetric else abs(M - M.T) > ASSEMBLY_ERROR * abs(M + M.T)


def without(border: np.ndarray, operator: MatrixOperator) -> MatrixOperator:
    """The block of the states outside the `border`."""
    return MatrixOperator(sp.csr_array(operator.matrix[~border][:, ~border])) if border.any() else operator
