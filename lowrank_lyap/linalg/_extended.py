"""Sums and products with about 23 digits, for residuals whose terms cancel.

A factor is split into a head with so few bits that the product of two heads is exact, and the rest (Ozaki, Ogita, Oishi
and Rump). So this costs three ordinary products, and needs no wider floating-point type.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.linalg._inputs import Matrix
from lowrank_lyap.linalg._operators import MatrixOperator
from lowrank_lyap.linalg._updated import UpdatedOperator

_BITS = np.finfo(float).nmant + 1


@dataclass(frozen=True)
class Extended:
    """The matrix ``high + low``, whose terms are kept apart."""

    high: np.ndarray
    low: np.ndarray

    @staticmethod
    def of(M: np.ndarray) -> "Extended":
        """An ordinary matrix."""
        return Extended(M, np.zeros_like(M))

    @property
    def T(self) -> "Extended":
        """The transpose."""
        return Extended(self.high.T, self.low.T)

    @property
    def rounded(self) -> np.ndarray:
        """The nearest ordinary matrix."""
        return self.high + self.low

    def __add__(self, other: "Extended") -> "Extended":
        total = self.high + other.high
        taken = total - self.high  # Knuth's sum without error
        return Extended(total, (self.high - (total - taken)) + (other.high - taken) + (self.low + other.low))

    def __sub__(self, other: "Extended") -> "Extended":
        return self + Extended(-other.high, -other.low)

    def __mul__(self, factor: float) -> "Extended":
        return Extended(factor * self.high, factor * self.low)  # exact for a power of 2

    def __matmul__(self, other: "Extended") -> "Extended":
        return _product(self.high, other.high) + Extended.of(self.high @ other.low + self.low @ other.rounded)


def extended_product(operator: Operator, U: VectorArray) -> Extended:
    """The product with NumPy vectors. An operator without entries gives only its ordinary digits."""
    if isinstance(operator, UpdatedOperator):
        left, right, X = (Extended.of(V.to_numpy()) for V in (operator.left, operator.right, U))
        return extended_product(operator.base, U) + left @ (right.T @ X)
    if isinstance(operator, MatrixOperator):
        return _product(operator.matrix, U.to_numpy())
    return Extended.of(operator.apply(U).to_numpy())


def _product(A: Matrix, X: np.ndarray) -> Extended:
    """Powers of 2 first even out the rows of `X`, so that its units do not decide which entries have a head."""
    exponents = _exponents(np.abs(X).max(axis=1, initial=0.0))
    X = np.ldexp(X, -exponents[:, None])
    if isinstance(A, np.ndarray):
        A = np.ldexp(A, exponents)
        bits = _head_bits(A.shape[1])
        A_head = _head(A, np.abs(A).max(axis=1, initial=0.0)[:, None], bits)
    else:
        A = sp.csr_array((np.ldexp(A.data, exponents[A.indices]), A.indices.copy(), A.indptr.copy()), shape=A.shape)
        largest, counts = abs(A).max(axis=1).toarray(), np.diff(A.indptr)
        bits = _head_bits(counts.max())
        A_head = sp.csr_array((_head(A.data, np.repeat(largest, counts), bits), A.indices, A.indptr), shape=A.shape)
    X_head = _head(X, np.abs(X).max(axis=0, initial=0.0), bits)
    return Extended.of(A_head @ X_head) + Extended.of(A_head @ (X - X_head) + (A - A_head) @ X)


def _exponents(sizes: np.ndarray) -> np.ndarray:
    """The exponents of the next powers of 2. A size 0 gets the least of the others."""
    exponents = np.frexp(sizes)[1]
    return np.where(sizes > 0, exponents, exponents.min(initial=0))


def _head_bits(terms: int) -> int:
    """The bits of a head for which a sum of so many products of two heads is exact."""
    return (_BITS - math.ceil(math.log2(max(terms, 1)))) // 2


def _head(M: np.ndarray, largest: np.ndarray, bits: int) -> np.ndarray:
    unit = _exponents(largest) - bits
    return np.ldexp(np.rint(np.ldexp(M, -unit)), unit)
