"""Refusing a system that has no Gramian."""

from contextlib import suppress

import numpy as np

from lowrank_lyap.errors import ConvergenceError, UnstableSystemError
from lowrank_lyap.model._system import System
from lowrank_lyap.projection._instability import sign_hint
from lowrank_lyap.projection._spectrum import Spectrum, is_negative
from lowrank_lyap.scaling import for_spectrum

_CLEAR = 0.1  # a rough rate has the right sign if it is this large beside the rate without noise


def _is_plainly_stable(system: System, eigenvalues: np.ndarray | None) -> bool:
    """Rounding moves eigenvalues that are ill-conditioned in these units to the right, so False proves nothing."""
    pencil = system._pencil
    if eigenvalues is None:
        return pencil.dissipates_beyond(pencil.margin)
    return is_negative(2 * float(eigenvalues.real.max()), pencil)


def _decisive_rate(spectrum: Spectrum) -> float:
    """The growth rate, as accurate as its sign needs."""
    try:
        rate, settled = spectrum.rate(), True
    except ConvergenceError:
        if not spectrum.latest_rate > 0:
            raise
        rate, settled = spectrum.latest_rate, False
    clear = _CLEAR * abs(spectrum.drift_rate)
    # Convection makes a rough rate too high.
    doubtful = spectrum.drift_rate < 0 < rate and not spectrum.pencil.symmetric
    if doubtful and not spectrum.system.noise.rough:
        with suppress(ConvergenceError):
            least, excess = spectrum.bracket()
            if least > _CLEAR * clear:
                return float(np.clip(rate, least, least + excess))
    if abs(rate) < clear:
        return spectrum.rate(1e-6)
    return spectrum.rate(1e-2) if doubtful or not settled else rate


def require_stable(system: System, eigenvalues: np.ndarray | None = None) -> None:
    """Raise unless the system is mean-square stable. `eigenvalues` are those of its pencil, if known."""
    if "stable" in system._proved:
        return
    if not len(system.noise) and _is_plainly_stable(system, eigenvalues):
        system._proved.add("stable")
        return
    spectrum = Spectrum(for_spectrum(system))
    try:
        rate = _decisive_rate(spectrum)
    except ConvergenceError as failure:
        if spectrum.latest_rate > _CLEAR * abs(spectrum.drift_rate):
            raise ConvergenceError(
                f"The system seems to be unstable, with a mean-square rate near {spectrum.latest_rate:.2g}, but that "
                "rate is too ill-conditioned to be sure, as under strong convection. If it is stable, its solution "
                "is too large for double precision. A finite horizon needs no stability: see solve_differential."
            ) from failure
        return  # a semidefinite solution with a small residual is still right
    pencil, drift = spectrum.pencil, spectrum.drift_rate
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
