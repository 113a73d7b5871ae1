"""Gramians for model reduction, as accurate as the model allows."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from lowrank_lyap.algebraic._cayley import continuous_twin
from lowrank_lyap.algebraic._residual import Factors, Side
from lowrank_lyap.algebraic._solve import require_tolerance
from lowrank_lyap.algebraic._stationary import solve_stationary
from lowrank_lyap.model._system import System

_ACCEPTED = 1e-7


def gramian(sides: Sequence[Side], aim: float = 1e-12) -> Factors:
    """Solve to the residual `aim`. Rounding may stop short of that, but not above 1e-7."""
    result = solve_stationary(sides, aim)
    require_tolerance(result, max(aim, _ACCEPTED))
    return result


@contextmanager
def in_continuous_time(system: System, discrete: bool) -> Iterator[System]:
    """The system whose Lyapunov equations give the Gramians of this one."""
    with continuous_twin(system) if discrete else nullcontext(system) as twin:
        yield twin
