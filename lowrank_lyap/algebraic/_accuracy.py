"""Meeting a tolerance on the residual, in balanced units and in those of the user."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.algebraic._residual import Factors, Side, residual_norm
from lowrank_lyap.algebraic._stationary import is_rounding, solve_stationary
from lowrank_lyap.errors import ConvergenceError
from lowrank_lyap.linalg import EPS
from lowrank_lyap.model import Factored
from lowrank_lyap.scaling import Scaled, scale
from lowrank_lyap.support import serial_blas

DEFAULT_AIM = 1e-10  # where the user gives no tol; a finer one costs columns, and is more often below rounding
DEFAULT_LIMIT = 1e-6  # the largest residual that is returned where the user gives no tol
_MARGIN = 0.3  # on the next aim, since the two residuals do not fall quite alike
_BLAME_UNITS = 10  # a failure is put down to the user's units if the balanced residual is this much smaller


class BalancedEquation:
    """The equation of the `given` sides, with its own `sides` in the units of the `scalings`."""

    def __init__(self, given: Sequence[Side], scalings: Sequence[Scaled] = ()) -> None:
        self.given = given
        with serial_blas():
            self.scalings = scalings or [scale(system, Factored(B) if len(B) else None) for system, B in given]
        self.sides = [Side(scaled.system, scaled.loads(B)) for scaled, (_, B) in zip(self.scalings, given, strict=True)]

    def factors(self, result: Factors) -> list[VectorArray]:
        """Those of a result for the `sides`, in the given units."""
        return [scaled.states(Z) for scaled, Z in zip(self.scalings, result.factors, strict=True)]


@dataclass(frozen=True)
class Outcome:
    """A solution in the given units, what it is in the balanced ones, and the `residual` to report."""

    factors: Sequence[VectorArray]
    residual: float
    balanced: Factors
    backend: str


@serial_blas()
def solve_to(sides: Sequence[Side], tol: float | None) -> Outcome:
    """Solve until both residuals meet `tol`, or as far as that is possible."""
    equation, aim = BalancedEquation(sides), tol or DEFAULT_AIM
    result = solve_stationary(equation.sides, aim)
    factors, residual = equation.factors(result), result.residual
    if any(scaled.units for scaled in equation.scalings) and len(factors[0]):
        residual, goal = residual_norm(sides, factors), aim
        while residual > goal and EPS < result.residual <= aim:
            aim = max(_MARGIN * result.residual * goal / residual, EPS)
            result = solve_stationary(equation.sides, aim)
            factors = equation.factors(result)
            residual = residual_norm(sides, factors)
        # In extreme units, even the exact solution has a large residual once it is rounded.
        swamped = tol is None and residual > DEFAULT_LIMIT and (result.residual <= EPS or is_rounding(result))
        if swamped or result.residual > max(goal, DEFAULT_LIMIT * is_rounding(result)):
            residual = result.residual if swamped else max(residual, result.residual)
    backend = "lapack" if result.method == "dense" else equation.sides[0].system.pencil.backend
    return Outcome(factors, residual, result, backend)


def require_tolerance(result: Factors, residual: float, tol: float | None, solution: Any = None) -> None:
    """Raise, with `solution` attached, if the `residual` that is reported for this `result` is above `tol`."""
    if residual <= (tol or DEFAULT_LIMIT):
        return
    remedy = f"Raise tol to {2 * residual:.0e} or more."
    if result.residual < residual / _BLAME_UNITS and result.residual <= DEFAULT_LIMIT and tol:
        cause = f"tol is below what rounding allows in these units; in balanced ones it reached {result.residual:.0e}."
        remedy = "Leave tol out to get that solution."
    elif is_rounding(result):
        cause = "tol is below what rounding allows for matrices of this condition."
    else:
        cause = (
            "The solution is not of low rank at this accuracy, as with strong local noise or light damping, or "
            "the system is barely stable; stability(system) tells."
        )
    raise ConvergenceError(
        f"The {result.method} solver reached a residual of {residual:.1e} at rank {len(result.factors[0])}, "
        f"not tol={tol or DEFAULT_LIMIT:g}. {cause} {remedy}",
        solution,
    )
