"""Balanced truncation and plug-ins for pyMOR."""

from lowrank_lyap.reduction._balanced import Reduction, balanced_truncation
from lowrank_lyap.reduction._plugin import pymor_solvers

__all__ = ["Reduction", "balanced_truncation", "pymor_solvers"]
