"""Growing a basis until the answer on it settles, and estimating the error from how it settles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lowrank_lyap.errors import ConvergenceError, UnstableSystemError
from lowrank_lyap.linalg._basis import Frame
from lowrank_lyap.linalg._compress import symmetric_norm
from lowrank_lyap.linalg._ranks import progress
from lowrank_lyap.linalg._threads import threaded_blas
from lowrank_lyap.model._checkpoint import Checkpoint
from lowrank_lyap.model._noise import Noise
from lowrank_lyap.model._observation import Square
from lowrank_lyap.projection._growth import Growth, Sources
from lowrank_lyap.projection._small import SmallSystem

_FINEST = 1e-13  # no small equation is solved better than this


@dataclass
class Answer:
    """The outcome of one round.

    Attributes
    ----------
    values
        What has to settle: numbers, or symmetric matrices in the coordinates of the basis.
    accuracy
        Their relative error as solutions of the small equation.
    load, sources
        The iterate and the sources whose residual enlarges the basis.
    hopeless
        Whether the caller sees that more columns cannot help.
    scale
        The size against which smaller values are measured.
    magnification
        The factor by which an error of the values can be larger in the user's norm.
    """

    frame: Frame
    values: Sequence[Any]
    accuracy: float
    load: np.ndarray
    sources: Sources = field(default_factory=list)
    hopeless: bool = False
    scale: float = 0.0
    magnification: float = 1.0


def settle(
    growth: Growth,
    noise: Noise,
    solve: Callable[[SmallSystem, float], Answer],
    tol: float,
    *,
    explore: Sequence[Square | None] = (),
    checkpoint: Checkpoint | None = None,
) -> tuple[Answer, float]:
    """The answer of ``solve(small, accuracy)`` on a large enough basis, and its error, even above `tol`.

    No residual points to the slow modes that a source of full rank excites, so each round also looks for
    those of the sources in `explore`; None stands for all modes.
    """
    previous, changes = _resume(growth, checkpoint)
    aim = tol
    with progress(growth.pencil.space, "projected", " rounds") as bar:
        while True:
            if checkpoint and checkpoint.is_due() and not growth.basis.whole:
                _save(growth, checkpoint, previous, changes)
            # Solving a small equation far better than its basis allows would be wasted.
            expected = 0.0 if growth.basis.whole else 0.01 * min([0.1, *changes])
            with threaded_blas(len(growth.basis)):
                small = SmallSystem(Frame(growth.basis), noise, growth.tau, aim)
                if small.frame.contamination > 0.1 * tol * growth.scale:
                    _leave_penalty(growth)
                    continue
                try:
                    answer = solve(small, 0.03 * max(aim, expected))
                except UnstableSystemError as failure:
                    _escape(growth, failure)
                    continue
                if previous:
                    changes.append(_change(previous, answer) if not growth.basis.whole else 0.0)
            error = answer.accuracy + (0.0 if growth.basis.whole else _remaining(changes, answer.values, noise.rough))
            error *= answer.magnification
            aimed, aim = aim, max(tol / answer.magnification, min(tol, _FINEST))
            if growth.basis.whole and error > tol and aim < aimed / 2:
                continue
            growth.history.append((small.size, min(error, 1.0)))
            bar.set_postfix_str(f"{small.size} columns, error {error:.0e}", refresh=False)
            bar.update()
            if error <= tol or answer.hopeless or not growth.can_continue(tol):
                return answer, error
            previous = answer.values
            if not growth.basis.whole:
                _enlarge(growth, small, answer, explore, rough=noise.rough)


def _enlarge(
    growth: Growth, small: SmallSystem, answer: Answer, explore: Sequence[Square | None], *, rough: bool
) -> None:
    if rough:  # such noise needs all slow modes, and a residual tells only what a sensor adds to them
        growth.explore(max(growth.block, small.size // 2), sweeps=7)
        if any(source.factor for source, _ in answer.sources):
            growth.enlarge(small, answer.load, answer.sources)
        return
    growth.enlarge(small, answer.load, answer.sources)
    for source in explore:
        growth.explore(growth.block // 4, source, sweeps=3)


def _escape(growth: Growth, failure: UnstableSystemError) -> None:
    """Turn to the whole space if the growth may be an artefact: Ritz values can stray right of the spectrum."""
    pencil = growth.pencil
    if growth.basis.whole or pencil.symmetric or (pencil.coercive and pencil.mean_eigenvalue > 0):
        raise failure
    if not growth.whole_fits:
        raise ConvergenceError(
            "The projected equation overflows. Either the system is unstable, or it is stable without being "
            "dissipative, like a mechanical system in first-order form. Use method='factored', or give E the "
            "matrix of the energy."
        ) from failure
    growth.use_whole_space()


def _leave_penalty(growth: Growth) -> None:
    if not growth.whole_fits:
        raise ConvergenceError(
            "The initial value, or the solution at time 0, is not 0 where a penalty on the diagonal of A holds the "
            "state, and rounding errors spoil the projection. Set it to 0 there, or use method='factored'."
        )
    growth.use_whole_space()


def _change(previous: Sequence[Any], answer: Answer) -> float:
    largest = 0.0
    for old, new in zip(previous, answer.values, strict=True):
        old, new = np.atleast_2d(old, new)
        if difference := symmetric_norm(new - np.pad(old, (0, len(new) - len(old)))):
            largest = max(largest, difference / max(symmetric_norm(new), answer.scale, difference))
    return largest


def _remaining(changes: list[float], values: Sequence[Any], regular: bool) -> float:
    """The error that is left after these changes: the rest of their geometric series, with a margin.

    A basis of slow modes converges by a `regular` power law, and needs less of a margin.
    """
    if len(changes) < 2:
        return 1.0
    last, before = changes[-1], changes[-2]
    if np.ndim(values[0]) == 0:  # a number can pass its limit, and then stands still by chance
        last = max(last, before / 8)
    if last < 1e-13:
        return last
    ratio = min(last / before, 0.8) if before else 0.8
    return last * max(0.5, (1.5 if regular else 3) * ratio / (1 - ratio))


def _save(growth: Growth, checkpoint: Checkpoint, previous: Sequence[Any], changes: list[float]) -> None:
    state = {"previous": [np.asarray(Y).tolist() for Y in previous], "changes": changes, "history": growth.history}
    checkpoint.save(state | {"poles": sorted(growth.poles), "rounds": growth.basis.rounds}, growth.basis.trial)


def _resume(growth: Growth, checkpoint: Checkpoint | None) -> tuple[Sequence[Any], list[float]]:
    if not (checkpoint and checkpoint.state):
        return (), []
    for block in checkpoint.take_blocks():
        growth.basis.append(block)
    growth.poles, growth.basis.rounds = set(checkpoint.state["poles"]), checkpoint.state["rounds"]
    growth.history = [(size, error) for size, error in checkpoint.state["history"]]
    return [np.array(Y) for Y in checkpoint.state["previous"]], checkpoint.state["changes"]
