"""The second moment of the SPDE scheme, with its mean and its variance."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.differential import Forcing, PlainMean, Problem, as_steps, as_times, solve_problem
from lowrank_lyap.errors import ConvergenceError
from lowrank_lyap.linalg import combine, descending_eigh, inner, join
from lowrank_lyap.model import (
    Dynamics,
    Solution,
    Spread,
    System,
    dynamics_of,
    factored,
    finished,
    in_given_unknowns,
    spread_of,
    timeline,
    with_spreads,
)
from lowrank_lyap.scaling import has_free_sizes
from lowrank_lyap.stochastic._sources import Sources
from lowrank_lyap.support import as_tolerance, serial_blas

_PLAIN_STEPS = 100_000  # of one vector, which cost about as much as a second moment
_SMALL_VARIANCE = 0.01  # of the mean square, below which their difference has lost too many digits


def forward_problem(system: Dynamics, x: VectorArray, T: Any, steps: Any, tol: Any, times: Any = None) -> Problem:
    """That of the second moment of the initial value `x`."""
    steps = as_steps(steps)
    return Problem(system, None, factored(system.E.apply(x), "x0"), as_times(times, T, steps), steps, as_tolerance(tol))


@serial_blas()
def second_moment(
    system: System,
    x0: Any,
    *,
    T: float,
    steps: int | None,
    forcing: Any = None,
    additive: Any = None,
    method: str = "auto",
    tol: float = 1e-6,
    times: Any = None,
) -> Solution:
    r"""The second moment $P_N = \mathbb{E}[x_N x_N^\top] = C_N + m_N m_N^\top$ of the semi-implicit Euler-Maruyama scheme.

    $$K m_n = E m_{n-1} + \tau f(t_n), \quad
    K C_n K^\top = E C_{n-1} E^\top + \tau W + \tau \sum_k N_k P_{n-1} N_k^\top$$

    The result's `mean`, `variance` and `diagonal` are the mean, the variance and the mean square of each unknown.
    `T`, `steps`, `method`, `tol` and `times` are as in `solve_differential`. With `forcing` or `additive`, `tol` holds
    for $m$ and for $C$, each relative to its own size.

    Parameters
    ----------
    system : System
        The matrices $A$, $E$ and $N_k$.
    x0 : (n,) array
        The initial value.
    forcing : (n,) array or callable, optional
        The load vector $f$, or a function of time that returns it.
    additive : (n, k) matrix, Gram or IDENTITY, optional
        Noise of covariance $W \, dt$: $B$ for $W = B B^\top$, `Gram(W)`, or white noise, $W = E$.
    """
    dynamics = dynamics_of(system)
    sources = Sources.checked(dynamics, forcing, additive)
    x, direct = sources.start(x0)
    problem = forward_problem(dynamics, x, T, steps, tol, times)
    table = sources.table(problem.T, problem.steps, problem.tol)
    if not sources:
        return _unforced(problem, table, method)
    sources.warn_of_white_part()
    offsets = [sources.direct(sources.load(time)) if time and dynamics.descriptor else direct for time in problem.times]
    parts: list[Solution] = []
    try:
        for solve in _parts(dataclasses.replace(problem, source=sources.covariance, forcing=table), method):
            parts.append(solve())
    except ConvergenceError as failure:
        failure.solution = failure.solution and _assembled(problem, [*parts, failure.solution], offsets)
        raise
    return _assembled(problem, parts, offsets)


def _parts(problem: Problem, method: str) -> list[partial[Solution]]:
    """The solves whose covariances add up. The first gives the mean.

    That of the additive noise goes alone unless it can share a basis and units with another.
    """
    moving, noisy = dataclasses.replace(problem, source=None), len(problem.system.noise)
    is_moving = bool(problem.initial or (problem.forcing and len(problem.forcing.loads)))
    if noisy and is_moving and not (problem.source and has_free_sizes(problem.system)):
        return [partial(solve_problem, problem, method)]
    additive = partial(solve_problem, dataclasses.replace(problem, initial=None, forcing=None), method)
    if not is_moving:
        return [additive]
    first = partial(solve_problem, moving, method) if noisy else partial(_mean, moving, method)
    return [first, additive] if problem.source else [first]


def _mean(problem: Problem, method: str, enough: Sequence[float] = ()) -> Solution:
    """The covariance 0, which knows the mean. It takes plain steps if the `method` does, or if a jump fails.

    The square of the mean may miss its tolerance by errors below those that are `enough` at each time.
    """
    problem = dataclasses.replace(
        problem, system=Dynamics(problem.pencil) if len(problem.system.noise) else problem.system
    )
    if method not in ("dense", "factored") or not problem.steps:
        try:
            return solve_problem(problem, "projected" if method == "auto" else method)
        except ConvergenceError as failure:
            if (
                (best := failure.solution)
                and enough
                and all(map(partial(_is_within, problem, best), problem.times, enough))
            ):
                return best
            if not problem.steps or problem.steps > _PLAIN_STEPS:
                raise
    problem = problem.balanced()
    mean, errors, stops = PlainMean(problem), [], set(problem.stops)
    for n in range(max(stops) + 1):
        if n:
            mean.step()
        if n in stops:
            errors.append(mean.keep())
    name = "dense" if method == "dense" else "factored"
    solution = problem.solution([(problem.pencil.space.empty(), error) for error in errors], name, means=mean.kept)
    if max(errors) > problem.tol and not (
        enough and all(map(partial(_is_within, problem, solution), problem.times, enough))
    ):
        raise ConvergenceError(
            f"The mean has the error {max(errors):.1e}, not tol={problem.tol:g}. Rounding errors allow no better: it "
            "has all but cancelled, or lacks the mode that lasts longest. Raise tol.",
            solution,
        )
    return solution


def _is_within(problem: Problem, solution: Solution, time: float, error: float) -> bool:
    mean = spread_of(solution.at(time)).mean
    product = (problem.scaled.given if problem.scaled else problem.system).pencil.product
    return bool(solution.at(time).error_estimate * mean.norm2(product)[0] <= error)


def _assembled(problem: Problem, parts: Sequence[Solution], offsets: Sequence[VectorArray | None]) -> Solution:
    """The second moment in the given unknowns, from the `parts` of its covariance."""
    system, given, moments, spreads = problem.system, problem.system.given, [], []
    common = {"weight": given.E, "method": parts[-1].method, "backend": parts[-1].backend, "history": parts[-1].history}
    for time, offset in zip(problem.times, offsets, strict=True):
        first, factor = spread_of(parts[0].at(time)), join([part.at(time).factor for part in parts])
        mean = given.states(system.space.zeros(1) if first.mean is None else first.mean)
        mean, factor = (
            mean if offset is None else mean + offset,
            given.states(factor) if len(factor) else given.space.empty(),
        )
        Z = join([mean, factor]) if mean.sup_norm().any() else factor
        Z = combine([Z], descending_eigh(inner([Z], Z, system.pencil.product and given.E))[1])
        moments.append({"factor": Z, "error_estimate": max(part.at(time).error_estimate for part in parts), **common})
        sizes = [part.at(time).eigenvalues.max(initial=0.0) for part in parts] if first.doubt else [0.0]
        doubt = first.doubt * sizes[0] / (max(sizes) or 1.0)
        spreads.append(Spread(mean, factor, doubt if doubt > problem.tol else 0.0))
    return with_spreads(timeline(problem.times, moments), spreads)


def _unforced(problem: Problem, nothing: Forcing, method: str) -> Solution:
    """The second moment itself takes fewer columns than its covariance, which is solved for only if it is small."""
    system, given, centred = problem.system, problem.system.given, dataclasses.replace(problem, forcing=nothing)
    moment = finished(partial(solve_problem, problem, method), partial(in_given_unknowns, system=system))
    parts, zero = [moment.at(time) for time in problem.times], given.space.empty()
    if not problem.initial:
        return with_spreads(moment, [Spread(given.space.zeros(1), zero)] * len(parts))
    try:
        means = _mean(centred, moment.method, [problem.tol * part.eigenvalues.max(initial=0.0) for part in parts])
    except ConvergenceError as failure:
        raise ConvergenceError(f"The mean, which the variance needs, failed. {failure}", moment) from failure
    spreads = [
        Spread(given.states(spread_of(means.at(time)).mean), None if time and len(system.noise) else zero)
        for time in problem.times
    ]
    pairs = zip(spreads, parts, strict=True)
    if any(
        s.factor is None and s.variance(part.factor).max() < _SMALL_VARIANCE * part.diagonal.max() for s, part in pairs
    ):
        try:
            own = _assembled(problem, [solve_problem(centred, method)], [None] * len(parts))
            spreads = [spread_of(own.at(time)) for time in problem.times]
        except ConvergenceError:
            pass  # the difference stays, and warns if it is too rough
    return with_spreads(moment, spreads)
