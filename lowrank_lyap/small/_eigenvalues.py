"""The mean-square growth rate and the critical noise scale of a small system.

Both belong to maps that keep matrices semidefinite, so the eigenvalue is real and its eigenmatrix is
semidefinite (Damm, Rational Matrix Equations in Stochastic Control).
"""

import math

import numpy as np

from lowrank_lyap.linalg import TINY, dominant_if_repeated, symmetrized
from lowrank_lyap.pencil import eigenvalue_rounding, unpenalized_rate
from lowrank_lyap.small._perron import Eigenpair, perron
from lowrank_lyap.small._splitting import Splitting
from lowrank_lyap.small._system import FINEST, SmallSystem, slowest_mode

_GAP = 0.05  # the least distance of the shift from the rate without noise, relative to that rate
_GAP_ROUNDINGS = 1e6  # and in rounding errors, where that rate is 0
_ZERO_ROUNDINGS = 1e9  # a rate below so many rounding errors is measured against them, not against itself
_PLAUSIBLE = 0.99  # noise cannot lower the rate; a result that does so by more than this factor has failed
_PENALIZED = 1e3  # a rate this far above the unpenalized ones belongs to a penalty
_SENSITIVE = 100.0  # the condition of a rate from which its pole may be a repeated one
_CLOSURE_ROUNDS = 8  # of the fixed-point iteration for noise that is not linear in its strength
_FAR = 3.0  # times that least distance, beyond which inverse iteration is slower than the secant method
_SECANT_STEPS, _FIRST_RADIUS = 10, 1e-2  # of that method, and the accuracy of the radii while it is far off
_MOST_RADIUS = 100.0  # a step that overshoots so far shows that the radius is nothing like one over the distance
_NEAR_INVERSE = 0.5  # one over the radius, from which an earlier point is near enough for its chord to tell the error
_SECANT_MARGIN = 10.0  # by which the differences of its radii must exceed their errors, and these may the accuracy


def small_rate(small: SmallSystem, accuracy: float, *, rough: bool) -> Eigenpair:
    """The rightmost eigenvalue of ``generator(Y) = rate mass(Y)``. A `rough` one ignores its condition."""
    drift, rounding = small.drift_rate, eigenvalue_rounding(small.ritz.pencil)
    if (variance := _uniform_variance(small)) is not None:
        values, vectors = np.linalg.eig(small.A)
        v = vectors[:, slowest_mode(values, small.tau)]
        scale = _ZERO_ROUNDINGS * rounding
        rate, error = (drift, 0.0) if rough else _rate_without_noise(small)
        scale = max(scale, abs(rate) + variance)
        return Eigenpair(rate + variance, error / scale, np.outer(v, v.conj()).real, scale)
    gap, by_radii = _GAP * abs(drift) + _GAP_ROUNDINGS * rounding, not (rough or small.self_adjoint)
    if by_radii and (pair := _rate_from_radii(small, gap, accuracy)):
        return pair
    shift = small.safe_shift(drift, gap)
    if by_radii and shift - drift > _FAR * gap and (pair := _rate_from_radii(small, shift - drift, accuracy)):
        return pair
    solve, start = small.inverse(shift), symmetrized(small.drift_resolvent(shift)(np.eye(small.size)))
    inverse = perron(lambda Y, inner: solve(small.mass(Y), inner)[0], start, accuracy, rough=rough)
    if not inverse.value * (shift - drift) > _PLAUSIBLE:
        return Eigenpair(drift, 1.0, inverse.matrix)
    return Eigenpair(shift - 1 / inverse.value, inverse.error, inverse.matrix, abs(drift) + 1 / inverse.value)


def _rate_from_radii(small: SmallSystem, distance: float, accuracy: float) -> Eigenpair | None:
    """The rate as the shift at which the radius is 1, from a shift at this `distance` above the rate without noise.

    Far from normality, a shift that is sure to be above the rate is too far from it for inverse iteration. The radius
    takes no inner solves, and one over it is nearly proportional to the distance, which suits the secant method.
    None if that does not settle, as when the noise spares the slowest mode.
    """
    drift, before, inverse_before, aim = small.drift_rate, 0.0, 0.0, _FIRST_RADIUS
    rounding = _drift_error(small)
    for _ in range(_SECANT_STEPS):
        radius = _radius(small, drift + distance, aim)
        if not (radius.value > 0 and radius.error <= _FIRST_RADIUS):
            return None
        slope = (1 / radius.value - inverse_before) / ((distance - before) or math.inf)
        if not (slope > 0 and distance + (step := (1 - 1 / radius.value) / slope) > 0):
            return None
        scale = abs(drift) + distance
        # The logarithm of the radius is convex (Kingman), so its chord to a later point is no steeper than its tangent.
        is_near = abs(1 - radius.value) <= _FIRST_RADIUS and inverse_before > _NEAR_INVERSE
        chord = abs(math.log(inverse_before * radius.value) / (distance - before)) if is_near else slope
        least = min(slope, max(chord, TINY))
        offset, uncertainty = abs(step) * slope / least / scale, (radius.error / least + rounding) / scale
        is_sure = uncertainty <= _SECANT_MARGIN * accuracy
        if radius.error > aim and not is_sure:
            return None
        if is_near and is_sure and offset <= max(accuracy / 2, uncertainty if radius.error > aim else 0.0):
            return Eigenpair(drift + distance + step, offset + uncertainty, radius.matrix, scale)
        if abs(step) * slope > _SECANT_MARGIN * radius.error:  # else the next slope would show only their errors
            before, inverse_before = distance, 1 / radius.value
        if radius.value > _MOST_RADIUS:
            return None
        distance += step
        aim = max(min(_FIRST_RADIUS, (step * slope) ** 2 / _SECANT_MARGIN**2), min(aim, accuracy * scale * least / 4))
    return None


def _uniform_variance(small: SmallSystem) -> float | None:
    """The ``c`` of a noise term ``c Y``, which only adds to the rate; 0 without noise. None for any other."""
    if not small.has_noise:
        return 0.0
    if small.tau or small.diagonal:
        return None
    Y, variance = symmetrized(np.random.default_rng(0).standard_normal(small.A.shape)), small.noise_rate
    return variance if np.abs(small.noise(Y) - variance * Y).max() <= FINEST * variance * np.abs(Y).max() else None


def _rate_without_noise(small: SmallSystem) -> tuple[float, float]:
    """The rate of the rightmost pole, and its absolute error. If that is repeated, it is the mean of its parts."""
    error, rounding = _drift_error(small), small.ritz.rounding
    if error > _SENSITIVE * rounding:
        repeated = dominant_if_repeated(small.A, rounding + eigenvalue_rounding(small.ritz.pencil), np.real)
        if repeated and 2 * repeated.error < error:
            return 2 * repeated.value.real, 2 * repeated.error
    return small.drift_rate, error


def _drift_error(small: SmallSystem) -> float:
    """How far errors like those of rounding move the rate. Convection and repeated poles magnify them."""
    free = np.abs(small.eigenvalues) < _PENALIZED * unpenalized_rate(small.ritz.pencil)
    if small.diagonal or not free.any():
        return 0.0
    A = small.A[free][:, free]
    errors = np.random.default_rng(0).standard_normal(A.shape) * small.ritz.rounding / math.sqrt(len(A))
    return 2 * abs(np.linalg.eigvals(A + errors).real.max() - small.eigenvalues[free].real.max())


def small_radius(small: SmallSystem, accuracy: float) -> Eigenpair:
    """One over the square of the factor on the noise that makes the rate 0."""
    if variance := _uniform_variance(small):
        rate = small_rate(small, accuracy, rough=False)
        decay = variance - rate.value
        return Eigenpair(variance / decay, rate.error * rate.scale / decay, rate.matrix)
    pair = Eigenpair(1.0, 0.0, np.eye(small.size))
    for attempt in range(1 if small.noise.linear else _CLOSURE_ROUNDS):
        found = _radius(small, 0.0, accuracy, pair if attempt else None)
        pair = found._replace(value=pair.value * max(found.value, 0.0))
        if not pair.value or abs(found.value - 1) < accuracy:
            break
    return pair


def _radius(small: SmallSystem, shift: float, accuracy: float, guess: Eigenpair | None = None) -> Eigenpair:
    """The spectral radius of ``(shift - drift)^-1 noise``; with the noise scaled so that a `guess` of it becomes 1."""
    resolvent, noise = small.drift_resolvent(shift), small.noise
    # The identity has a full share of the dominant eigenmatrix, and so has its image. In a smoother start, the slowest
    # mode would hide a fast one that the noise excites more.
    start = guess.matrix if guess else symmetrized(resolvent(small.excitation))
    if not start.any():
        return Eigenpair(0.0, 0.0, symmetrized(resolvent(np.eye(small.size))))
    splitting = (
        Splitting(resolvent, noise.scaled(guess.value**-0.5)) if guess else Splitting(resolvent, noise, noise.single)
    )
    # The error that a splitting tolerates is relative to the matrix, and ours to its image.
    gain = np.abs(splitting.feedback(start, 0.0)).max() / np.abs(start).max()
    return perron(lambda Y, inner: splitting.feedback(Y, gain * inner), start, accuracy)
