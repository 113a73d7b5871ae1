"""The projection method: the one loop that every equation runs through.

1. Project the equation on the basis, and solve it there, where it is small and dense.
2. Judge the error, and stop if it is within the tolerance.
3. Add the directions that the residual asks for, and start over.

The `Equation` knows how to do each of these. The loop decides when to give up, and when the whole space is the better
basis. It also keeps the history, the log, the progress bar and the checkpoint.

It ends in one of three ways: the error is within the tolerance; the equation `is_hopeless`; or no basis can go on,
because none `is_promising` and none `can_become_whole`. The caller compares the error with its tolerance to tell.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Generic, TypeVar

from lowrank_lyap.errors import ConvergenceError
from lowrank_lyap.model import Checkpoint
from lowrank_lyap.pencil import RitzBasis
from lowrank_lyap.projection._krylov import KrylovSpace
from lowrank_lyap.support import log, progress, threaded_blas

Result = TypeVar("Result")


class UnfitBasisError(ConvergenceError):
    """The projected equation fails for a reason that the equation itself may not have."""


class Equation(ABC, Generic[Result]):
    """A matrix equation, with a growing basis for each of its sides. `Result` is what one round finds.

    Attributes
    ----------
    krylov_spaces : sequence of KrylovSpace
        One for a symmetric solution, and two for a Sylvester equation.
    tol : float
        The error at which to stop.
    """

    def __init__(self, krylov_spaces: Sequence[KrylovSpace], tol: float) -> None:
        self.krylov_spaces, self.tol = krylov_spaces, tol
        for krylov in krylov_spaces:
            krylov.tol = tol
            krylov.history.clear()  # that of another equation says nothing about this one

    @abstractmethod
    def solve(self, ritz_bases: Sequence[RitzBasis]) -> Result:
        """Solve the equation in these coordinates. May raise `UnfitBasisError`."""

    @abstractmethod
    def judge(self, result: Result) -> float:
        """The relative error of this round's `result`."""

    @abstractmethod
    def enlarge(self, side: int, result: Result) -> None:
        """Add to the basis of this `side` what the residual of `result` asks for."""

    def is_hopeless(self, result: Result) -> bool:
        """Whether more columns cannot help, for a reason that the history of the errors does not show."""
        return False

    def state(self) -> dict[str, Any]:
        """What a checkpoint must hold beside the basis, as JSON can."""
        return {}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Continue from such a `state`."""

    @property
    def history(self) -> list[tuple[int, float]]:
        """The most columns of a side, and the error, after each round."""
        return [max(entries) for entries in zip(*(krylov.history for krylov in self.krylov_spaces), strict=True)]


def project(equation: Equation[Result], checkpoint: Checkpoint | None = None) -> tuple[Result, float]:
    """The result of the last round, and its error, even if that is above the tolerance."""
    krylov_spaces = equation.krylov_spaces
    if checkpoint and checkpoint.state:
        if krylov_spaces[0].restore(checkpoint.state, checkpoint.take_blocks()):
            equation.restore(checkpoint.state)
        log.info("Resuming with %d columns.", len(krylov_spaces[0].basis))
    with progress(krylov_spaces[0].pencil.space, "projected", " rounds") as bar:
        while True:
            if checkpoint and checkpoint.is_due() and not krylov_spaces[0].basis.whole:
                checkpoint.save(krylov_spaces[0].state() | equation.state(), krylov_spaces[0].basis.trial)
            columns = max(len(krylov.basis) for krylov in krylov_spaces)
            try:
                with threaded_blas(columns):
                    result = equation.solve([krylov.basis.ritz() for krylov in krylov_spaces])
                    error = equation.judge(result)
            except UnfitBasisError as failure:
                _turn_to_whole_space(krylov_spaces, failure)
                continue
            for krylov in krylov_spaces:
                krylov.history.append((len(krylov.basis) + krylov.dropped, min(error, 1.0)))
            log.info("Round %d: %d columns, error %.1e.", len(krylov_spaces[0].history), columns, error)
            bar.set_postfix_str(f"{columns} columns, error {error:.0e}", refresh=False)
            bar.update()
            if error <= equation.tol or equation.is_hopeless(result) or not _continue(equation, result):
                return result, error


def _continue(equation: Equation[Result], result: Result) -> bool:
    """Prepare the next round. False if no basis can get any better."""
    improved = False
    for side, krylov in enumerate(equation.krylov_spaces):
        if krylov.is_promising(equation.tol):
            equation.enlarge(side, result)
        elif krylov.can_become_whole:
            krylov.use_whole_space("the solution is not of low rank")
        else:
            continue
        improved = True
    return improved


def _turn_to_whole_space(krylov_spaces: Sequence[KrylovSpace], failure: UnfitBasisError) -> None:
    partial_ones = [krylov for krylov in krylov_spaces if not krylov.basis.whole]
    if not (partial_ones and all(krylov.can_become_whole for krylov in partial_ones)):
        raise failure
    for krylov in partial_ones:
        krylov.use_whole_space("the projected equation fails")
