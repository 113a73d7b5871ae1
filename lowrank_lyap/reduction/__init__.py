"""Balanced truncation and plug-ins for pyMOR."""

from lowrank_lyap.reduction._balanced import balanced_truncation
from lowrank_lyap.reduction._plugin import pymor_solvers
from lowrank_lyap.reduction._response import Response, frequencies_for
from lowrank_lyap.reduction._result import Reduction, full_model

__all__ = ["Reduction", "Response", "balanced_truncation", "frequencies_for", "full_model", "pymor_solvers"]
