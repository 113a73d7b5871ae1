"""Choosing the solver for an algebraic equation."""

from collections.abc import Sequence

from lowrank_lyap.algebraic._adi import solve_adi
from lowrank_lyap.algebraic._galerkin import solve_galerkin
from lowrank_lyap.algebraic._residual import Factors, Side, source_norm
from lowrank_lyap.algebraic._stable import require_stable
from lowrank_lyap.errors import InputError
from lowrank_lyap.support import Dense, log, serial_blas

_ARRAYS, _NOISY_ARRAYS = 15, 75  # n x n arrays of the dense solver; with noise, most are the basis of GMRES
_WIDE = 30  # the rank is about so many times the columns of B


def _dense_fits(side: Side) -> bool:
    return Dense.STATIONARY.holds(side.system.space, _NOISY_ARRAYS if len(side.system.noise) else _ARRAYS)


def _prefers_dense(side: Side) -> bool:
    system, pencil = side.system, side.system.pencil
    full = bool(pencil.matrices and not pencil.matrices.A.sparse)
    wide = _WIDE * len(side.B) > system.size
    small = system.size <= (Dense.QUICK if pencil.symmetric or len(system.noise) else Dense.SCHUR)
    return (small or full or wide or system.noise.rough) and _dense_fits(side)


def _may_gain(side: Side, result: Factors) -> bool:
    """Whether the dense method is worth a try. Its refinement gets past a stall that the residual has hidden."""
    is_hidden = result.remainder < result.residual and Dense.ALL_MODES.holds(side.system.space)
    return _dense_fits(side) and (is_hidden or not result.has_stalled)


@serial_blas()
def solve_stationary(sides: Sequence[Side], tol: float) -> Factors:
    """The best result for the equation of one or two `sides`, even if it misses `tol`."""
    if not source_norm(sides):
        for side in sides:
            require_stable(side.system)
        return Factors([side.B.empty() for side in sides], 0.0, "dense")
    if all(map(_prefers_dense, sides)):
        return solve_galerkin(sides, tol, whole=True)
    if any(side.system.noise.rough for side in sides):
        raise InputError(
            "With white noise, no solution of low rank has a small residual, and this system is too large for "
            "the dense solver. Use a coarser mesh, or solve_differential with a long T."
        )
    for side in sides:
        require_stable(side.system)
    plain = len(sides) == 1 and not len(sides[0].system.noise)
    log.info("Solving to a residual of %.0e with the method %s.", tol, "adi" if plain else "projected")
    result = solve_adi(sides[0], tol) if plain else solve_galerkin(sides, tol)
    if min(result.residual, result.remainder) > tol and all(_may_gain(side, result) for side in sides):
        log.info("It reached only %.1e. Falling back on the dense method.", result.residual)
        return solve_galerkin(sides, tol, whole=True)
    return result
