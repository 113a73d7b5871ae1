"""Refusing a system that has no Gramian."""

import dataclasses
from contextlib import suppress

import numpy as np

from lowrank_lyap.errors import ConvergenceError, UnstableSystemError
from lowrank_lyap.model import Dynamics
from lowrank_lyap.pencil import Pencil, is_dissipative, is_negative, least_pole, sign_hint
from lowrank_lyap.projection import Rate, Spectrum, search_spectrum
from lowrank_lyap.scaling import for_spectrum
from lowrank_lyap.support import log

_CLEAR = 0.1  # a rough rate has the right sign if it is this large beside the rate without noise
_CLEAR_BOUND = 0.01  # and a lower bound, which is known to 1%
_FINE_TOL = 1e-6  # of a rate near 0
_CHECKED_TOL = 1e-2  # of a rough rate that must be held against its condition


def require_stable(system: Dynamics, eigenvalues: np.ndarray | None = None) -> None:
    """Raise unless the system is mean-square stable. `eigenvalues` are those of its pencil, if known."""
    if "stable" in system.proved:
        return
    if len(system.noise) or not _is_plainly_stable(system.pencil, eigenvalues):
        spectrum = search_spectrum(for_spectrum(system))
        if (rate := decisive_rate(spectrum)) is None:
            return  # a semidefinite solution with a small residual is still right
        log.info("The mean square has the rate %.3g.", rate.value)
        if not is_negative(rate.value, spectrum.system.pencil):
            raise _unstable(rate, spectrum.system.pencil)
    system.proved.add("stable")


def _is_plainly_stable(pencil: Pencil, eigenvalues: np.ndarray | None) -> bool:
    """Rounding moves eigenvalues that are ill-conditioned in these units to the right, so False proves nothing."""
    if eigenvalues is None:
        return is_dissipative(pencil)
    return is_negative(2 * float(eigenvalues.real.max()), pencil)


def decisive_rate(spectrum: Spectrum) -> Rate | None:
    """The growth rate, as accurate as its sign needs. None if it does not settle, and does not seem positive."""
    system, rate = spectrum.system, spectrum.estimate_rate()
    if not (rate.settled or rate.value > 0):
        return None
    # Convection makes a rough rate too high.
    suspect = rate.drift < 0 < rate.value and not system.pencil.symmetric
    if suspect and not system.noise.rough:
        with suppress(ConvergenceError):
            least, excess = spectrum.bracket(rate)
            if least > _CLEAR_BOUND * abs(rate.drift):
                return dataclasses.replace(rate, value=float(np.clip(rate.value, least, least + excess)))
    if abs(rate.value) < _CLEAR * abs(rate.drift):
        rate = spectrum.estimate_rate(_FINE_TOL)
    elif suspect or not rate.settled:
        rate = spectrum.estimate_rate(_CHECKED_TOL)
    if not rate.settled and rate.value > _CLEAR * abs(rate.drift):
        raise ConvergenceError(
            f"The system seems to be unstable, with a mean-square rate near {rate.value:.2g}, but that rate is too "
            "ill-conditioned to be sure, as under strong convection. If it is stable, its solution is too large for "
            "double precision. A finite horizon needs no stability: see solve_differential."
        )
    return rate if rate.settled else None


def _unstable(rate: Rate, pencil: Pencil) -> UnstableSystemError:
    if is_negative(rate.drift, pencil):
        cause = f"Without noise the rate is {rate.drift:.4g}: stability(system).critical_scale tells how much it bears."
    elif rate.drift < least_pole(pencil):
        cause = "An eigenvalue is 0 or imaginary up to rounding, as when no boundary is held fixed."
    else:
        cause = sign_hint(pencil)
    verb = "grows at" if rate.value > 0 else "has"
    return UnstableSystemError(
        f"The system is not stable: its mean square {verb} the rate {rate.value:.4g}, so the equation has no "
        f"semidefinite solution. {cause} A finite horizon needs no stability: see solve_differential.",
        rate.value,
    )
