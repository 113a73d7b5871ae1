"""CHOLMOD through scikit-sparse, in the interfaces of its versions 0.4 and 0.5."""

import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg._inputs import as_choice
from lowrank_lyap.linalg._threads import serial_openmp, threaded_blas

try:
    from sksparse import cholmod
except ImportError:
    cholmod = None

_SUPERNODAL_FILL = 30  # entries in a row of the factor, from which supernodes pay


def use_cholmod() -> bool:
    """Whether CHOLMOD is installed and LOWRANK_LYAP_BACKEND allows it."""
    name = "LOWRANK_LYAP_BACKEND"
    choice = as_choice(os.environ.get(name) or "auto", name, ("auto", "cholmod", "superlu"))
    if choice == "cholmod" and cholmod is None:
        raise InputError(f"{name}=cholmod, but scikit-sparse is missing. Install the extra 'cholmod'.")
    return cholmod is not None and choice != "superlu"


class Analysis:
    """The ordering and symbolic factorization for the pattern of `M`."""

    def __init__(self, M: sp.csc_matrix) -> None:
        self._pattern = M.indptr, M.indices
        self._new_api = hasattr(cholmod, "cho_factor")
        # CHOLMOD turns to supernodes too early for thin 2D meshes, and tells the fill only once it has factored.
        self._thin = M.shape[0] < 1e5 and M.nnz < 8 * M.shape[0]
        self._mode = "simplicial" if self._thin else "auto"
        self._symbolic: Any = None

    def fits(self, M: sp.csc_matrix) -> bool:
        """Whether `M` has the same pattern."""
        return np.array_equal(self._pattern[0], M.indptr) and np.array_equal(self._pattern[1], M.indices)

    def factor(self, M: sp.csc_matrix) -> Callable[[np.ndarray], np.ndarray] | None:
        """The solve with `M`, or None if that is not positive definite."""
        size = M.shape[0]
        try:
            # Only in 3D are the supernodes large enough for the threads of BLAS.
            with warnings.catch_warnings(), serial_openmp(), threaded_blas(size if M.nnz > 12 * size else 0):
                warnings.simplefilter("ignore", cholmod.CholmodWarning)
                return self._factor_new(sp.csc_array(M)) if self._new_api else self._factor_old(M)
        except cholmod.CholmodNotPositiveDefiniteError:
            return None

    def _factor_new(self, M: sp.csc_array) -> Callable[[np.ndarray], np.ndarray]:
        if self._symbolic is None:
            self._symbolic = cholmod.CholeskyFactor(M, supernodal_mode=self._mode)
        factor = self._symbolic.copy().factorize(M, ldl=False)
        self._note_fill(lambda: factor.nnz)
        return factor.solve

    def _factor_old(self, M: sp.csc_matrix) -> Callable[[np.ndarray], np.ndarray] | None:
        if self._symbolic is None:
            self._symbolic = cholmod.analyze(M, mode=self._mode)
        factor = self._symbolic.cholesky(M)
        if self._thin and self._mode == "auto":
            # An update by zero leaves the factor without supernodes, which speeds up narrow solves.
            factor.update_inplace(sp.csc_matrix((M.shape[0], 1)))
        self._note_fill(lambda: factor.LD().nnz)
        return factor if np.all(factor.D() > 0) else None  # its LDL' accepts indefinite matrices

    def _note_fill(self, entries: Callable[[], int]) -> None:
        if self._mode == "simplicial" and entries() > _SUPERNODAL_FILL * len(self._pattern[0]):
            self._mode, self._symbolic = "auto", None
