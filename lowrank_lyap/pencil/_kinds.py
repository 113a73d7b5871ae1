"""Finding the kind of pencil that suits two operators, and checking its E."""

import math
from functools import partial

import numpy as np
import scipy.sparse as sp
from pymor.operators.interface import Operator

from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg import (
    DirectSolver,
    LinearSolver,
    MatrixOperator,
    Units,
    as_dense,
    is_positive_definite,
    is_singular,
    is_symmetric,
    symmetric_part,
)
from lowrank_lyap.pencil._matrices import MatrixPencil
from lowrank_lyap.pencil._pencil import Mass, Pencil
from lowrank_lyap.pencil._updated import BASE_KINDS, UpdatedPencil

KINDS: tuple[type[Pencil], ...] = (UpdatedPencil, *BASE_KINDS)  # the first that accepts the operators
SUPPORTED_STRUCTURES = (
    "Supported are an invertible E; index 1, where E = diag(E1, 0) and A22 is invertible; and index 2, where "
    "E = diag(M, 0), A = [[A1, G], [H', 0]] and H' M^-1 G is invertible. The unknowns may come in any order, and "
    "Dirichlet rows may be set to 0 in E."
)

_FULL = 0.1  # the share of nonzero entries from which a matrix is better kept dense


def make_pencil(
    A: Operator, E: Operator, mass: Mass | None = None, solver: type[LinearSolver] = DirectSolver
) -> Pencil:
    """The pencil of these checked operators. Unless the caller knows its `mass`, `E` is examined."""
    if MatrixPencil.accepts(A, E) and A.sparse != E.sparse:
        A, E = _same_storage(A, E)
    kind = partial(next(kind for kind in KINDS if kind.accepts(A, E)), solver=solver)
    if mass is not None:
        return kind(A, E, mass)
    has_entries, symmetric = isinstance(E, MatrixOperator), is_symmetric(E)
    if not has_entries and (links := kind(A, E, Mass.INVERTIBLE).links):
        # Without entries E is only probed, and in bad units the probes miss the small states.
        balanced = kind(links.units.of(A), links.units.of(E), Mass.INVERTIBLE)
        definite: bool | None = symmetric and bool(is_positive_definite(Units(*[links.units.right] * 2).of(E)))
    else:
        balanced, definite = None, is_positive_definite(E if symmetric else symmetric_part(E))
    pencil = kind(A, E, Mass.INVERTIBLE if definite is False else Mass.DEFINITE if symmetric else Mass.COERCIVE)
    probed = balanced or pencil
    if not definite and is_singular(probed.E, None if has_entries else partial(probed.solve, math.inf)):
        found = "has no zero rows" if has_entries else "has no entries"
        raise InputError(
            f"E is singular, or too close to it for double precision, and {found} that would show its constraints. "
            + SUPPORTED_STRUCTURES
        )
    return pencil


def _same_storage(A: MatrixOperator, E: MatrixOperator) -> tuple[MatrixOperator, MatrixOperator]:
    """The two matrices as sparse ones, or as dense ones if one is really full."""
    full = E if A.sparse else A
    if np.count_nonzero(full.matrix) < _FULL * full.matrix.size:
        return MatrixOperator(sp.csr_array(A.matrix)), MatrixOperator(sp.csr_array(E.matrix))
    return MatrixOperator(as_dense(A.matrix)), MatrixOperator(as_dense(E.matrix))
