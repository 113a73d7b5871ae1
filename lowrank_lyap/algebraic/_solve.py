"""The entry points for the algebraic equations."""

from typing import Any

from lowrank_lyap.algebraic._cayley import continuous_twin
from lowrank_lyap.algebraic._residual import Factors, Side
from lowrank_lyap.algebraic._stationary import is_rounding, solve_stationary
from lowrank_lyap.errors import ConvergenceError, InputError
from lowrank_lyap.linalg._inputs import as_tolerance, as_vectors
from lowrank_lyap.model._observation import factored
from lowrank_lyap.model._solution import Solution, SylvesterSolution
from lowrank_lyap.model._system import System, as_system


def as_side(system: System, B: Any, name: str = "B") -> Side:
    """A system with its checked right-hand side."""
    vectors = as_vectors(B, system.A.source, name)
    return Side(system, vectors if factored(vectors, name) else vectors.empty())


def require_tolerance(result: Factors, tol: float, solution: Any = None) -> None:
    """Raise, with `solution` attached, if the residual is above `tol`."""
    if result.residual <= tol:
        return
    if is_rounding(result):
        cause = "tol is below what rounding allows for matrices of this condition."
    else:
        cause = (
            "The solution is not of low rank at this accuracy, as with strong local noise or light damping, or "
            "the system is barely stable; stability(system) tells."
        )
    raise ConvergenceError(
        f"The {result.method} solver reached a residual of {result.residual:.1e} at rank {len(result.factors[0])}, "
        f"not tol={tol:g}. {cause} Raise tol to {2 * result.residual:.0e} or more.",
        solution,
    )


def _solve_symmetric(side: Side, tol: float, original: System) -> Solution:
    result = solve_stationary([side], tol)
    solution = Solution(
        result.factors[0],
        original.E,
        method=result.method,
        backend="lapack" if result.method == "dense" else side.system._pencil.backend,
        error_estimate=result.residual,
        history=result.history,
    )
    require_tolerance(result, tol, solution)
    return solution


def solve_lyapunov(system: System, B: Any, *, tol: float = 1e-10) -> Solution:
    r"""Solve the algebraic Lyapunov equation, with the noise terms of the system.

    $$A X E^\top + E X A^\top + \sum_k N_k X N_k^\top + B B^\top = 0$$

    The observability Gramian is ``solve_lyapunov(system.T, C.T)``.

    Parameters
    ----------
    system : System
        The matrices $A$, $E$ and $N_k$.
    B : (n, m) matrix
        The inputs, one a column.
    tol : float
        The spectral norm of the residual over that of $B B^\top$. The result has the fewest columns that meet
        it, and its `error_estimate` is its true residual.

    Raises
    ------
    UnstableSystemError
        If the system is not mean-square stable.
    ConvergenceError
        If `tol` is below what rounding allows, or the solution is not of low rank.
    """
    return _solve_symmetric(as_side(as_system(system), B), as_tolerance(tol), system)


def solve_stein(system: System, B: Any, *, tol: float = 1e-10) -> Solution:
    r"""Solve the Stein equation, the Lyapunov equation of discrete time.

    $$A X A^\top - E X E^\top + \sum_k N_k X N_k^\top + B B^\top = 0$$

    The arguments and errors are those of `solve_lyapunov`, with stability in the sense of discrete time.
    """
    side, tol = as_side(as_system(system, continuous=False), B), as_tolerance(tol)
    with continuous_twin(system) as twin:
        return _solve_symmetric(Side(twin, side.B), tol, system)


def solve_sylvester(left: System, right: System, B: Any, C: Any, *, tol: float = 1e-10) -> SylvesterSolution:
    r"""Solve the Sylvester equation of two stable systems, which may both be large.

    $$A_1 X E_2^\top + E_1 X A_2^\top + \sum_k N_{1,k} X N_{2,k}^\top + B C^\top = 0$$

    Parameters
    ----------
    left, right : System
        They have the same number of noise terms.
    B : (n1, m) matrix
    C : (n2, m) matrix
    tol : float
        As in `solve_lyapunov`, relative to $B C^\top$.
    """
    left, right, tol = as_system(left, "left"), as_system(right, "right"), as_tolerance(tol)
    B, C = as_vectors(B, left.A.source, "B"), as_vectors(C, right.A.source, "C")
    if len(B) != len(C):
        raise InputError(f"B has {len(B)} columns and C has {len(C)}, but B C' needs equally many.")
    if len(left.noise) != len(right.noise):
        raise InputError(
            f"left has {len(left.noise)} noise terms and right has {len(right.noise)}, but they enter in pairs. "
            "Give both the same number, with zero matrices where needed."
        )
    result = solve_stationary([as_side(left, B), as_side(right, C, "C")], tol)
    U, V = result.factors
    solution = SylvesterSolution(U, V, method=result.method, error_estimate=result.residual, history=result.history)
    require_tolerance(result, tol, solution)
    return solution
