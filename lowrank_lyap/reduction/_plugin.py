"""Our solvers behind pyMOR's own models and reductors."""

from pymor.solvers.matrix_equations.default import MatrixEquationSolvers
from pymor.solvers.matrix_equations.equations import LyapunovEquation
from pymor.solvers.matrix_equations.interface import LyapunovSolverLR
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.algebraic import as_side, in_continuous_time
from lowrank_lyap.model import System, dynamics_of
from lowrank_lyap.reduction._gramians import gramian


class _LowRankLyapunovSolver(LyapunovSolverLR):
    def _solve(self, equation: LyapunovEquation) -> VectorArray:
        system = dynamics_of(System(equation.A, equation.E))
        with in_continuous_time(system.T if equation.trans else system, not equation.cont_time) as continuous:
            return gramian([as_side(continuous, equation.B)]).factors[0]


def pymor_solvers() -> MatrixEquationSolvers:
    """Solvers with which pyMOR's `BTReductor`, `hsv()` and `h2_norm()` run on this package.

    They replace pyMOR's low-rank Lyapunov solver, in continuous and discrete time. They aim at a relative
    residual of 1e-12, and raise `ConvergenceError` above 1e-7.

    Examples
    --------
    >>> model = model.with_(matrix_equation_solvers=pymor_solvers())  # doctest: +SKIP
    """
    return MatrixEquationSolvers(lyapunov_lr=_LowRankLyapunovSolver())
