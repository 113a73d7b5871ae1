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


@pytest.mark.parametrize("mesh", [fem.unit_square(3), fem.unit_cube(2)], ids=["2D", "3D"])
def test_a_field_has_a_colour_scale(ax, mesh):
    space = fem.Space(mesh, dirichlet=None)
    plots.plot_field(space, space.interpolate(lambda x: 290 + 10 * x[0]), ax)
    assert ax.figure.axes[1].get_ylim() == pytest.approx((290, 300))


def test_a_sensor_has_a_band_of_two_standard_deviations(ax):
    times = np.linspace(0, 1, 5)
    moment = ll.second_moment(ll.System([[-1.0]]), [0], T=1, steps=None, forcing=[1], additive=[0.5], times=times)
    plots.plot_sensor(moment, [3.0], ax)
    mean, deviation = -3 * np.expm1(-times), 1.5 * np.sqrt(-np.expm1(-2 * times) / 2)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), mean, atol=1e-6)
    x, y = ax.collections[0].get_paths()[0].vertices.T
    np.testing.assert_allclose(abs(y - np.interp(x, times, mean)), 2 * np.interp(x, times, deviation), atol=1e-6)
    with pytest.raises(ll.InputError, match="times"):
        plots.plot_sensor(moment.at(0.5), [3.0], ax)
