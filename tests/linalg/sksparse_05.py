"""A stand-in for `sksparse.cholmod` 0.5, which does not build against a SuiteSparse older than 7.4.

Like the library, it prints when a factorization fails, judges the pivots at each solve, and ties a factorization to
the integer type of its analysis.
"""

import copy
import warnings

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

cho_factor = None
_printf = print


def get_printf():
    return _printf


def set_printf(function):
    global _printf
    _printf = function


class CholmodNotPositiveDefiniteError(Exception):
    pass


class CholmodWarning(Warning):
    pass


class CholeskyFactor:
    def __init__(self, A, *, lower=True, order="default", sym_kind=None, supernodal_mode=None):
        assert isinstance(A, sp.csc_array)
        assert supernodal_mode in (None, "auto", "simplicial", "supernodal")
        self.itype, self.rcond = A.indices.dtype, -1.0

    def copy(self):
        return copy.copy(self)

    def factorize(self, A, ldl=None, beta=0.0):
        assert A.indices.dtype == self.itype
        try:
            self.L = la.cholesky(A.toarray(), lower=True)
        except la.LinAlgError:
            if _printf:
                _printf("CHOLMOD warning: not positive definite.")
            raise CholmodNotPositiveDefiniteError from None
        self.rcond = (self.L.diagonal().min() / self.L.diagonal().max()) ** 2
        return self

    def solve(self, b, system="A"):
        if self.rcond == 0:
            raise CholmodNotPositiveDefiniteError
        if self.rcond < len(b) * np.finfo(float).eps:
            warnings.warn("Matrix is nearly singular.", CholmodWarning, stacklevel=2)
        return la.cho_solve((self.L, True), b)
