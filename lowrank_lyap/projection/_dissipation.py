"""Proving by an energy that the mean square of a system decays, or grows only slowly. That needs no eigenvalues."""

import math

import numpy as np

from lowrank_lyap.linalg import (
    MatrixOperator,
    NotDefiniteError,
    conjugate_gradients,
    join,
    probe_vectors,
    symmetric_part,
    take,
)
from lowrank_lyap.model import Dynamics
from lowrank_lyap.pencil import Mass, Pencil, make_pencil, stability_threshold

_PESSIMISM = 1.5  # the strength of a noise is that at its strongest point, which no mode reaches
_VANISHED = 1e-6  # guards tol: the error that conjugate gradients reach only by a rare chance, unless on a definite map
_MOST_STEPS = 25  # of those; more would only help where the noise takes nearly all the damping
_ACCURACY = 1e-4  # of iterative solves, beside that margin


def dissipates(system: Dynamics, shift: float | None = None) -> bool:
    """Whether an energy falls in the mean; with a positive `shift`, whether it grows at about twice that rate at most.

    Such a shift is a pole that the caller factors anyway.
    """
    pencil, noise, line = system.pencil, system.noise, shift or stability_threshold(system.pencil)
    if not len(noise) or (shift and noise.strength(system.E) <= _PESSIMISM * shift):
        return pencil.dissipates_beyond(line)
    return bool(pencil.product and pencil.matrices and noise.is_matrices) and _outweighs_noise(system, line)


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

    def loss(x: np.ndarray) -> np.ndarray:
        U = space.make_array(x)
        moved = pencil.solve(math.inf, join([N.apply(U) for N in system.noise]), _ACCURACY)
        gains = (N.times(take(moved, slice(k, k + 1)).to_numpy()) for k, N in enumerate(system.noise.T))
        return 2 * (shift * pencil.E.times(x) - pencil.A.times(x)) - sum(gains)

    def precondition(r: np.ndarray) -> np.ndarray:
        return pencil.solve(shift, space.make_array(r), _ACCURACY).to_numpy()

    b = probe_vectors(space, 1).to_numpy()
    try:
        with pencil.borrowing(math.inf):
            steps = zip(range(_MOST_STEPS), conjugate_gradients(loss, precondition, 0 * b, b), strict=False)
            return any(error[0] <= _VANISHED for _, error in steps)
    except NotDefiniteError:
        return False
