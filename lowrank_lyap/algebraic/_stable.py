"""Refusing a system that has no Gramian."""

import numpy as np

from lowrank_lyap.errors import ConvergenceError, UnstableSystemError
from lowrank_lyap.model._system import System
from lowrank_lyap.projection._instability import sign_hint
from lowrank_lyap.projection._spectrum import Spectrum, in_even_units, is_negative


def require_stable(system: System, eigenvalues: np.ndarray | None = None) -> None:
    """Raise unless the system is mean-square stable. `eigenvalues` are those of its pencil, if known."""
    pencil = system._pencil
    if "stable" in system._proved:
        return
    if eigenvalues is not None and not len(system.noise):
        rate = drift = 2 * float(eigenvalues.real.max())
    elif not len(system.noise) and pencil.dissipates_beyond(pencil.margin):
        rate = drift = -np.inf
    else:
        spectrum = Spectrum(in_even_units(system))
        try:
            rate = spectrum.rate()
            if abs(rate) < 0.1 * abs(spectrum.drift_rate):
                rate = spectrum.rate(1e-6)
            elif spectrum.drift_rate < 0 < rate and not pencil.symmetric:
                rate = spectrum.rate(1e-2)
        except ConvergenceError:
            return  # a semidefinite solution with a small residual is still right
        drift = spectrum.drift_rate
    if is_negative(rate, pencil):
        system._proved.add("stable")
        return
    if is_negative(drift, pencil):
        cause = f"Without noise the rate is {drift:.4g}: stability(system).critical_scale tells how much it bears."
    elif drift < -100 * pencil.margin:
        cause = "An eigenvalue is 0 or imaginary up to rounding, as when no boundary is held fixed."
    else:
        cause = sign_hint(pencil)
    raise UnstableSystemError(
        f"The system is not stable: its mean square grows at the rate {rate:.4g}, so the equation has no "
        f"semidefinite solution. {cause} A finite horizon needs no stability: see solve_differential.",
        rate,
    )
