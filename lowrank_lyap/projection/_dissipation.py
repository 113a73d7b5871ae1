"""Proving by an energy that the mean square of a system decays, or grows only slowly. That needs no eigenvalues."""

import math
from functools import partial

from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.linalg import MatrixOperator, definite_by_iteration, join, symmetric_part, take
from lowrank_lyap.model import Dynamics, Verdict
from lowrank_lyap.pencil import Mass, Pencil, make_pencil, stability_threshold

_PESSIMISM = 1.5  # the strength of a noise is that at its strongest point, which no mode reaches
_MOST_STEPS = 40  # of conjugate gradients; more would only help where the noise takes nearly all the damping
_ACCURACY = 1e-4  # of iterative solves, beside that margin


def dissipates(system: Dynamics) -> bool:
    """Whether an energy falls in the mean. That proves stability, which is then known of the system."""
    if falls := system.derived(_has_falling_energy):
        system.known.verdict = Verdict.STABLE
    return falls


def _has_falling_energy(system: Dynamics) -> bool:
    return grows_slowly(system, stability_threshold(system.pencil))


def grows_slowly(system: Dynamics, shift: float) -> bool:
    """Whether an energy grows at about twice this rate at most. A positive one is a pole that is factored anyway."""
    pencil, noise = system.pencil, system.noise
    if not len(noise) or (shift > 0 and noise.strength(system.E) <= _PESSIMISM * shift):
        return pencil.dissipates_beyond(shift)
    return bool(pencil.product and pencil.matrices and noise.is_matrices) and _outweighs_noise(system, shift)


def _symmetric_part(pencil: Pencil) -> Pencil:
    if pencil.symmetric:
        return pencil
    A = MatrixOperator.known_symmetric(symmetric_part(pencil.A).matrix / 2)
    return make_pencil(A, pencil.E, Mass.DEFINITE, pencil.solver)


def _outweighs_noise(system: Dynamics, shift: float) -> bool:
    """Whether ``2 shift E - A - A' - sum_k N_k' E^-1 N_k`` is positive definite, which is Ito's formula for ``x' E x``.

    A bound on each ``N_k`` would not do: noise in a velocity is unbounded, and only the diffusion holds it.
    """
    pencil, space = _symmetric_part(system.pencil), system.space
    if not pencil.is_definite(shift):
        return False

    def loss(x: VectorArray) -> VectorArray:
        moved = pencil.solve(math.inf, join([N.apply(x) for N in system.noise]), _ACCURACY)
        gains = (N.apply(take(moved, slice(k, k + 1))) for k, N in enumerate(system.noise.T))
        return (pencil.E.apply(x) * shift - pencil.A.apply(x)) * 2 - sum(gains, space.zeros(1))

    with pencil.borrowing(math.inf):
        return bool(definite_by_iteration(loss, space, _MOST_STEPS, partial(pencil.solve, shift, accuracy=_ACCURACY)))
