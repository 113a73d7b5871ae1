"""Finding the kind of pencil that suits two operators, and checking its E."""

import math
from functools import partial

import numpy as np
import scipy.sparse as sp
from pymor.operators.interface import Operator

from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg import (
    MatrixOperator,
    as_dense,
    is_positive_definite,
    is_singular,
    is_symmetric,
    symmetric_part,
)
from lowrank_lyap.pencil._foreign import ForeignPencil
from lowrank_lyap.pencil._matrices import MatrixPencil
from lowrank_lyap.pencil._pencil import Mass, Pencil
from lowrank_lyap.pencil._updated import UpdatedPencil

KINDS: tuple[type[Pencil], ...] = (MatrixPencil, UpdatedPencil, ForeignPencil)  # the first that accepts them

_FULL = 0.1  # the share of nonzero entries from which a matrix is better kept dense


def make_pencil(A: Operator, E: Operator, mass: Mass | None = None) -> Pencil:
    """The pencil of these checked operators. Unless the caller knows its `mass`, `E` is examined."""
    if MatrixPencil.accepts(A, E) and A.sparse != E.sparse:
        A, E = _same_storage(A, E)
    kind = next(kind for kind in KINDS if kind.accepts(A, E))
    if mass is not None:
        return kind(A, E, mass)
    symmetric = is_symmetric(E)
    definite = is_positive_definite(E if symmetric else symmetric_part(E))
    pencil = kind(A, E, Mass.INVERTIBLE if definite is False else Mass.DEFINITE if symmetric else Mass.COERCIVE)
    if not definite and is_singular(E, partial(pencil.solve, math.inf)):
        raise InputError(
            "E is singular, or too close to it for double precision. The solvers need an invertible E: "
            "eliminate the algebraic constraints, or the rows of Dirichlet nodes, first."
        )
    return pencil


def _same_storage(A: MatrixOperator, E: MatrixOperator) -> tuple[MatrixOperator, MatrixOperator]:
    """Both sparse, unless the dense one is really full."""
    full = E if A.sparse else A
    if np.count_nonzero(full.matrix) < _FULL * full.matrix.size:
        return MatrixOperator(sp.csr_array(A.matrix)), MatrixOperator(sp.csr_array(E.matrix))
    return MatrixOperator(as_dense(A.matrix)), MatrixOperator(as_dense(E.matrix))
