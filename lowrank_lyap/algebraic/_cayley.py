"""The Stein equation as a Lyapunov equation with the same residual, by a Cayley transform.

A1 X A2' - E1 X E2' = a1 X e2' + e1 X a2'    for    a = (A - E) / sqrt(2),  e = (A + E) / sqrt(2)
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from lowrank_lyap.errors import ConvergenceError, InputError, UnstableSystemError
from lowrank_lyap.model import Dynamics
from lowrank_lyap.projection import SampledSpectrum, cayley
from lowrank_lyap.scaling import for_spectrum
from lowrank_lyap.support import serial_blas

_RATE_TOL = 1e-5  # of a rate that only goes into a message, with four digits


@contextmanager
def in_continuous_time(system: Dynamics, discrete: bool = True) -> Iterator[Dynamics]:
    """The system whose Lyapunov equations give the Gramians of this one: ``(a, e)`` if its time is `discrete`.

    An instability inside the block is then told in discrete terms.
    """
    if not discrete:
        yield system
        return
    try:
        continuous = cayley(system)
    except InputError:  # e is singular, so -1 is an eigenvalue
        raise _unstable(system) from None
    try:
        yield continuous
    except UnstableSystemError:
        raise _unstable(system) from None


@serial_blas()
def _unstable(system: Dynamics) -> UnstableSystemError:
    try:
        rate = math.log(max(1.0, SampledSpectrum(for_spectrum(system), _RATE_TOL).growth()))
        growth = f"at the rate {rate:.4g}, a factor of {math.exp(rate):.4g} in each step"
    except ConvergenceError:
        rate, growth = None, "from step to step"
    return UnstableSystemError(
        f"The system is not stable in discrete time: its mean square grows {growth}, so the equation has no "
        "semidefinite solution. All eigenvalues must lie inside the unit circle; for continuous time, use "
        "solve_lyapunov.",
        rate,
    )
