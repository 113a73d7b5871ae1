"""The mean-square growth rate and the critical noise scale of a large system, on a basis of the modes that last."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.errors import ConvergenceError
from lowrank_lyap.linalg import combination, random_vectors, subspace_iteration, truncate
from lowrank_lyap.model import Dynamics
from lowrank_lyap.pencil import RitzBasis, is_negative, least_pole, make_pencil
from lowrank_lyap.projection._krylov import KrylovSpace
from lowrank_lyap.projection._loop import project
from lowrank_lyap.projection._modal import new_krylov_space
from lowrank_lyap.projection._oscillations import add_oscillations
from lowrank_lyap.projection._poles import Poles, stationary_poles
from lowrank_lyap.projection._sampler import ResidualTerms
from lowrank_lyap.projection._settling import Answer, SettlingEquation
from lowrank_lyap.projection._sieve import Sifted, sift
from lowrank_lyap.projection._suspects import growing_eigenvectors
from lowrank_lyap.small import Eigenpair, SmallSystem, small_radius, small_rate
from lowrank_lyap.support import Dense

_ROUGH_TOL = 1e-2  # of a rate whose sign, or whose effect on a horizon, is all that matters
_FIRST_MODES = 16  # enough for a cluster of slowest modes, as on a symmetric domain
_FIRST_SWEEPS = 4  # of inverse iteration for them
_STRONG_NOISE = 20.0  # from this multiple of the slowest rate, noise can make a mode that is not among them dominant
_NOISY_MODES = 6  # the directions that are added for such noise
_NOISY_SWEEPS = 12  # of the power method for them, whose gaps are small
_LEAST_GAP = 1e-7  # beside its modulus: a mode this close to a line can still be told from it
SEARCH_WORK = 6000  # of a sieve that is to leave no doubt: about as much as the filter for 40 lightly damped modes
MOST_FINDS = 5  # times that a sieve may find a mode beyond all those before

_Find = Callable[[SmallSystem, float], Eigenpair]


def needs_all_modes(system: Dynamics) -> bool:
    """Whether a search for the modes that last longest should take the whole space.

    A nonsymmetric pencil can have more lightly damped modes than a basis would find.
    """
    if system.pencil.symmetric:
        return Dense.ALWAYS.holds(system.space)
    return (Dense.ALL_NOISY_MODES if len(system.noise) else Dense.ALL_MODES).holds(system.space)


@dataclass(frozen=True)
class Rate:
    """The mean square grows like ``exp(value t)``, and like ``exp(drift t)`` without its noise.

    `settled` says whether the `error` is within the tolerance. `answer` is that of the last round.
    """

    value: float
    drift: float
    error: float
    settled: bool
    answer: Answer

    @property
    def ritz(self) -> RitzBasis:
        """The Ritz basis on which it was found."""
        return self.answer.small.ritz

    def modes(self, tol: float) -> np.ndarray:
        """The coordinates of a factor of the eigenmatrix, to this relative accuracy."""
        return truncate(self.answer.residual.Y, tol)[0]


class _Eigenvalues(SettlingEquation):
    """The eigenvalues that the functions `finds` give for a small system and an accuracy."""

    def __init__(self, spectrum: "Spectrum", finds: Sequence[_Find], tol: float) -> None:
        super().__init__(spectrum.krylov, spectrum.system.noise, tol, unfactored=[None])
        self.finds = finds

    def answer(self, small: SmallSystem, accuracy: float) -> Answer:
        values, errors, matrices, scales = zip(*(find(small, accuracy) for find in self.finds), strict=True)
        iterate = sum(matrices[1:], matrices[0])
        residual = ResidualTerms(iterate, lasting=(iterate, 1 / self.krylov.poles.scale), rate=values[0])
        return Answer(small, values, max(errors), residual, np.array(scales))


def _radius_if_stable(small: SmallSystem, accuracy: float) -> Eigenpair:
    """`small_radius`, or 0 where there is no noise, or no stability for it to cost."""
    if small.has_noise and is_negative(small.drift_rate, small.ritz.pencil):
        return small_radius(small, accuracy)
    return Eigenpair(0.0, 0.0, np.zeros_like(small.A))


@dataclass
class Spectrum:
    """The stability of a `system`. Each question enlarges the one basis in `krylov` further."""

    system: Dynamics
    krylov: KrylovSpace
    has_all_oscillations: bool

    @property
    def is_complete(self) -> bool:
        """Whether the basis can have missed no lightly damped mode that matters."""
        return self.has_all_oscillations or self.krylov.basis.whole

    def finds_more(self, line: float, shifts: Sequence[complex] = ()) -> bool:
        """Look for modes right of the `line`, and add any. Without noise, showing that there are none completes it.

        For the `shifts`, see `sift`.
        """
        if self.is_complete or len(self.system.noise):
            return False
        pencil = self.system.pencil
        sifted = (
            Sifted(vanished=True) if pencil.dissipates_beyond(line) else sift(pencil, line, SEARCH_WORK, None, shifts)
        )
        self.has_all_oscillations = sifted.vanished
        self.krylov.add_modes_near(sifted.suspects)
        return bool(sifted.suspects)

    def estimate_rate(self, tol: float | None = None) -> Rate:
        """The rate, even if it does not settle. Without `tol` this is a quick guess, to about 1%."""
        return self._search([partial(small_rate, rough=tol is None)], tol or _ROUGH_TOL)

    def _search(self, finds: Sequence[_Find], tol: float) -> Rate:
        answer, error = project(_Eigenvalues(self, finds, tol))
        return Rate(float(answer.values[0]), answer.small.drift_rate, error, error <= tol, answer)

    def rate(self, tol: float | None = None) -> Rate:
        """The rate. Raises unless it settles."""
        rate = self.estimate_rate(tol)
        self._require("mean-square rate", rate.error, tol or _ROUGH_TOL)
        return rate

    def bracket(self, rate: Rate) -> tuple[float, float]:
        """A rate that the system reaches at least, and about the most that it can add, from a rough `rate`.

        ``N_k = c_k E + M_k`` leaves the rate as it is if ``A`` becomes ``A + sum_k c_k (N_k - c_k E / 2)`` and the
        noise ``M_k``, and that noise cannot lower it. The ``c_k`` make the ``M_k`` small on the dominant mode. Without
        noise, an eigenvalue is far better conditioned.
        """
        system, Z = self.system, rate.ritz.expand(rate.modes(_ROUGH_TOL))
        EZ = system.E.apply(Z)
        images = (N.apply(Z) for N in system.noise)
        c, squares = np.transpose([(EZ.pairwise_inner(U).sum(), U.norm2().sum()) for U in images]) / EZ.norm2().sum()
        A = combination([system.A, system.E, *system.noise], [1.0, -(c @ c) / 2, *c])
        pencil = make_pencil(A, system.E, system.pencil.mass, system.pencil.solver)
        least = search_spectrum(Dynamics(pencil)).rate(_ROUGH_TOL)
        return least.value, max(0.0, float(squares.sum() - c @ c))

    def dominant(self, tau: float, tol: float) -> VectorArray:
        """A factor of the second moment that steps of length `tau` amplify most, on the basis so far."""
        small = SmallSystem(self.krylov.basis.ritz(), self.system.noise, tau, tol)
        return small.ritz.expand(truncate(small_rate(small, tol, rough=True).matrix, tol)[0])

    def rate_and_critical_scale(self, tol: float) -> tuple[Rate, float]:
        """The rate, and the factor on the noise that makes it 0. Their modes are alike, so one search finds both."""
        for _ in range(MOST_FINDS):
            rate = self._search([partial(small_rate, rough=False), _radius_if_stable], tol)
            name = "mean-square rate, or the critical scale," if rate.answer.values[1] else "mean-square rate"
            self._require(name, rate.error, tol)
            values = rate.answer.small.eigenvalues
            pole = complex(values[np.argmax(values.real)])
            gap = max(tol * abs(pole.real), _LEAST_GAP * abs(pole), least_pole(self.system.pencil))
            mirrored = pole.real + 2 * gap + (1j * pole.imag or 0.0)
            if not self.finds_more(pole.real + gap, [mirrored] * self.system.pencil.takes_complex_shifts):
                break
        if not is_negative(rate.drift, self.system.pencil):
            return rate, 0.0
        return rate, float(radius) ** -0.5 if (radius := rate.answer.values[1]) else math.inf

    def _require(self, name: str, error: float, tol: float) -> None:
        if not error <= tol:
            raise ConvergenceError(
                f"The {name} settled to {error:.1e} on {len(self.krylov.basis)} columns, not to tol={tol:g}. "
                "It is ill-conditioned under strong convection and at nearly repeated poles. Raise tol, or "
                "watch the growth of second_moment."
            )


def search_spectrum(
    system: Dynamics,
    wanted: int | None = None,
    *,
    poles: Poles | None = None,
    may_oscillate: bool = True,
) -> Spectrum:
    """Start a basis of at most `wanted` columns with the slow, the lightly damped and the noisiest modes.

    A caller may pass `poles` that are factored already, and may know that no oscillation lasts.
    """
    krylov = new_krylov_space(system, poles or stationary_poles(system.pencil), wanted)
    if needs_all_modes(system) and (may_oscillate or Dense.ALWAYS.holds(system.space)):
        krylov.use_whole_space("that is the surest way to all modes")
        return Spectrum(system, krylov, has_all_oscillations=True)
    krylov.add_slow_modes(_FIRST_MODES, sweeps=_FIRST_SWEEPS)
    complete = not may_oscillate or add_oscillations(krylov)
    if len(system.noise) and _STRONG_NOISE * krylov.poles.scale < system.noise.strength(system.E) < math.inf:
        _add_noisy_modes(system, krylov)
    return Spectrum(system, krylov, complete)


def confirmed_growth(system: Dynamics) -> tuple[Rate, Spectrum] | None:
    """For a system without noise: the modes of its known suspects and their rate, if any of them surely grows."""
    if len(system.noise) or not (modes := growing_eigenvectors(system.pencil, system.known.suspects)):
        return None
    krylov = KrylovSpace(system.pencil, stationary_poles(system.pencil))
    for U in modes:
        krylov.basis.extend(U)
    small = SmallSystem(krylov.basis.ritz(), system.noise)
    answer = Answer(small, [small.drift_rate], 0.0, ResidualTerms(np.eye(small.size)))
    return Rate(small.drift_rate, small.drift_rate, 0.0, True, answer), Spectrum(system, krylov, False)


def _add_noisy_modes(system: Dynamics, krylov: KrylovSpace) -> None:
    """Add the directions, however fast, in which the noise is strongest beside the drift."""
    pencil, noise = system.pencil, system.noise

    def through_noise(U: VectorArray) -> VectorArray:
        terms = (N.apply(pencil.solve(math.inf, M.apply(U))) for N, M in zip(noise, noise.T, strict=True))
        return pencil.solve(krylov.poles[0], sum(terms, U.zeros(len(U))))

    U = random_vectors(pencil.space, _NOISY_MODES, krylov.rng)
    krylov.basis.extend(subspace_iteration(through_noise, U, _NOISY_SWEEPS, pencil.product))
