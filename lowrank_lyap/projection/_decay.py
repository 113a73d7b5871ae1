"""Whether all modes of a system decay: yes, no, or unknown. Every solver that depends on it asks here.

A proof by energy comes first, since it costs one factorization. Otherwise a `Spectrum` estimates the growth rate of the
mean square, as finely as its sign needs. What an unknown answer means is the caller's to say:

- A Gramian that converges is right for the modes that its source reaches, so Lyapunov equations and reductions go on,
  unless the system `seems_to_grow`.
- A feedback is returned only if its closed loop was seen to decay, so Riccati equations raise.
- A finite horizon needs no decay. It asks only for modes that grow fast enough to carry its solution in the end.
"""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from lowrank_lyap.errors import ConvergenceError
from lowrank_lyap.model import Dynamics, Verdict
from lowrank_lyap.pencil import is_negative, stability_threshold
from lowrank_lyap.projection._spectrum import Rate, Spectrum, search_spectrum
from lowrank_lyap.scaling import for_spectrum
from lowrank_lyap.support import log

_CLEAR = 0.1  # a rough rate has the right sign if it is this large beside the rate without noise
_CLEAR_BOUND = 0.01  # and a lower bound, which is known to 1%
_FINE_TOL = 1e-6  # of a rate near 0
_CHECKED_TOL = 1e-2  # of a rough rate that must be held against its condition
_PESSIMISM = 1.5  # the strength of a noise is that at its strongest point, which no mode reaches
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


def _search_in_best_units(system: Dynamics) -> Spectrum:
    return search_spectrum(for_spectrum(system))


def check_decay(
    system: Dynamics, limit: float = 0.0, search: Callable[[Dynamics], Spectrum] = _search_in_best_units
) -> Decay:
    """Whether the mean square grows at a rate below the `limit`.

    A caller who wants the modes in the system's own units, or knows where to look, passes its own `search`. Above a
    positive limit, a rough rate will do. A negative one is a margin for rounding, which a proof by energy has itself.
    """
    if system.known.verdict is Verdict.STABLE or (system.known.verdict and limit <= 0):
        return Decay(system.known.verdict)
    if _dissipates(system, limit):
        return Decay(Verdict.STABLE)
    spectrum = search(system)
    rate = spectrum.estimate_rate() if limit > 0 else _rate_with_a_sure_sign(spectrum)
    log.info("The mean square has the rate %.3g, with the error %.0e.", rate.value, rate.error)
    verdict = Verdict.STABLE if is_negative(rate.value - limit, spectrum.system.pencil) else Verdict.UNSTABLE
    return Decay(verdict if rate.settled else Verdict.UNKNOWN, rate, spectrum)


def growing_modes(system: Dynamics, harmless: float) -> Spectrum | None:
    """A spectrum whose basis holds the modes that grow faster than the `harmless` rate; None if none were found.

    However faintly such a mode is excited, it can end up carrying the solution. While it is faint, neither the change
    between two rounds nor a truncation shows it.
    """
    with suppress(ConvergenceError):
        decay = check_decay(system, harmless, lambda system: search_spectrum(system, _PRECAUTION_COLUMNS))
        if decay.rate and decay.rate.value > harmless:
            return decay.spectrum
    return None


def _dissipates(system: Dynamics, limit: float) -> bool:
    """Whether an energy falls; for a positive `limit`, whether it grows by at most a small multiple of that rate.

    Such a limit is a pole that the caller factors anyway.
    """
    if limit <= 0:
        return not len(system.noise) and system.pencil.dissipates_beyond(stability_threshold(system.pencil))
    return system.pencil.dissipates_beyond(limit) and system.noise.strength(system.E) <= _PESSIMISM * limit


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
    if abs(rate.value) < _CLEAR * abs(rate.drift):
        return spectrum.estimate_rate(_FINE_TOL)
    return spectrum.estimate_rate(_CHECKED_TOL) if suspect or not rate.settled else rate
