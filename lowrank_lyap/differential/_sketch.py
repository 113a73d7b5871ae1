"""The next iterate of the scheme in low-rank form, from its products with a few vectors.

Its factor has a column for each mode and each column of ``Z``. They are never held: a Nystrom approximation
(in the stable form of Tropp, Yurtsever, Udell and Cevher) needs only those products.
"""

from collections.abc import Callable

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.differential._problem import Problem
from lowrank_lyap.linalg import EPS, TINY, combine, descending_eigh, inner, join, orthonormalize, scaled
from lowrank_lyap.model import Factored, GramMatrix

_SHIFT = 4  # times the rounding error of the core, which it makes definite; more hides more of the small eigenvalues
_ABOVE_SHIFT = 1.5  # times the shift, below which an eigenvalue is mostly the shift itself


def next_iterate(
    problem: Problem, Z: VectorArray, source: GramMatrix | None, mean: VectorArray | None = None
) -> Callable[[VectorArray], VectorArray]:
    """The product with the iterate that follows ``Z Z'`` and its `mean`. The pencil solves with ``K / tau``."""
    pencil, tau = problem.pencil, problem.tau
    carried, excited = Factored(pencil.E.apply(Z)), Z if mean is None else join([Z, mean])

    def apply(U: VectorArray) -> VectorArray:
        U = pencil.T.solve(1 / tau, U)
        total = problem.system.noise.apply(excited, U)
        total += scaled(carried.apply(U), 1 / tau)
        if source:
            total += source.apply(U)
        return scaled(pencil.solve(1 / tau, total), 1 / tau)

    return apply


def nystrom(
    problem: Problem, apply: Callable[[VectorArray], VectorArray], tests: VectorArray, step: int
) -> tuple[np.ndarray, VectorArray]:
    """The eigenvalues and orthonormal eigenvectors of a semidefinite matrix, from its product with `tests`."""
    product = problem.norm
    Q = orthonormalize(tests, product)
    weighted = product.apply(Q) if product else Q
    with np.errstate(over="ignore", invalid="ignore"):
        image = apply(weighted)
        core = inner([weighted], image)
    problem.require_finite(core, step * problem.tau)
    size = np.abs(core).max(initial=0.0)
    if size < TINY:
        return np.zeros(0), Q.empty()
    values, vectors = descending_eigh(core / size)
    shift = _SHIFT * max(EPS, -values[-1])
    root = vectors / np.sqrt(values + shift)
    F = combine([image, Q], np.vstack([root / size, root * shift]))
    values, vectors = descending_eigh(inner([F], F, product))
    kept = values > _ABOVE_SHIFT * shift
    return size * (values[kept] - shift), combine([F], vectors[:, kept] / np.sqrt(values[kept]))
