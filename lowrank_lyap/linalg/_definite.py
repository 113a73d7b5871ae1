"""Deciding whether a matrix is definite or singular, without factoring it where that can be avoided."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from pymor.core.exceptions import InversionError
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.linalg._blocks import probe_vectors
from lowrank_lyap.linalg._direct import DirectSolver
from lowrank_lyap.linalg._operators import MatrixOperator
from lowrank_lyap.linalg._units import Units, own_units

_CG_SIZE = 5000  # unknowns beyond which conjugate gradients are tried before a factorization
_CG_STEPS = 80  # after which the factorization decides; a mass matrix takes far fewer
_FOREIGN_CG_STEPS = 200  # without entries there is no scaling, and no factorization to turn to
_VANISHED = 1e-14  # a squared residual that a random vector's share of an eigenvector is below only by a rare chance
_SINGULAR = 1e-4  # the residual from which a solve has failed; a smaller one would refuse more ill-conditioned matrices


def is_positive_definite(operator: Operator) -> bool | None:
    """Whether a symmetric operator is positive definite. None if it has no entries and shows no other sign."""
    if not isinstance(operator, MatrixOperator):
        return _conjugate_gradients(operator, _FOREIGN_CG_STEPS)
    diagonal = operator.matrix.diagonal()
    if not np.all(diagonal > 0):
        return False
    if (operator.matrix.nnz if operator.sparse else np.count_nonzero(operator.matrix)) == len(diagonal):
        return True
    if operator.sparse and len(diagonal) > _CG_SIZE:
        scaling = sp.diags_array(diagonal**-0.5)
        verdict = _conjugate_gradients(MatrixOperator(sp.csr_array(scaling @ operator.matrix @ scaling)), _CG_STEPS)
        if verdict is not None:
            return verdict
    # A unit diagonal suits a definite matrix, so one factorization serves both tests.
    solver, root = DirectSolver(), diagonal**-0.5
    even = Units(root, root).of(operator)
    try:
        definite = solver.factorization(even).positive_definite
        return definite and not is_singular(even, partial(even.apply_inverse, solver=solver))
    except InversionError:
        return False


def _conjugate_gradients(operator: Operator, iterations: int) -> bool | None:
    """True or False where the iteration proves it, and None where it is too slow.

    While the curvature is positive, the residual polynomial is at least 1 on the eigenvalues that are not.
    A random vector has a share of every eigenvector, so its residual vanishes only if there are none.
    A mass matrix takes about 25 iterations.
    """
    residual = probe_vectors(operator.source, 1)
    direction, square = residual, residual.inner(residual).item()
    for _ in range(iterations):
        image = operator.apply(direction)
        curvature = direction.inner(image).item()
        if curvature <= 0:
            return False
        residual = residual - image * (square / curvature)
        previous, square = square, residual.inner(residual).item()
        if square < _VANISHED:
            return True
        direction = residual + direction * (square / previous)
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
