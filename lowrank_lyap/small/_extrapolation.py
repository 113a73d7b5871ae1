"""The Riccati scheme of a small system in time, by extrapolation from a few long steps.

With the `drift` ``D(Y) = A Y + Y A' - tau A Y A'`` and ``F = Y B + S``, the scheme is the member ``h = tau`` of

    (I - h D)(Y_n) = Y_(n-1) + h (noise(Y_(n-1)) + Q - F (R + h B' Y_(n-1) B)^-1 F').

It is not linear, so no jump serves. But the result at a fixed time is smooth in ``h``, so a few runs with long steps
extrapolate to it, as in the linearly implicit Euler method of Deuflhard. The error is estimated on the whole interval,
and so counts how early errors grow. A stiff closed loop in continuous time takes the way of `_stiff`.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from lowrank_lyap.linalg import EPS, TINY, symmetric_norm, symmetrized
from lowrank_lyap.pencil import eigenvalue_rounding
from lowrank_lyap.small._integrators import Course
from lowrank_lyap.small._riccati import SmallRiccati
from lowrank_lyap.small._stiff import evolve_stiff
from lowrank_lyap.small._system import SmallSystem, lasting_frequency
from lowrank_lyap.support import log

_FIRST_STEPS = 4  # of the coarsest run
_ORDER = 7  # runs in one extrapolation; more would magnify rounding errors, and the coarsest add little
_MARGIN = 2.0  # on the difference of two extrapolations
_LUCKY_RATIO = 10.0  # two extrapolations can agree by chance, so one more run is taken to gain at most this
_SMOOTH = 4.0  # its error is the same from round to round, and so may exceed what is asked of other integrators
_TURN_PER_STEP = 0.5  # the most that a mode may grow or turn in a step of the coarsest run, in e-foldings or radians
_FEW_TURNS = 3.0  # radians, beyond which the damping of Euler's steps costs more than a second stage
_GAMMA = 1 - math.sqrt(0.5)  # it makes those two stages of second order, and damp the stiff modes
_ESCAPES = 10  # runs that escape to infinity, after which the solution itself is taken to
_ROUNDINGS = 100  # errors of EPS that an extrapolation makes of those of its runs
_WORK = 4e10  # steps times the cube of the size, at which runs without time discretization give up: minutes
_LEAST_SIZE = 50  # a smaller matrix costs as much, in Python's overhead
_PILOT_STEPS = 16  # of the run that looks at the closed loop
_STIFF_TURNS = 100.0  # e-foldings of the feedback, beyond which equal steps take longer than implicit ones
_CHEAP_STEPS = 10  # times as many, where they take no product of two large matrices
_SAMPLED = (1 / 16, 1 / 4, 1 / 2, 1.0)  # the shares of a run at which iterates are noted for the basis

_Step = Callable[[np.ndarray, np.ndarray], np.ndarray]


def evolve_riccati(
    equation: SmallRiccati, Y0: np.ndarray | None, times: Sequence[float], accuracy: float, *, plain: bool = False
) -> Course:
    """The course from `Y0` to the ascending `times`. With `plain` every step is taken."""
    small, zero = equation.small, np.zeros_like(equation.Q)
    Y, states, error, mean, weight, now = zero if Y0 is None else Y0, [], 0.0, zero, 0.0, 0.0
    with np.errstate(all="ignore"):
        for time in times:
            if time > now and np.isfinite(Y).all():
                Y, part, samples = _interval(equation, Y, time - now, accuracy / len(times), plain)
                error += part
                for share, sample in zip(_SAMPLED, samples, strict=True):
                    if TINY < (size := np.abs(sample).max()) < math.inf:
                        mean, weight = mean + share**2 / size * sample, weight + share**2 / size
            states.append(Y)
            now = time
    error += times[-1] * (eigenvalue_rounding(small.frame.pencil) + small.frame.rounding / _ROUNDINGS)
    return Course(states, error, 0, mean, weight)


def _interval(
    equation: SmallRiccati, Y0: np.ndarray, time: float, accuracy: float, plain: bool
) -> tuple[np.ndarray, float, list[np.ndarray]]:
    """The iterate after this `time`, its error, and samples on the way."""
    small, tau = equation.small, equation.small.tau
    steps = round(time / tau) if tau else math.inf
    budget = (0 if plain else steps / 2) if tau else _WORK / max(small.size, _LEAST_SIZE) ** 3
    if not tau and _is_stiff(equation, Y0, time):
        samples, error = evolve_stiff(equation, Y0, [share * time for share in _SAMPLED], _SMOOTH * accuracy)
        return samples[-1], error, samples
    frequency = lasting_frequency(small, time)
    runs: list[tuple[float, np.ndarray]] = []
    best, error, escapes, samples = Y0, 1.0, 0, [Y0] * len(_SAMPLED)
    for count in _step_counts(2 * time * max(frequency, small.eigenvalues.real.max())):
        if (budget := budget - count) < 0 or escapes == _ESCAPES:
            break
        samples = _run(equation, Y0, time / count, count, oscillates=frequency * time > _FEW_TURNS)
        if not np.isfinite(samples[-1]).all():  # that may be for the length of the step
            runs, best, error, escapes = [], samples[-1], 1.0, escapes + 1
            continue
        runs = [*runs[1 - _ORDER :], (time / count, samples[-1])]
        previous, best = best, _extrapolate(runs, tau)
        if len(runs) > 2:
            # The coarsest run matters as much as the error of the next lower order.
            lower = symmetric_norm(best - _extrapolate(runs[1:], tau))
            change = max(lower, symmetric_norm(best - previous) / _LUCKY_RATIO)
            error = min(1.0, _MARGIN * change / max(symmetric_norm(best), TINY) + _ROUNDINGS * EPS)
        if error <= max(_SMOOTH * accuracy, _ROUNDINGS * EPS * count):
            log.debug("Extrapolated from runs of up to %d steps.", count)
            return best, error, samples
    if not tau:
        return best, error, samples
    samples = _run(equation, Y0, tau, int(steps), oscillates=False)
    return samples[-1], EPS * (_ROUNDINGS + steps), samples


def _is_stiff(equation: SmallRiccati, Y0: np.ndarray, time: float) -> bool:
    """Whether equal steps would be too many for the rate that the feedback adds. A few long ones show that rate."""
    B, small, growth = equation.B, equation.small, 2 * equation.small.eigenvalues.real.max()
    h = min(time / _PILOT_STEPS, _TURN_PER_STEP / growth if growth > 0 else math.inf)
    samples = _run(equation, Y0, h, _PILOT_STEPS, oscillates=False)
    first, *rates = (symmetric_norm(B.T @ Y @ B) if np.isfinite(Y).all() else 0.0 for Y in (Y0, *samples))
    rate = max(rates) / math.sqrt(1 + h * max(rates))  # a long step overrates it
    is_cheap = small.diagonal and not small.has_noise and small.size > _LEAST_SIZE
    return max(first, rate, growth) * time > _STIFF_TURNS * (_CHEAP_STEPS if is_cheap else 1)


def _step_counts(turns: float) -> Iterator[int]:
    """``n, 1.5 n, 2 n, 3 n, 4 n, ...``, from a count that resolves so many `turns`, in radians or e-foldings.

    Longer steps would damp what grows or oscillates in every run, and the runs would agree on a wrong result.
    """
    count = max(_FIRST_STEPS, 2 * math.ceil(turns / _TURN_PER_STEP / 2))
    while True:
        yield from (count, 3 * count // 2)
        count *= 2


def _run(equation: SmallRiccati, Y: np.ndarray, h: float, count: int, *, oscillates: bool) -> list[np.ndarray]:
    """The iterates at the sampled shares of `count` steps of length `h`. They are infinite after an escape."""
    step = _second_order_step(equation.small, h) if oscillates else _euler_step(equation.small, h)
    marks, kept, coupling = [math.ceil(share * count) for share in _SAMPLED], {}, equation.coupling.over_step(h)
    for n in range(1, count + 1):
        F, R = coupling.F(Y), coupling.R(Y)
        # Past the point where that matrix is singular, the cost has escaped to infinity.
        if not (np.isfinite(R).all() and np.sign(np.linalg.eigvalsh(R)).sum() == equation.signs.sum()):
            return [np.full_like(Y, math.inf)] * len(marks)
        Y = symmetrized(step(Y, equation.noise(Y) + equation.Q - F @ np.linalg.solve(R, F.T)))
        if n in marks:
            kept[n] = Y
    return [kept[n] for n in marks]


def _euler_step(small: SmallSystem, h: float) -> _Step:
    """The step of the module's family, for an iterate and all terms but the drift."""
    if h == small.tau:
        return lambda Y, source: small.solve_mass(Y + h * source)
    resolvent = small.drift_resolvent(1 / (h - small.tau))
    return lambda Y, source: resolvent(Y + h * source) / (h - small.tau)


def _second_order_step(small: SmallSystem, h: float) -> _Step:
    """That of another family through the scheme, with Rosenbrock's two stages, which hardly damp an oscillation."""
    A, tau, length = small.A, small.tau, _GAMMA * (h - small.tau)
    resolvent = small.drift_resolvent(1 / length)

    def step(Y: np.ndarray, source: np.ndarray) -> np.ndarray:
        AY = A @ Y
        first = resolvent(AY + AY.T - tau * AY @ A.T + source) / length
        return Y + h * (_GAMMA * first + (1 - _GAMMA) * resolvent(small.mass(first)) / length)

    return step


def _extrapolate(runs: Sequence[tuple[float, np.ndarray]], tau: float) -> np.ndarray:
    """The value at `tau` of the polynomial through the results for each step length."""
    lengths = np.array([h for h, _ in runs])
    weights = [np.prod((tau - np.delete(lengths, j)) / (h - np.delete(lengths, j))) for j, h in enumerate(lengths)]
    return np.tensordot(weights, [Y for _, Y in runs], 1)
