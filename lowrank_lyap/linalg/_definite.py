"""Deciding whether a matrix is definite or singular, without factoring it where that can be avoided."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from pymor.core.exceptions import InversionError
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray, VectorSpace

from lowrank_lyap.linalg._blocks import probe_vectors
from lowrank_lyap.linalg._direct import DirectSolver
from lowrank_lyap.linalg._operators import MatrixOperator
from lowrank_lyap.linalg._units import Units, own_units

_CG_SIZE = 5000  # unknowns beyond which conjugate gradients are tried before a factorization
_CG_STEPS = 80  # after which the factorization decides; a mass matrix takes about 25
_FOREIGN_CG_STEPS = 200  # without entries there is no scaling, and no factorization to turn to
_CHANCE = 1e-7  # guards tol: a random vector's share of an eigenvector is below this part of its mean by this chance
_SINGULAR = 1e-4  # the residual from which a solve has failed; a smaller one would refuse more ill-conditioned matrices

_Map = Callable[[VectorArray], VectorArray]


def is_positive_definite(operator: Operator) -> bool | None:
    """Whether a symmetric operator is positive definite. None if it has no entries and shows no other sign."""
    if not isinstance(operator, MatrixOperator):
        return definite_by_iteration(operator.apply, operator.source, _FOREIGN_CG_STEPS)
    diagonal = operator.matrix.diagonal()
    if not np.all(diagonal > 0):
        return False
    if (operator.matrix.nnz if operator.sparse else np.count_nonzero(operator.matrix)) == len(diagonal):
        return True
    if operator.sparse and len(diagonal) > _CG_SIZE:
        scaling = sp.diags_array(diagonal**-0.5)
        even = MatrixOperator(sp.csr_array(scaling @ operator.matrix @ scaling))
        if (verdict := definite_by_iteration(even.apply, even.source, _CG_STEPS)) is not None:
            return verdict
    # A unit diagonal suits a definite matrix, so one factorization serves both tests.
    solver, root = DirectSolver(), diagonal**-0.5
    even = Units(root, root).of(operator)
    try:
        definite = solver.factorization(even).positive_definite
        return definite and not is_singular(even, partial(even.apply_inverse, solver=solver))
    except InversionError:
        return False


def definite_by_iteration(times: _Map, space: VectorSpace, steps: int, precondition: _Map | None = None) -> bool | None:
    """Whether a symmetric map is positive definite, by so many `steps` of conjugate gradients. None if too few.

    While the curvature is positive, the residual polynomial is at least 1 on the eigenvalues that are not.
    A random vector has a share of every eigenvector, so its residual vanishes only if there are none.
    """
    residual = probe_vectors(space, 1)
    direction = precondition(residual) if precondition else residual
    square = residual.inner(direction).item()
    vanished = _CHANCE**2 * square / space.dim
    for _ in range(steps):
        image = times(direction)
        curvature = direction.inner(image).item()
        if not (curvature > 0 and square > 0):
            return False
        residual = residual - image * (square / curvature)
        slope = precondition(residual) if precondition else residual
        previous, square = square, residual.inner(slope).item()
        if abs(square) < vanished:
            return True
        direction = slope + direction * (square / previous)
    return None


def is_singular(operator: Operator, solve: Callable[[VectorArray], VectorArray] | None = None) -> bool:
    """Whether a solve with a random right-hand side fails.

    Without a `solve`, the operator is a matrix, and is solved in the units that suit it.
    """
    b = probe_vectors(operator.source)
    try:
        if solve is None:
            operator = own_units(operator).of(operator)
            solve = partial(operator.apply_inverse, solver=DirectSolver())
        x = solve(b)
    except (InversionError, np.linalg.LinAlgError):
        return True
    return not np.all((operator.apply(x) - b).norm() <= _SINGULAR * b.norm())
