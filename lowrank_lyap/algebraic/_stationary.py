"""Choosing the solver for an algebraic equation."""

from collections.abc import Sequence

from fem._memory import available_memory
from lowrank_lyap.algebraic._adi import solve_adi
from lowrank_lyap.algebraic._galerkin import has_stalled, solve_dense, solve_projected
from lowrank_lyap.algebraic._residual import Factors, Side, source_norm
from lowrank_lyap.algebraic._stable import require_stable
from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg._ranks import is_distributed
from lowrank_lyap.linalg._threads import serial_blas
from lowrank_lyap.projection._growth import SMALL

_DENSE_LIMIT = 6000


def _dense_fits(side: Side) -> bool:
    size = side.system.size
    if size <= SMALL:
        return True
    per_entry = 600 if len(side.system.noise) else 120
    return size <= _DENSE_LIMIT and not is_distributed(side.B.space) and per_entry * size**2 < available_memory()


def _prefers_dense(side: Side) -> bool:
    system, pencil = side.system, side.system._pencil
    full = pencil.has_entries and not system.A.sparse
    wide = 30 * len(side.B) > system.size
    small = system.size <= (250 if pencil.symmetric or len(system.noise) else 500)
    return (small or full or wide or system.noise.rough) and _dense_fits(side)


@serial_blas()
def solve_stationary(sides: Sequence[Side], tol: float) -> Factors:
    """The best result for the equation of one or two `sides`, even if it misses `tol`."""
    if not source_norm(sides):
        for side in sides:
            require_stable(side.system)
        return Factors([side.B.empty() for side in sides], 0.0, "dense")
    if all(map(_prefers_dense, sides)):
        return solve_dense(sides, tol)
    if any(side.system.noise.rough for side in sides):
        raise InputError(
            "With white noise, no solution of low rank has a small residual, and this system is too large for "
            "the dense solver. Use a coarser mesh, or solve_differential with a long T."
        )
    for side in sides:
        require_stable(side.system)
    plain = len(sides) == 1 and not len(sides[0].system.noise)
    result = solve_adi(sides[0], tol) if plain else solve_projected(sides, tol)
    if result.residual > tol and not is_rounding(result) and result.method != "dense" and all(map(_dense_fits, sides)):
        return min(result, solve_dense(sides, tol), key=lambda attempt: attempt.residual)
    return result


def is_rounding(result: Factors) -> bool:
    """Whether rounding errors, not a lack of columns, keep the residual from falling."""
    if result.method == "adi":  # its own account of the residual has then left the true one behind
        return result.history[-1][1] < result.residual / 2
    return result.residual < 1e-3 if result.method == "dense" else has_stalled(result.history)
