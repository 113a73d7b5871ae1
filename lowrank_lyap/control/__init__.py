"""Optimal control: algebraic, discrete and differential Riccati equations."""

from lowrank_lyap.control._cost import as_inputs, weighted_inputs
from lowrank_lyap.control._solve import solve_differential_riccati, solve_discrete_riccati, solve_riccati
from lowrank_lyap.control._stationary import Regulator, balance_regulator

__all__ = [
    "Regulator",
    "as_inputs",
    "balance_regulator",
    "solve_differential_riccati",
    "solve_discrete_riccati",
    "solve_riccati",
    "weighted_inputs",
]
