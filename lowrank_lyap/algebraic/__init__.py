"""Lyapunov, Stein and Sylvester equations."""

from lowrank_lyap.algebraic._accuracy import DEFAULT_LIMIT, solve_for_user, solve_to
from lowrank_lyap.algebraic._adi import AdiIteration, run_adi
from lowrank_lyap.algebraic._balanced import Balanced, BalancedEquation
from lowrank_lyap.algebraic._cayley import in_continuous_time
from lowrank_lyap.algebraic._defect import View, linear_defect
from lowrank_lyap.algebraic._galerkin import weighted_factors
from lowrank_lyap.algebraic._progress import Progress, has_stalled
from lowrank_lyap.algebraic._residual import (
    Factors,
    Residual,
    Side,
    cut_factor,
    dense_residual,
    fewest,
    settled_norm,
    source_norm,
)
from lowrank_lyap.algebraic._solve import as_side, solve_lyapunov, solve_stein, solve_sylvester
from lowrank_lyap.algebraic._stable import require_stable

__all__ = [
    "DEFAULT_LIMIT",
    "AdiIteration",
    "Balanced",
    "BalancedEquation",
    "Factors",
    "Progress",
    "Residual",
    "Side",
    "View",
    "as_side",
    "cut_factor",
    "dense_residual",
    "fewest",
    "has_stalled",
    "in_continuous_time",
    "linear_defect",
    "require_stable",
    "run_adi",
    "settled_norm",
    "solve_for_user",
    "solve_lyapunov",
    "solve_stein",
    "solve_sylvester",
    "solve_to",
    "source_norm",
    "weighted_factors",
]
