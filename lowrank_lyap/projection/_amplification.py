"""Modes that grow. However faintly they are excited, they can end up carrying the solution.

Neither the change between two rounds nor a truncation threshold sees such a mode while it is faint, so it has
to be looked for.
"""

from contextlib import suppress

import numpy as np

from lowrank_lyap.errors import ConvergenceError
from lowrank_lyap.model._system import System
from lowrank_lyap.projection._spectrum import Spectrum

_HARMLESS = 3.0  # the logarithm of a growth that the margins of the error estimates cover


def growing_modes(system: System, T: float, pole: float) -> Spectrum | None:
    """The spectrum, with the fastest growing modes in its basis, unless the growth up to `T` is harmless.

    `pole` is one that the caller factors anyway, of at most ``3 / T``.
    """
    pencil = system._pencil
    if pencil.has_entries and pencil.dissipates_beyond(pole) and system.noise.strength(pencil.E) * T <= 1.5 * _HARMLESS:
        return None
    spectrum = Spectrum(system, limit=256)
    with suppress(ConvergenceError):
        spectrum.rate()
    return spectrum if np.nan_to_num(spectrum.latest_rate) * T > _HARMLESS else None
