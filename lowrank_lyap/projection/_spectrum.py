"""The mean-square growth rate and the critical noise scale, as eigenvalues with low-rank eigenmatrices.

Both belong to maps that keep matrices semidefinite, so the eigenvalue is real and its eigenmatrix is
semidefinite (Damm, Rational Matrix Equations in Stochastic Control).
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from lowrank_lyap.errors import ConvergenceError
from lowrank_lyap.linalg._basis import Frame
from lowrank_lyap.linalg._blocks import random_vectors
from lowrank_lyap.linalg._compress import EPS, orthonormalize, symmetrized
from lowrank_lyap.linalg._operators import dense
from lowrank_lyap.linalg._pencil import Pencil
from lowrank_lyap.linalg._ranks import is_distributed
from lowrank_lyap.model._system import System
from lowrank_lyap.projection._arnoldi import Arnoldi
from lowrank_lyap.projection._growth import SMALL, Growth
from lowrank_lyap.projection._instability import pole_above
from lowrank_lyap.projection._oscillations import add_oscillations
from lowrank_lyap.projection._settle import Answer, settle
from lowrank_lyap.projection._small import SmallSystem


def is_negative(rate: float, pencil: Pencil) -> bool:
    """Whether a rate is below 0 by more than rounding."""
    return rate < 2 * pencil.margin


def stationary_growth(pencil: Pencil, limit: int | None = None) -> Growth:
    """An empty basis whose poles start at the slowest mode."""
    stable = pencil.symmetric and pencil.dissipates_beyond(pencil.margin)
    pole = pencil.margin if stable else pole_above(pencil, -100 * pencil.margin)
    return Growth(pencil, pole, max(pole, pencil.slowest(pole)), limit=limit)


def _perron(
    apply: Callable[[np.ndarray, float], np.ndarray], Y: np.ndarray, accuracy: float, *, rough: bool = False
) -> tuple[float, np.ndarray, float]:
    """The spectral radius of the positive map ``apply(Y, accuracy)``, its eigenmatrix, and its relative error.

    Far from normality a small residual says little, so the error counts the eigenvalue's condition. A `rough`
    search does not: it is a precaution, and must not cost more than the solve.
    """
    value, error, condition = 0.0, 1.0, 1.0
    for _ in range(1 if rough else 10):
        arnoldi, inner = Arnoldi(Y), max(EPS, 0.1 * accuracy / condition)
        for _ in range(25 if rough else 50):
            growing = arnoldi.advance(apply(arnoldi.newest, inner))
            values, left, right = la.eig(arnoldi.H, left=True, check_finite=False)
            best = np.argmax(values.real)
            value, cosine = float(values[best].real), max(abs(np.vdot(left[:, best], right[:, best])), 1e-100)
            size = abs(value) if rough else np.abs(arnoldi.H).max()
            seen = 1.0 if rough or not value else max(condition, size / cosine / abs(value))
            residual = abs(right[-1, best]) * arnoldi.remainder / (size or 1.0) if growing else 0.0
            error = seen * (residual + inner)
            if error <= accuracy or residual <= inner:
                break
        Y, condition = arnoldi.combine(right[:, best].real), seen
        if error <= accuracy or residual <= inner == EPS:
            break
    return value, Y * np.sign(np.trace(Y)), min(error, 1.0)


def small_rate(small: SmallSystem, accuracy: float, *, rough: bool) -> Answer:
    """The rightmost eigenvalue of ``generator(Y) = rate mass(Y)``."""
    drift, blur = small.drift_rate, small.frame.pencil.blur
    if not small.has_noise:
        values, vectors = np.linalg.eig(small.A)
        v = vectors[:, np.argmax(values.real)]
        return Answer(small.frame, [drift], 0.0, np.outer(v, v.conj()).real, scale=1e9 * blur)
    shift = small.safe_shift(drift, 0.05 * abs(drift) + 1e6 * blur)
    resolvent = small.drift_resolvent(shift)
    start = symmetrized(resolvent(np.eye(small.size)))
    value, Y, error = _perron(
        lambda Y, inner: small.solve(resolvent, small.mass(Y), inner)[0], start, accuracy, rough=rough
    )
    if not value * (shift - drift) > 0.99:  # noise cannot lower the rate
        return Answer(small.frame, [drift], 1.0, Y)
    return Answer(small.frame, [shift - 1 / value], error, Y, scale=abs(drift) + 1 / value)


def small_radius(small: SmallSystem, accuracy: float, *, linear: bool) -> Answer:
    """One over the square of the factor on the noise that makes the rate 0."""
    resolvent = small.drift_resolvent(0.0)
    Y, radius, residual = symmetrized(resolvent(np.eye(small.size))), 1.0, 0.0
    for _ in range(1 if linear else 8):  # a closure is not linear in the strength of the noise
        noise = small.noise.scaled(radius**-0.5)
        value, Y, residual = _perron(lambda Y, _: resolvent(noise(Y)), Y, accuracy)  # noqa: B023
        radius *= max(value, 0.0)
        if not radius or abs(value - 1) < accuracy:
            break
    return Answer(small.frame, [radius], residual, Y)


def needs_all_modes(system: System) -> bool:
    """Whether a search for the modes that last longest should take the whole space.

    A nonsymmetric pencil can have more lightly damped modes than a basis would find.
    """
    pencil = system._pencil
    if pencil.symmetric or is_distributed(pencil.space):
        return system.size <= SMALL
    return system.size <= (300 if len(system.noise) else 1500)


def in_even_units(system: System) -> System:
    """A small system with its states rescaled, if their units differ as widely as a fast spring's do.

    That keeps the rates, which the noise would otherwise make ill-conditioned.
    """
    if system._pencil.symmetric or system.noise.rough or not (len(system.noise) and needs_all_modes(system)):
        return system
    A, *noise = np.linalg.solve(dense(system.E), np.array([dense(M) for M in (system.A, *system.noise)]))
    units = la.matrix_balance(A, permute=False, separate=True)[1][0]
    if units.max() < 100 * units.min():
        return system
    return System(A * units / units[:, None], noise=[N * units / units[:, None] for N in noise])


class Spectrum:
    """The stability of a large system, on one basis of its slow and its lightly damped modes.

    Attributes
    ----------
    complete : bool
        False if the lightly damped modes are too many for the basis.
    """

    def __init__(self, system: System, limit: int | None = None) -> None:
        self.system, self.pencil = system, system._pencil
        self.growth = stationary_growth(self.pencil, limit)
        self.drift_rate = self.latest_rate = math.nan
        self.complete = True
        if needs_all_modes(system):
            self.growth.use_whole_space()
        else:
            self.growth.explore(16, sweeps=4)
            self.complete = add_oscillations(self.growth)
            if len(system.noise) and 20 * self.growth.scale < system.noise.strength(self.pencil.E) < math.inf:
                self._add_noisy_modes()

    def _add_noisy_modes(self) -> None:
        """Add the directions, however fast, in which the noise is strongest beside the drift."""
        pencil, noise, growth = self.pencil, self.system.noise, self.growth
        U = random_vectors(pencil.space, 6, growth.rng)
        for _ in range(12):
            terms = (N.apply(pencil.solve(math.inf, M.apply(U))) for N, M in zip(noise, noise.T, strict=True))
            U = orthonormalize(pencil.solve(growth.pole, sum(terms, U.zeros(len(U)))), pencil.product)
        growth.basis.extend(U)

    def rate(self, tol: float | None = None) -> float:
        """The mean square grows like ``exp(rate t)``. Without `tol` this is a quick guess, to about 1%."""

        def solve(small: SmallSystem, accuracy: float) -> Answer:
            answer = small_rate(small, accuracy, rough=tol is None)
            self.drift_rate, self.latest_rate = small.drift_rate, answer.values[0]
            return answer

        return self._settle(solve, tol or 1e-2, "mean-square rate")

    def step_growth(self, tau: float) -> float:
        """The factor by which a step of the scheme multiplies the mean square, on the basis so far."""
        small = SmallSystem(Frame(self.growth.basis), self.system.noise, tau, 1e-4)
        return 1 + tau * small_rate(small, 1e-4, rough=True).values[0]

    def critical_scale(self, tol: float) -> float:
        """The factor on the noise that makes the rate 0. Call `rate` first."""
        if not is_negative(self.drift_rate, self.pencil):
            return 0.0
        if not len(self.system.noise):
            return math.inf
        linear = not self.system.noise.rough or self.growth.basis.whole
        radius = self._settle(
            lambda small, accuracy: small_radius(small, accuracy, linear=linear), tol, "critical scale"
        )
        return radius**-0.5 if radius else math.inf

    def _settle(self, solve: Callable[[SmallSystem, float], Answer], tol: float, name: str) -> float:
        self.growth.history.clear()
        answer, error = settle(self.growth, self.system.noise, solve, tol, explore=[None])
        if not error <= tol:
            raise ConvergenceError(
                f"The {name} settled to {error:.1e} on {len(self.growth.basis)} columns, not to tol={tol:g}. "
                "It is ill-conditioned under strong convection. Raise tol, or watch the growth of second_moment."
            )
        return float(answer.values[0])
