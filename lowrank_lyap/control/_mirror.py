"""Completing a solution whose feedback leaves modes growing, because its cost does not see them."""

import dataclasses

import numpy as np
import scipy.linalg as la
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.algebraic import Factors, settled_norm
from lowrank_lyap.control._equation import RiccatiEquation
from lowrank_lyap.linalg import combine, descending_eigh, inner, join, norms
from lowrank_lyap.pencil import invariance

_INVARIANT = 1e-8  # the residual up to which vectors count as modes, and so the share of B below which it misses them


def with_modes_mirrored(regulator: RiccatiEquation, result: Factors, V: VectorArray) -> Factors | None:
    """The solution that also moves the growing modes of the closed loop that an orthonormal `V` spans.

    With ``A_c V = E V T``, it adds ``V P^-1 V'`` for ``T' P + P T = V' B R^-1 B' V``, which mirrors their eigenvalues
    and leaves the residual as it is. None if the equation or `V` is not of that kind, or the inputs miss a mode.
    """
    if regulator.discrete or len(regulator.system.noise) or not regulator.inputs.keep_cost_positive:
        return None
    Z, B = result.factors[0], regulator.inputs.B
    (T, residual), b = invariance(regulator.closed_loop(Z).pencil, V), inner([V], B)
    if not (residual <= _INVARIANT * np.linalg.norm(T, 2) and np.linalg.eigvals(T).real.min() > 0):
        return None
    values, vectors = descending_eigh(la.solve_continuous_lyapunov(T.T, b @ b.T))
    if not values[-1] * np.abs(T).max() > (_INVARIANT * norms(B).max()) ** 2:
        return None
    Z = join([Z, combine([V], vectors / np.sqrt(values))])
    Z = combine([Z], descending_eigh(inner([Z], Z))[1])
    residual = settled_norm(regulator.residual_of([Z]), len(Z))
    return dataclasses.replace(result, factors=[Z], residual=residual, iteration=None, bases=())
