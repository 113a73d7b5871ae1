"""The differential Lyapunov equation."""

from lowrank_lyap.differential._problem import Problem, as_steps, as_times
from lowrank_lyap.differential._projected import empty_growth, run_scheme, seed_basis
from lowrank_lyap.differential._solve import solve_differential, solve_problem

__all__ = [
    "Problem",
    "as_steps",
    "as_times",
    "empty_growth",
    "run_scheme",
    "seed_basis",
    "solve_differential",
    "solve_problem",
]
