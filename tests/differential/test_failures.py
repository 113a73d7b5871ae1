import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import fem
import lowrank_lyap as ll
from tests.oracles import distance, full, iterate, square_problem

METHODS = ["dense", "factored", "projected", "auto"]


@pytest.mark.parametrize("method", METHODS)
def test_a_solution_that_is_not_of_low_rank(method):
    _, system, _ = square_problem(20)
    with pytest.raises(ll.ConvergenceError, match=r"not of low rank.*max_rank.*functional.*dense") as caught:
        ll.solve_differential(system, running=ll.IDENTITY, T=1, steps=10, max_rank=15, method=method)
    best = caught.value.solution
    assert best.rank == 15
    assert 1e-6 < distance(best, iterate(system, 1, 10, full(system.E)), system) <= 2 * best.error_estimate


def test_auto_solves_a_small_problem_of_full_rank():
    _, system, _ = square_problem(16)
    solution = ll.solve_differential(system, running=ll.IDENTITY, T=1, steps=10)
    assert solution.rank == system.size
    assert distance(solution, iterate(system, 1, 10, full(system.E)), system) <= 1e-6


def test_auto_picks_by_size():
    _, system, C = square_problem(4)
    assert ll.solve_differential(system, running=C, T=1, steps=5).method == "dense"
    assert ll.solve_differential(system, running=C, T=1, steps=10**6).method == "projected"
    _, system, C = square_problem(40)
    assert ll.solve_differential(system, running=C, T=1, steps=50).method == "projected"


def test_dense_refuses_what_memory_cannot_hold():
    system = ll.System(-sp.eye_array(10**6))
    with pytest.raises(ll.InputError, match=r"80,000\.0 GB.*projected"):
        ll.solve_differential(system, running=np.ones(10**6), T=1, steps=10, method="dense")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("convection", [0.0, 1.0])
def test_a_stiffness_matrix_as_A(method, convection):
    space = fem.Space(fem.unit_square(16))
    system = ll.System(space.stiffness() + convection * space.convection([1, 0]), space.mass())
    with pytest.raises(ll.UnstableSystemError, match="pass -A"):
        ll.solve_differential(system, running=space.load(1.0), T=1, steps=100, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_overflow_raises(method):
    system = ll.System(-np.eye(3), noise=[100 * np.eye(3)])
    with pytest.raises(ll.UnstableSystemError, match="overflows"):
        ll.solve_differential(system, terminal=np.ones(3), T=1, steps=1000, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_a_tolerance_below_rounding(method):
    _, system, C = square_problem(6)
    with pytest.raises(ll.ConvergenceError, match="Rounding"):
        ll.solve_differential(system, running=C, T=1, steps=10, tol=1e-17, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_a_faint_slow_mode_that_outlasts_the_rest(method):
    system = ll.heat_system(fem.Space(fem.interval(120)), 0.1)
    E = full(system.E)
    modes = la.eigh(-full(system.A), E)[1]
    C = np.array([E @ modes[:, 3], 1e-5 * E @ modes[:, 0]])
    solution = ll.solve_differential(system, terminal=C, T=1, steps=100, tol=1e-4, method=method)
    assert distance(solution, iterate(system, 1, 100, G=C.T @ C), system) <= 1e-4


def test_noise_that_no_test_vector_sees():
    """Each N maps the basis to its orthogonal complement."""
    system = ll.System(-sp.eye_array(400), noise=[sp.eye_array(400, k=20)])
    C = np.eye(400)[:1]
    solution = ll.solve_differential(system, running=C, T=2, steps=100, method="projected")
    assert distance(solution, iterate(system, 2, 100, C.T @ C), system) <= 1e-6
