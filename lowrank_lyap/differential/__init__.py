"""The differential Lyapunov equation."""

from lowrank_lyap.differential._driver import Driver, worst_error
from lowrank_lyap.differential._forced import run_moments
from lowrank_lyap.differential._forcing import Forcing, tabulate
from lowrank_lyap.differential._mean import solve_mean
from lowrank_lyap.differential._problem import Problem, as_steps, as_times
from lowrank_lyap.differential._projected import (
    ProjectedScheme,
    empty_krylov_space,
    needs_seeds,
    require_followed,
    run_scheme,
    seed_basis,
    solve_scheme,
)
from lowrank_lyap.differential._solve import (
    as_problem,
    solve_differential,
)

__all__ = [
    "Driver",
    "Forcing",
    "Problem",
    "ProjectedScheme",
    "as_problem",
    "as_steps",
    "as_times",
    "empty_krylov_space",
    "needs_seeds",
    "require_followed",
    "run_moments",
    "run_scheme",
    "seed_basis",
    "solve_differential",
    "solve_mean",
    "solve_scheme",
    "tabulate",
    "worst_error",
]
