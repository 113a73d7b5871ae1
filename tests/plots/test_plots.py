import numpy as np
import pytest
from matplotlib.figure import Figure

import fem
import lowrank_lyap as ll
from lowrank_lyap import plots
from tests.oracles import square_problem


@pytest.fixture
def ax():
    return Figure().subplots()


def test_curves_show_their_data(ax):
    _, system, C = square_problem(20)
    model = ll.System(system.A, system.E).to_model(C.T, C)
    reduction, solution = ll.balanced_truncation(model, order=3), ll.solve_lyapunov(ll.System.from_model(model), C.T)
    np.testing.assert_array_equal(plots.plot_history(solution, ax).lines[0].get_xydata(), solution.history)
    assert plots.plot_eigenvalues(solution, ax).lines[1].get_ydata()[0] == 1
    np.testing.assert_array_equal(plots.plot_hankel_values(reduction, ax).lines[2].get_ydata(), reduction.hankel_values)


def test_a_field_has_its_boundary_values(ax):
    space = fem.Space(fem.interval(4), degree=2)
    plots.plot_field(space, np.ones(space.size), ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [0, 1, 1, 1, 0])
