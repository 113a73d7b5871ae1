"""Switching one mechanism of the solvers off, to see what it buys. The answers must stay right without it."""

from unittest import mock

from lowrank_lyap.algebraic._linear import LinearEquation, solve_galerkin


def _nothing(*_, **__):
    return None


# What to replace, and by what.
MECHANISMS = {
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
