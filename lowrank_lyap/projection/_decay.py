"""Whether the modes of a system decay: yes, no, or unknown. Every solver that depends on it asks here.

There are three ways to tell, and each costs more than the one before: an energy that `dissipates`; a vector that
vanishes in the `sift` of ADI; and a `Spectrum`, which estimates the growth rate of the mean square as finely as its
sign needs. A solver checks what its answer depends on, and searches the spectrum only where something seems to grow.

- A Gramian that converges shows that the modes decay which its source reaches. So Lyapunov equations and reductions go
  on after an unknown answer, unless the system `seems_to_grow`.
- A feedback moves only the modes that its inputs reach. It is returned only if those were seen to decay.
- A finite horizon needs no decay. It asks only for modes that grow fast enough to carry its solution in the end.
"""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from lowrank_lyap.errors import ConvergenceError
from lowrank_lyap.model import Dynamics, Verdict
from lowrank_lyap.pencil import MARGINAL, Pencil, is_negative, least_pole, stability_threshold
from lowrank_lyap.projection._dissipation import dissipates, grows_slowly
from lowrank_lyap.projection._poles import stationary_poles
from lowrank_lyap.projection._sieve import sift
from lowrank_lyap.projection._spectrum import MOST_FINDS, SEARCH_WORK, Rate, Spectrum, confirmed_growth, search_spectrum
from lowrank_lyap.scaling import for_spectrum
from lowrank_lyap.support import Dense, log

_CLEAR = 0.1  # a rough rate has the right sign if it is this large beside the rate without noise
_CLEAR_BOUND = 0.01  # and a lower bound, which is known to 1%
_FINE_TOL = 1e-6  # of a rate near 0
_CHECKED_TOL = 1e-2  # of a rough rate that must be held against its condition
_PRECAUTION_COLUMNS = 256  # of the search before a finite horizon, which must not cost more than the solve


@dataclass(frozen=True)
class Decay:
    """The `verdict` on a system. If it took a search, the `rate` and the `spectrum` hold the modes that last."""

    verdict: Verdict
    rate: Rate | None = None
    spectrum: Spectrum | None = None

    @property
    def seems_to_grow(self) -> bool:
        """Whether the rate is clearly positive, even if it has not settled."""
        return self.rate is not None and self.rate.value > _CLEAR * abs(self.rate.drift)


def marginal_line(pencil: Pencil) -> float:
    """The real part from which a mode may be an integrator that rounding has moved."""
    return MARGINAL * stability_threshold(pencil)


def has_mode_at_zero(pencil: Pencil) -> bool:
    """Whether the first solve of a stationary equation shows a mode at 0 or beyond. No iteration could damp that."""
    poles = stationary_poles(pencil)
    return poles.lowest > least_pole(pencil) or poles.scale < poles.lowest - 2 * marginal_line(pencil)


def _search_in_best_units(system: Dynamics) -> Spectrum:
    return search_spectrum(for_spectrum(system))


def check_decay(
    system: Dynamics, margin: float = 0.0, search: Callable[[Dynamics], Spectrum] = _search_in_best_units
) -> Decay:
    """Whether the mean square decays, and at a rate beyond the `margin` for rounding, which a proof has itself.

    A caller who wants the modes in the system's own units, or knows where to look, passes its own `search`.
    """
    if confirmed := confirmed_growth(system):
        return Decay(Verdict.UNSTABLE, *confirmed)
    if system.known.verdict and not margin:
        return Decay(system.known.verdict)
    if dissipates(system):
        return Decay(Verdict.STABLE)
    spectrum = search(system)
    for _ in range(MOST_FINDS):
        rate, pencil = _rate_with_a_sure_sign(spectrum), spectrum.system.pencil
        log.info("The mean square has the rate %.3g, with the error %.0e.", rate.value, rate.error)
        decays = is_negative(rate.value + margin, pencil)
        if not (decays and spectrum.finds_more(stability_threshold(pencil) - margin / 2)):
            break
    is_sure = rate.settled and (spectrum.is_complete or not decays)
    decay = Decay(Verdict.UNKNOWN if not is_sure else Verdict.STABLE if decays else Verdict.UNSTABLE, rate, spectrum)
    if decays:
        system.known.verdict = decay.verdict
    return decay


def growing_modes(system: Dynamics, harmless: float) -> Spectrum | None:
    """A spectrum whose basis holds the modes that grow faster than the `harmless` rate; None if none were found.

    However faintly such a mode is excited, it can end up carrying the solution. While it is faint, neither the change
    between two rounds nor a truncation shows it.
    """
    if system.known.verdict is Verdict.STABLE or grows_slowly(system, harmless):
        return None
    # Real shifts hardly tell an oscillation that grows from one that decays.
    sifts = system.pencil.takes_complex_shifts and not (len(system.noise) or system.pencil.symmetric)
    sifts &= not Dense.SCHUR.holds(system.space)
    suspects = sift(system.pencil, harmless / 2, SEARCH_WORK).suspects if sifts else ()
    if sifts and not suspects:
        return None
    with suppress(ConvergenceError):
        spectrum = search_spectrum(system, _PRECAUTION_COLUMNS)
        spectrum.krylov.add_modes_near([] if spectrum.is_complete else suspects)
        if spectrum.estimate_rate().value > harmless:
            return spectrum
    return None


def _rate_with_a_sure_sign(spectrum: Spectrum) -> Rate:
    """The growth rate, as accurate as its sign needs. It has not `settled` if that could not be reached."""
    system, rate = spectrum.system, spectrum.estimate_rate()
    if not (rate.settled or rate.value > 0):
        return rate
    # Convection makes a rough rate too high.
    suspect = rate.drift < 0 < rate.value and not system.pencil.symmetric
    if suspect and not system.noise.is_white:
        with suppress(ConvergenceError):
            least, excess = spectrum.bracket(rate)
            if least > _CLEAR_BOUND * abs(rate.drift):
                return dataclasses.replace(rate, value=float(np.clip(rate.value, least, least + excess)), settled=True)
    # The rate of a symmetric system is well conditioned, so its estimate of the error can be taken at its word.
    clear = _CLEAR * (min(1.0, rate.error / _CHECKED_TOL + _CLEAR_BOUND) if rate.answer.small.self_adjoint else 1.0)
    if abs(rate.value) < clear * abs(rate.drift):
        return spectrum.estimate_rate(_FINE_TOL)
    return spectrum.estimate_rate(_CHECKED_TOL) if suspect or not rate.settled else rate
