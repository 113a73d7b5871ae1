"""The Stein equation as a Lyapunov equation with the same residual.

A1 X A2' - E1 X E2' = a1 X e2' + e1 X a2'    for    a = (A - E) / sqrt(2),  e = (A + E) / sqrt(2)
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from pymor.operators.interface import Operator

from lowrank_lyap.errors import ConvergenceError, InputError, UnstableSystemError
from lowrank_lyap.linalg._assembly import combination
from lowrank_lyap.linalg._threads import serial_blas
from lowrank_lyap.model._system import System
from lowrank_lyap.projection._spectrum import Spectrum
from lowrank_lyap.scaling import for_spectrum


def _mix(system: System, a: float, e: float) -> Operator:
    return combination([system.A, system.E], [a, e])


@contextmanager
def continuous_twin(system: System) -> Iterator[System]:
    """The system ``(a, e)`` of a discrete-time one. An instability inside the block is told in discrete terms."""
    half = math.sqrt(0.5)
    a, e = _mix(system, half, -half), _mix(system, half, half)
    try:
        twin = System(a, e, system.noise)
    except InputError:  # e is singular, so -1 is an eigenvalue
        raise _unstable(system) from None
    try:
        yield twin
    except UnstableSystemError:
        raise _unstable(system) from None


@serial_blas()
def _unstable(system: System) -> UnstableSystemError:
    # A step multiplies the second moment as A would if it were one more noise term.
    stepping = System(_mix(system, 0.0, -0.5), system.E, [system.A, *system.noise])
    try:
        rate = max(0.0, math.log1p(Spectrum(for_spectrum(stepping)).rate(1e-3)))
        growth = f"at the rate {rate:.4g}, a factor of {math.exp(rate):.4g} in each step"
    except ConvergenceError:
        rate, growth = None, "from step to step"
    return UnstableSystemError(
        f"The system is not stable in discrete time: its mean square grows {growth}, so the equation has no "
        "semidefinite solution. All eigenvalues must lie inside the unit circle; for continuous time, use "
        "solve_lyapunov.",
        rate,
    )
