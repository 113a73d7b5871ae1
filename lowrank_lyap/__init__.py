"""Large Lyapunov equations with multiplicative noise, solved in low-rank form.

The names in `__all__` are the public interface, with those of `lowrank_lyap.plots` and `lowrank_lyap.petsc`.
"""

from importlib.metadata import version as _version

from lowrank_lyap import _pymor  # noqa: F401  (it must come before any import of pyMOR)
from lowrank_lyap.algebraic._solve import solve_lyapunov, solve_stein, solve_sylvester
from lowrank_lyap.differential._solve import solve_differential
from lowrank_lyap.errors import ConvergenceError, InputError, MonteCarloWarning, UnstableSystemError
from lowrank_lyap.model._observation import IDENTITY, Gram
from lowrank_lyap.model._solution import Solution, SylvesterSolution, load
from lowrank_lyap.model._system import System
from lowrank_lyap.readers._model import read_model
from lowrank_lyap.readers._write import write_model
from lowrank_lyap.reduction._balanced import Reduction, balanced_truncation
from lowrank_lyap.reduction._plugin import pymor_solvers
from lowrank_lyap.spde._heat import heat_system
from lowrank_lyap.spde._noise import ColoredNoise, ModalNoise, WhiteNoise
from lowrank_lyap.stochastic._moments import functional, second_moment
from lowrank_lyap.stochastic._monte_carlo import Estimate, monte_carlo, monte_carlo_operator
from lowrank_lyap.stochastic._multilevel import Level, multilevel_monte_carlo
from lowrank_lyap.stochastic._paths import sample_paths
from lowrank_lyap.stochastic._stability import Stability, stability

__all__ = [
    "IDENTITY",
    "ColoredNoise",
    "ConvergenceError",
    "Estimate",
    "Gram",
    "InputError",
    "Level",
    "ModalNoise",
    "MonteCarloWarning",
    "Reduction",
    "Solution",
    "Stability",
    "SylvesterSolution",
    "System",
    "UnstableSystemError",
    "WhiteNoise",
    "balanced_truncation",
    "functional",
    "heat_system",
    "load",
    "monte_carlo",
    "monte_carlo_operator",
    "multilevel_monte_carlo",
    "pymor_solvers",
    "read_model",
    "sample_paths",
    "second_moment",
    "solve_differential",
    "solve_lyapunov",
    "solve_stein",
    "solve_sylvester",
    "stability",
    "write_model",
]

__version__ = _version("lowrank-lyap")
