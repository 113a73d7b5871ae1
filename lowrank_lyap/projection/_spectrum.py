"""The mean-square growth rate and the critical noise scale, as eigenvalues with low-rank eigenmatrices.

Both belong to maps that keep matrices semidefinite, so the eigenvalue is real and its eigenmatrix is
semidefinite (Damm, Rational Matrix Equations in Stochastic Control).
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg as la
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.errors import ConvergenceError
from lowrank_lyap.linalg._assembly import combination
from lowrank_lyap.linalg._basis import Frame
from lowrank_lyap.linalg._blocks import random_vectors
from lowrank_lyap.linalg._compress import EPS, orthonormalize, symmetrized, truncate
from lowrank_lyap.linalg._pencil import Pencil
from lowrank_lyap.linalg._ranks import is_distributed
from lowrank_lyap.model._system import System
from lowrank_lyap.projection._arnoldi import Arnoldi
from lowrank_lyap.projection._growth import SMALL, Growth
from lowrank_lyap.projection._instability import pole_above
from lowrank_lyap.projection._oscillations import add_oscillations
from lowrank_lyap.projection._settle import Answer, settle
from lowrank_lyap.projection._small import SmallSystem

_FAR = 1e3  # a rate this far above the ordinary ones belongs to a penalty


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
        v = vectors[:, np.argmin(np.abs(1 - small.tau * values)) if small.tau else np.argmax(values.real)]
        error = 0.0 if rough else _drift_error(small) / max(abs(drift), 1e9 * blur)
        return Answer(small.frame, [drift], error, np.outer(v, v.conj()).real, scale=1e9 * blur)
    shift = small.safe_shift(drift, 0.05 * abs(drift) + 1e6 * blur)
    resolvent = small.drift_resolvent(shift)
    start = symmetrized(resolvent(np.eye(small.size)))
    value, Y, error = _perron(
        lambda Y, inner: small.solve(resolvent, small.mass(Y), inner)[0], start, accuracy, rough=rough
    )
    if not value * (shift - drift) > 0.99:  # noise cannot lower the rate
        return Answer(small.frame, [drift], 1.0, Y)
    return Answer(small.frame, [shift - 1 / value], error, Y, scale=abs(drift) + 1 / value)


def _drift_error(small: SmallSystem) -> float:
    """How far errors like those of rounding move the rate. Convection and repeated poles magnify them."""
    if small.diagonal:
        return 0.0
    free = np.abs(small.eigenvalues) < _FAR * small.frame.pencil.ordinary
    A = small.A[free][:, free]
    errors = np.random.default_rng(0).standard_normal(A.shape) * small.frame.rounding / math.sqrt(len(A) or 1)
    return 2 * abs(np.linalg.eigvals(A + errors).real.max() - small.eigenvalues[free].real.max()) if len(A) else 0.0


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
            self.drift_rate, self.latest_rate, self._latest = small.drift_rate, answer.values[0], answer
            return answer

        return self._settle(solve, tol or 1e-2, "mean-square rate")

    def bracket(self) -> tuple[float, float]:
        """A rate that the system reaches at least, and about the most that it can add. Call `rate` first.

        ``N_k = c_k E + M_k`` leaves the rate as it is if ``A`` becomes ``A + sum_k c_k (N_k - c_k E / 2)`` and the
        noise ``M_k``, and that noise cannot lower it. The ``c_k`` make the ``M_k`` small on the dominant mode. Without
        noise, an eigenvalue is far better conditioned.
        """
        system, Z = self.system, self._latest.frame.expand(truncate(self._latest.load, 1e-2)[0])
        EZ = system.E.apply(Z)
        images = (N.apply(Z) for N in system.noise)
        c, squares = np.transpose([(EZ.pairwise_inner(U).sum(), U.norm2().sum()) for U in images]) / EZ.norm2().sum()
        A = combination([system.A, system.E, *system.noise], [1.0, -(c @ c) / 2, *c])
        least = Spectrum(System(A, system.E)).rate(1e-2)
        return least, max(0.0, float(squares.sum() - c @ c))

    def dominant(self, tau: float, tol: float) -> VectorArray:
        """A factor of the second moment that steps of length `tau` amplify most, on the basis so far."""
        small = SmallSystem(Frame(self.growth.basis), self.system.noise, tau, tol)
        return small.frame.expand(truncate(small_rate(small, tol, rough=True).load, tol)[0])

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
                "It is ill-conditioned under strong convection and at repeated poles. Raise tol, or watch the "
                "growth of second_moment."
            )
        return float(answer.values[0])
