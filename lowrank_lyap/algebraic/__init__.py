"""Lyapunov, Stein and Sylvester equations."""

from lowrank_lyap.algebraic._accuracy import BalancedEquation, require_tolerance
from lowrank_lyap.algebraic._cayley import in_continuous_time
from lowrank_lyap.algebraic._residual import Side, source_norm
from lowrank_lyap.algebraic._solve import as_side, solve_lyapunov, solve_stein, solve_sylvester
from lowrank_lyap.algebraic._stable import require_stable
from lowrank_lyap.algebraic._stationary import solve_stationary

__all__ = [
    "BalancedEquation",
    "Side",
    "as_side",
    "in_continuous_time",
    "require_stable",
    "require_tolerance",
    "solve_lyapunov",
    "solve_stationary",
    "solve_stein",
    "solve_sylvester",
    "source_norm",
]
