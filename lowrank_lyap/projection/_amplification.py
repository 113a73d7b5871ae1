"""Modes that grow. However faintly they are excited, they can end up carrying the solution.

Neither the change between two rounds nor a truncation threshold sees such a mode while it is faint, so it has
to be looked for.
"""

from contextlib import suppress

from lowrank_lyap.errors import ConvergenceError
from lowrank_lyap.model import Dynamics
from lowrank_lyap.projection._spectrum import Spectrum, search_spectrum
from lowrank_lyap.support import log

_HARMLESS = 3.0  # the logarithm of a growth that the margins of the error estimates cover
_PESSIMISM = 1.5  # the strength of a noise is that at its strongest point, which no mode reaches
_COLUMNS = 256  # for a search that is only a precaution


def growing_modes(system: Dynamics, T: float, pole: float) -> Spectrum | None:
    """The spectrum, with the fastest growing modes in its basis, unless the growth up to `T` is harmless.

    `pole` is one that the caller factors anyway, of at most ``3 / T``.
    """
    if system.pencil.dissipates_beyond(pole) and system.noise.strength(system.E) * T <= _PESSIMISM * _HARMLESS:
        return None
    spectrum = search_spectrum(system, _COLUMNS)
    with suppress(ConvergenceError):
        if (rate := spectrum.estimate_rate().value) * T > _HARMLESS:
            log.info("The mean square grows at a rate of about %.3g. Following its modes.", rate)
            return spectrum
    return None
