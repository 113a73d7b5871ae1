"""The bridge from finite element spaces to systems."""

from lowrank_lyap.spde._examples import plate, rod
from lowrank_lyap.spde._heat import heat_system
from lowrank_lyap.spde._noise import ColoredNoise, ModalNoise, WhiteNoise

__all__ = ["ColoredNoise", "ModalNoise", "WhiteNoise", "heat_system", "plate", "rod"]
