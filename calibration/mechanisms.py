"""Switching one mechanism of the solvers off, to see what it buys. The answers must stay right without it."""

from unittest import mock

from lowrank_lyap.algebraic._linear import LinearEquation, solve_galerkin
from lowrank_lyap.support import Dense


def _nothing(*_, **__):
    return None


def _holds_if_no_other_way(limit, space, arrays=0, holds=Dense.holds):
    """Plants of a hundred states then go the way of large ones, which have no dense answer."""
    return holds(limit if limit >= Dense.STEPS else Dense.ALWAYS, space, arrays)


# What to replace, and by what.
MECHANISMS = {
    "dense-short-cuts": ("support._dense.Dense.holds", _holds_if_no_other_way),
    "adi": (
        "algebraic._linear.solve_adi",
        lambda side, tol, last, **_: solve_galerkin(LinearEquation([side]), tol, last),
    ),
    "radi": ("control._stationary.solve_radi", _nothing),
    "series": ("small._integrators._MOST_TERMS", 0),
    "long-steps": ("small._integrators.multistep", _nothing),
    "jump": ("small._integrators.jump", _nothing),
    "adjoint-modes": ("projection._settling.add_adjoint_modes", _nothing),
    "growing-modes": ("differential._projected.growing_modes", _nothing),
    "restart": ("projection._krylov._WORTH_A_RESTART", 0.0),
    "waves": ("differential._projected.add_waves", _nothing),
    "following-pole": ("projection._krylov.KrylovSpace.follow_decay", _nothing),
    "secant": ("small._eigenvalues._rate_from_radii", _nothing),
    "single-precision": ("model._noise._SINGLE_WORK", float("inf")),
}


def without(name):
    """A context in which this mechanism is off."""
    target, replacement = MECHANISMS[name]
    return mock.patch(f"lowrank_lyap.{target}", replacement)
