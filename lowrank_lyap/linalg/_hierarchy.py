"""A V-cycle of algebraic multigrid on whole blocks of vectors.

The coarse spaces are those of smoothed aggregation (Vanek, Mandel and Brezina), on PyAMG's aggregates. The smoother
is a Chebyshev polynomial with the absolute row sums as its diagonal, which bounds its spectrum by 1 (Baker, Falgout,
Kolev and Yang). It takes only sparse products, so it runs on all columns and all cores at once. The cycle is a
preconditioner, and works in single precision.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from pyamg.aggregation import standard_aggregation
from pyamg.strength import classical_strength_of_connection

from lowrank_lyap.linalg._compress import unit_of
from lowrank_lyap.linalg._direct import DirectSolver
from lowrank_lyap.linalg._operators import MatrixOperator
from lowrank_lyap.support import log, over_rows

# These trade speed only.
_COARSEST = 2000  # unknowns up to which a level is factored
_STRONG = 0.25  # of the largest coupling in its row, from which one binds two unknowns into an aggregate
_LEAST_COARSENING = 2  # the factor by which a level must be smaller than the one above, to be worth having
_RELAXATIONS = 8  # that turn the constant into a smooth vector, which the coarse space then holds
_EASY = 0.03  # a Rayleigh quotient of that vector from which the smoother needs no coarse space, as with a mass matrix
_DAMPING = 4 / 3  # of the Jacobi step that smooths the aggregates
_SMOOTHED = 0.15  # the smoother damps the eigenvalues from this up to 1
_MOST_SKEW = 0.5  # of the mean row: convection beyond it would make the smoother amplify, so such a level is factored

# One over the roots of Chebyshev's polynomial of degree 2 for that interval.
_WEIGHTS = (2 / (1 + _SMOOTHED + (1 - _SMOOTHED) * np.array([1, -1]) / np.sqrt(2))).tolist()


class CoarseSpace(NamedTuple):
    """The columns of `P` in double precision, the same and their transpose in single, and its `smooth` vector."""

    P: sp.csr_array
    up: MatrixOperator
    down: MatrixOperator
    smooth: np.ndarray

    @property
    def is_worth_having(self) -> bool:
        """Whether it is far smaller than the space above, without being empty."""
        return self.P.nnz > 0 and _LEAST_COARSENING * self.P.shape[1] <= self.P.shape[0]


def _single(M: sp.sparray) -> MatrixOperator:
    return MatrixOperator(sp.csr_array(M, dtype=np.complex64 if np.iscomplexobj(M) else np.float32))


def _coarse_space(M: sp.csr_array, smooth: np.ndarray) -> CoarseSpace:
    """The coarse space of a symmetric `M`, which holds the positive vector `smooth`."""
    M = sp.csr_array((M.data, M.indices.astype(np.int32), M.indptr.astype(np.int32)), shape=M.shape)
    strong = classical_strength_of_connection(M, _STRONG, norm="min").astype(bool)
    strong = sp.csr_array(strong + strong.T)
    tentative = sp.diags_array(smooth) @ standard_aggregation(strong.astype(float))[0]
    lengths = np.sqrt(tentative.power(2).sum(axis=0))
    # Weak couplings go to the diagonal, or they would widen the coarse matrices.
    kept = M.multiply(strong)
    kept = kept + sp.diags_array(((M - kept) @ smooth) / smooth)
    step = sp.diags_array(_DAMPING / abs(M).sum(axis=1)) @ kept
    P = sp.csr_array((tentative - step @ tentative) @ sp.diags_array(1 / np.where(lengths, lengths, 1.0)))
    return CoarseSpace(P, _single(P), _single(P.T), lengths)


@dataclass(frozen=True)
class _Level:
    """A matrix `M`, the inverse `diagonal` of its smoother as a column, and the `coarse` space below it, if any."""

    M: MatrixOperator
    diagonal: np.ndarray
    coarse: CoarseSpace | None

    def sweep(self, X: np.ndarray, B: np.ndarray, weight: float | None) -> np.ndarray:
        """A step of Jacobi's method with this `weight`. Without one, the residual."""
        result = np.empty_like(X)

        def fill(rows: slice) -> None:
            part = np.subtract(B[rows], self.M.rows(rows) @ X, out=result[rows])
            if weight:
                part *= weight * self.diagonal[rows]
                part += X[rows]

        over_rows(len(X), X.shape[1], fill)
        return result


def _smoother(M: sp.csr_array, smooth: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The inverse diagonal of the smoother, and what that leaves of the `smooth` vector; None if it damps even that."""
    sizes = abs(M).sum(axis=1)
    diagonal = np.exp(-1j * np.angle(M.diagonal())) / sizes if np.iscomplexobj(M) else 1 / sizes
    for _ in range(_RELAXATIONS):
        smooth = smooth - diagonal * (M @ smooth)
    if abs(np.vdot(smooth, M @ smooth)) >= _EASY * (sizes @ np.abs(smooth) ** 2):
        return diagonal, None
    return diagonal, np.abs(smooth) + np.finfo(np.float32).eps * np.abs(smooth).max()


def _is_too_skew(M: sp.csr_array) -> bool:
    return bool(np.mean(abs(M - M.T).sum(axis=1) / abs(M).sum(axis=1)) > 2 * _MOST_SKEW)


class Cycle:
    """About the inverse of the sparse `operator`. It shares the `spaces` with like matrices, and adds those it lacks.

    Raises `InversionError` if its coarsest matrix is singular.
    """

    def __init__(self, operator: MatrixOperator, spaces: list[CoarseSpace]) -> None:
        self._unit, self._levels = unit_of(np.abs(operator.matrix.data)), list[_Level]()
        M, smooth = sp.csr_array(operator.matrix / self._unit), np.ones(operator.source.dim)
        self._coarsest = None
        while M.shape[0] > _COARSEST and not (self._levels and not operator.symmetric and _is_too_skew(M)):
            (diagonal, left), depth = _smoother(M, smooth), len(self._levels)
            if left is not None and depth == len(spaces):
                spaces.append(_coarse_space(M if operator.symmetric else sp.csr_array((M + M.T).real / 2), left))
            coarse = spaces[depth] if left is not None and spaces[depth].is_worth_having else None
            single = _single(M)
            self._levels.append(_Level(single, diagonal[:, None].astype(single.matrix.dtype), coarse))
            if coarse is None:
                break
            M, smooth = sp.csr_array(coarse.P.T @ (M @ coarse.P)), coarse.smooth
        else:
            coarsest = MatrixOperator(sp.csr_array((M + M.T) / 2) if operator.symmetric else M)
            self._coarsest = DirectSolver().factorization(coarsest)
        self._type = np.complex64 if np.iscomplexobj(M) else np.float32
        log.debug("Multigrid smooths on %d levels, and ends with %d unknowns.", len(self._levels), M.shape[0])

    @property
    def may_be_definite(self) -> bool:
        """False if a coarse matrix shows that the matrix is not positive definite."""
        return self._coarsest is None or self._coarsest.positive_definite

    def __call__(self, B: np.ndarray) -> np.ndarray:
        """The cycle on columns whose norms suit single precision."""
        X = self._from_level(0, B.astype(self._type) if self._levels else B)
        return np.multiply(X, 1 / self._unit, dtype=B.dtype)

    def _from_level(self, depth: int, B: np.ndarray) -> np.ndarray:
        if depth == len(self._levels):
            assert self._coarsest is not None
            solution = self._coarsest.solve(B.astype(np.result_type(B, float)), False)
            return np.ascontiguousarray(solution, dtype=B.dtype)
        level, (first, second) = self._levels[depth], _WEIGHTS
        X = level.sweep(first * level.diagonal * B, B, second)
        if coarse := level.coarse:
            X += coarse.up.times(self._from_level(depth + 1, coarse.down.times(level.sweep(X, B, None))))
            X = level.sweep(level.sweep(X, B, second), B, first)
        return X
