"""Choosing the solver for an algebraic Riccati equation, and checking that its answer stabilizes."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg as la
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.algebraic import DEFAULT_LIMIT, Factors, decisive_rate, settled_norm
from lowrank_lyap.control._galerkin import no_solution, solve_on_basis
from lowrank_lyap.control._radi import solve_radi
from lowrank_lyap.control._regulator import Regulator
from lowrank_lyap.control._units import riccati_units
from lowrank_lyap.errors import ConvergenceError, InputError
from lowrank_lyap.linalg import truncate
from lowrank_lyap.model import Dynamics
from lowrank_lyap.pencil import is_dissipative, is_negative, make_pencil, stability_threshold
from lowrank_lyap.projection import cayley, search_spectrum, stationary_poles
from lowrank_lyap.scaling import Scaled
from lowrank_lyap.support import Dense, log

_ARRAYS, _NOISY_ARRAYS = 25, 85  # n x n arrays of the dense solver; with noise, most are the basis of GMRES
_OUTSIDE_THE_CIRCLE = 2.0  # a shift that is clear of the stable poles of discrete time
_RESTARTS = 6  # with more modes to stabilize; each finds a block of them
_MODE_TOL = 1e-6  # of the factor of a growing mode that seeds the next basis


def solve_regulator(regulator: Regulator, tol: float) -> Factors:
    """The best stabilizing result, even if it misses `tol`."""
    system = regulator.system
    fits = Dense.STATIONARY.holds(system.space, _NOISY_ARRAYS if len(system.noise) else _ARRAYS)
    full = bool(system.pencil.matrices and not system.pencil.matrices.A.sparse)
    needs_dense = system.noise.rough or regulator.continuous is None
    quick = Dense.QUICK.holds(system.space) and not len(system.noise)
    if fits and (needs_dense or full or quick or Dense.ALWAYS.holds(system.space)):
        return solve_on_basis(regulator, tol, whole=True)
    if needs_dense:
        cause = (
            "White noise leaves no solution of low rank with a small residual" if system.noise.rough else "-1 is a pole"
        )
        raise InputError(
            f"{cause}, and this system is too large for the dense solver. Use a coarser mesh"
            + (", or solve_differential_riccati with a long T." if not regulator.discrete else ".")
        )
    result, seeds = solve_radi(regulator, tol), list[VectorArray]()
    for _ in range(_RESTARTS):
        if result is None:
            log.info("Solving to a residual of %.0e with the method projected.", tol)
            result = solve_on_basis(regulator, tol, seeds=seeds)
        if result.method == "dense" or result.residual > max(tol, DEFAULT_LIMIT):
            return result
        if (modes := _growing_modes(regulator, result.factors[0])) is None:
            return result
        log.info("That feedback leaves a mode growing. Starting again with it in the basis.")
        seeds, result = [*seeds, result.factors[0], modes], None
    raise no_solution(regulator)


def _growing_modes(regulator: Regulator, Z: VectorArray) -> VectorArray | None:
    """Directions that hold what grows in the closed loop of ``X = Z Z'``; None if it is stable in the mean square."""
    system, inputs = regulator.continuous, regulator.inputs
    assert system is not None
    # With a semidefinite cost, X is a Lyapunov function, so the closed loop lasts only in modes of the open one.
    inherits = bool(np.all(inputs.signs > 0)) and not inputs.has_cross_term
    if inherits and not len(system.noise) and is_dissipative(system.pencil):
        return None
    closed = regulator.closed_loop(regulator.gain(Z))
    try:
        closed = Dynamics(make_pencil(*cayley(closed)), closed.noise) if regulator.discrete else closed
    except InputError:
        raise no_solution(regulator) from None
    poles = None if regulator.discrete else stationary_poles(system.pencil)
    spectrum = search_spectrum(closed, poles=poles, may_oscillate=not (inherits and system.pencil.symmetric))
    rate = decisive_rate(spectrum)
    if rate is None:
        raise ConvergenceError(
            "The solution has a small residual, but the stability of its closed loop could not be confirmed: that rate "
            "is too ill-conditioned, as under strong convection. Try a coarser mesh, where the dense method proves it."
        )
    log.info("The mean square of the closed loop has the rate %.3g.", rate.value)
    if is_negative(rate.value, closed.pencil):
        return None
    small = rate.answer.small
    # In Schur form, the leading vectors up to the last growing mode span all of them.
    _, Q, count = la.schur(small.A, sort=lambda real, _: real >= stability_threshold(closed.pencil))
    return small.frame.expand(np.hstack([truncate(rate.answer.iterate, _MODE_TOL)[0], Q[:, :count]]))


class BalancedRegulator:
    """The `given` equation, with its own `regulator` in balanced units."""

    def __init__(self, given: Regulator, scaled: Scaled) -> None:
        self.given, self.scaled, self.regulator = given, scaled, given.in_units(scaled) if scaled.units else given

    @property
    def rescaled(self) -> bool:
        """Whether the units differ."""
        return self.scaled.units is not None

    @property
    def backend(self) -> str:
        """The library that has done the solves."""
        return (self.regulator.continuous or self.regulator.system).pencil.backend

    def solve(self, aim: float) -> Factors:
        """The best result in the balanced units."""
        return solve_regulator(self.regulator, aim)

    def factors(self, result: Factors) -> list[VectorArray]:
        """Its factor in the given units."""
        return [self.scaled.states(result.factors[0])]

    def residual(self, factors: Sequence[VectorArray]) -> float:
        """That of this factor in the given units."""
        return settled_norm(self.given.residual(factors, np.eye(len(factors[0]))), len(factors[0]))


def balance_regulator(given: Regulator, scaled: Scaled | None = None) -> BalancedRegulator:
    """Choose the units, unless `scaled` has. In discrete time they come from the Cayley transform, if there is one."""
    if scaled:
        return BalancedRegulator(given, scaled)
    if given.continuous is None:
        return BalancedRegulator(given, riccati_units(given.system, given.inputs, [given.running], _OUTSIDE_THE_CIRCLE))
    scaled = riccati_units(given.continuous, given.inputs, [given.running])
    return BalancedRegulator(given, Scaled(given.system, scaled.units) if given.discrete else scaled)
