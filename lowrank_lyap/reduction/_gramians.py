"""Gramians for model reduction, as accurate as the model allows."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.algebraic import (
    DEFAULT_LIMIT,
    Balanced,
    Factors,
    Side,
    View,
    balance_linear,
    linear_defect,
    solve_to,
    source_norm,
)
from lowrank_lyap.differential import Driver, Problem
from lowrank_lyap.linalg import norms, rows_times, symmetric_norm
from lowrank_lyap.model import factored
from lowrank_lyap.scaling import Scaled
from lowrank_lyap.support import serial_blas

AIM = 1e-12  # the residual of a Gramian; a finer one resolves smaller Hankel values, and costs columns
MISSED_MARGIN = 100  # from their errors to the Hankel values that they miss; more is safer, and loosens the bound
_TIME_LIMITED_TOL = 1e-10  # coarser than AIM, since the differential solver raises where rounding stops it short


@dataclass(frozen=True)
class Gramian:
    """The `factors` of a Gramian in the model's units, and its relative `error` in those of the `scalings`.

    Hankel values do not depend on units, so only the balanced ones count. `source` is the norm of the right-hand
    side in them. For a structure, all of that is measured in its energy. A finer solve can go on from the
    `result` of an algebraic equation.
    """

    factors: Sequence[VectorArray]
    error: float
    scalings: Sequence[Scaled]
    source: float = 0.0
    result: Factors | None = None

    def dual_norms(self, W: VectorArray, side: int = 0) -> np.ndarray:
        """The norms of vectors that test the equations of a `side`, in the balanced units."""
        units, energy = self.scalings[side].units, self.scalings[side].given.pencil.energy()
        if energy:
            return W.norm(energy.T)
        return norms(W if units is None else rows_times(W, 1 / units.left))

    def reach(self, dual: VectorArray) -> float:
        """``|E Z| |dual|`` in the balanced units: what ``dual' E Z`` is accurate relative to."""
        scaled = self.scalings[0]
        Z, energy = self.factors[0], scaled.given.pencil.energy()
        sizes = Z.norm(energy) if energy else norms(scaled.loads(scaled.given.E.apply(Z)))
        return float(sizes.max(initial=0.0) * self.dual_norms(dual).max(initial=0.0))

    def trace_error(self, sides: Sequence[Side], duals: Sequence[VectorArray], unseen: float = 1.0) -> float:
        """The most by which the residual ``R`` of these `sides` changes the variance of an output.

        That is ``trace(K W1' R W2)`` for the `duals`, which factor the Gramians of the output, and some ``|K| <= 1``.
        They lack a share `unseen` of their norm, for which only the norm of ``R`` is known. They see far less of it.
        """
        lengths = [np.linalg.norm(self.dual_norms(W, side)) for side, W in enumerate(duals)]
        by_norm = float(self.error * self.source * lengths[0] * lengths[-1])
        if unseen >= 1 or not by_norm or sides[0].system.noise.is_white:
            return by_norm
        views = [View(Z, W, precise=False) for Z, W in zip(self.factors, duals, strict=True)]
        return min(by_norm, float(np.linalg.norm(linear_defect(sides, views).rounded, "nuc")) + unseen * by_norm)


def gramian(
    sides: Sequence[Side], aim: float = AIM, scalings: Sequence[Scaled] = (), last: Factors | None = None
) -> Gramian:
    """Solve to the residual `aim`. Rounding may stop short of that, and the error bounds allow for it."""
    balanced = balance_linear(sides, scalings, for_user=False)
    return gramian_of(balanced, aim, last, _source_size(sides, balanced.scalings))


def _source_size(sides: Sequence[Side], scalings: Sequence[Scaled]) -> float:
    sizes = []
    for (system, B), scaled in zip(sides, scalings, strict=True):
        energy, side = system.pencil.energy(), Side(scaled.system, scaled.loads(B))
        sizes.append(symmetric_norm(scaled.solve(math.inf, B).gramian(energy)) if energy else source_norm([side]))
    return math.sqrt(sizes[0] * sizes[-1])


@serial_blas()
def gramian_of(balanced: Balanced, aim: float, last: Factors | None = None, source: float = 0.0) -> Gramian:
    """The solution of any equation for a reduction, whose right-hand side has the norm `source`."""
    outcome = solve_to(balanced, aim, DEFAULT_LIMIT, last)
    outcome.require()
    is_structure = bool(balanced.equation.sides[0].system.pencil.energy())
    error = outcome.error if is_structure else max(outcome.estimate, outcome.error / MISSED_MARGIN)
    return Gramian(outcome.factors, error, balanced.scalings, source, outcome.result)


def time_limited_gramian(side: Side, T: float, scaled: Scaled | None = None) -> Gramian:
    """The Gramian of the times up to `T`."""
    problem = Problem(side.system, factored(side.B, "B"), None, (T,), None, _TIME_LIMITED_TOL, options=()).balanced(
        scaled
    )
    assert problem.scaled is not None
    scaled = problem.scaled
    solution = Driver(dataclasses.replace(problem, scaled=Scaled(problem.system))).solve("auto")
    return Gramian([scaled.states(solution.factor)], solution.error_estimate, [scaled], _source_size([side], [scaled]))
