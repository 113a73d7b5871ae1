"""Balanced units. Every solver works in them, and none rescales anything itself."""

from lowrank_lyap.scaling._choose import (
    for_factor,
    for_gramians,
    for_sizes,
    for_spectrum,
    for_steps,
    has_free_sizes,
    scale,
)
from lowrank_lyap.scaling._scaled import Scaled
from lowrank_lyap.scaling._sizes import ASIDE

__all__ = [
    "ASIDE",
    "Scaled",
    "for_factor",
    "for_gramians",
    "for_sizes",
    "for_spectrum",
    "for_steps",
    "has_free_sizes",
    "scale",
]
