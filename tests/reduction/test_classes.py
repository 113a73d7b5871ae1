"""The models of python-control and SciPy, parametric ones, and their pictures."""

import control
import matplotlib
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from matplotlib.figure import Figure
from pymor.models.iosys import LTIModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from scipy import signal

import fem
import lowrank_lyap as ll
from lowrank_lyap import plots
from tests.oracles import full, random_system
from tests.ordinary import gramian
from tests.responses import arrays, passive, response

A, B, C, D = passive()


@pytest.mark.parametrize("dt", [None, 0, 0.1, True])
@pytest.mark.parametrize("library", ["control", "scipy"])
def test_a_state_space_comes_back_as_one(tmp_path, library, dt):
    F = la.expm(0.1 * A) if dt else A
    if library == "control":
        given = control.ss(F, B, C, D, dt, inputs=["valve", "heater"], outputs=["level", "warmth"])
    else:
        given = signal.StateSpace(F, B, C, D, **({"dt": dt} if dt else {}))
    plain = LTIModel.from_matrices(F, B, C, D, sampling_time=float(dt or 0))
    reduced, expected = (ll.balanced_truncation(model, order=3).model for model in (given, plain))
    assert type(reduced) is type(given) and repr(reduced.dt) == repr(given.dt)
    for name, matrix in zip("ABCD", arrays(expected), strict=False):
        np.testing.assert_allclose(getattr(reduced, name), matrix, atol=1e-12)
    if library == "control":
        assert (reduced.input_labels, reduced.output_labels) == (given.input_labels, given.output_labels)
    ll.write_model(tmp_path / "model.mat", given)
    assert ll.read_model(tmp_path / "model.mat").sampling_time == plain.sampling_time
    np.testing.assert_array_equal(full(ll.System.from_model(given).A), F)


@pytest.mark.parametrize("model", [control.tf([1], [1, 1]), signal.TransferFunction([1], [1, 1])])
def test_a_transfer_function_is_told_how_to_convert(model):
    with pytest.raises(ll.InputError, match="to_ss"):
        ll.balanced_truncation(model, order=1)


def test_a_controller_with_an_integrator():
    given = control.ss(control.tf([1, 2], [1, 0]) * control.tf([1e6], np.poly([-1, -10, -100, -1000])))
    reduction, frequencies = ll.balanced_truncation(given, order=3), np.geomspace(1e-3, 1e4, 50)
    assert abs(given(1j * frequencies) - reduction.model(1j * frequencies)).max() <= reduction.error_bound < 0.05


def test_states_that_are_nearly_dependent():
    T = np.eye(12) + 300 * np.outer(np.cos(np.arange(12)), np.ones(12))
    given = LTIModel.from_matrices(la.solve(T, A @ T), la.solve(T, B), C @ T)
    bounds = [ll.balanced_truncation(model, order=9).error_bound for model in (given, LTIModel.from_matrices(A, B, C))]
    assert bounds[1] <= bounds[0] < 2 * bounds[1]


def test_parameters():
    p, (a, b, c, d) = ProjectionParameterFunctional("p"), map(NumpyMatrixOperator, (A, B, C, D))
    model = LTIModel(a * p, b, c, d * p)
    reduced = ll.balanced_truncation(model, order=3, mu={"p": 2.0}).model
    expected = ll.balanced_truncation(LTIModel.from_matrices(2 * A, B, C, 2 * D), order=3).model
    np.testing.assert_allclose(response(reduced), response(expected), atol=1e-10)
    for mu, message in ((None, "pass mu"), ({"q": 1.0}, "mu does not fit")):
        with pytest.raises(ll.InputError, match=message):
            ll.balanced_truncation(model, order=3, mu=mu)


def test_a_feedthrough_for_to_model():
    np.testing.assert_array_equal(full(ll.System(A).to_model(B, C, D).D), D)
    np.testing.assert_array_equal(full(ll.System(A).to_model(B, C[0], D[0]).D), D[:1])
    with pytest.raises(ll.InputError, match="a row for each output"):
        ll.System(A).to_model(B, C, 1.0)


@pytest.mark.parametrize("rank", [0, 2, 9])
def test_a_gram_matrix_in_place_of_the_inputs(rank):
    system, F = random_system(9), np.random.default_rng(0).standard_normal((9, rank))
    Z = ll.solve_lyapunov(system, ll.Gram(F @ F.T)).Z
    np.testing.assert_allclose(
        Z @ Z.T, gramian(full(system.A), full(system.E), list(map(full, system.noise)), F), atol=1e-8
    )


@pytest.mark.slow
def test_a_large_gram_matrix():
    space = fem.Space(fem.unit_square(90))
    system, W = ll.heat_system(space, 0.05), space.mass(lambda x: 1.0 * (abs(x - 0.5).max(axis=0) < 0.02))
    Z, probe = ll.solve_lyapunov(system, ll.Gram(W), tol=1e-6).Z, np.random.default_rng(0).standard_normal(system.size)
    AZ, EZ = system.A.matrix @ Z, system.E.matrix @ Z
    assert la.norm(AZ @ (EZ.T @ probe) + EZ @ (AZ.T @ probe) + W @ probe) < 1e-5 * la.norm(W @ probe)
    with pytest.raises(ll.ConvergenceError, match="W has a rank above"):
        ll.solve_lyapunov(system, ll.Gram(sp.eye_array(system.size)))


@pytest.mark.parametrize("method", ["standard", "lqg"])
def test_the_bode_plot_of_a_reduction(method):
    model = control.ss(A, B, C, D, name="plant")
    reduction = ll.balanced_truncation(model, order=4, method=method)
    lines = {line.get_label(): line for line in plots.plot_bode(model, reduction, ax=Figure().subplots()).lines}
    assert list(lines) == ["plant", "order 4", "error at order 4", "its bound"]
    frequencies, gains = lines["plant"].get_data()
    np.testing.assert_allclose(gains, np.linalg.norm(model(1j * frequencies), 2, axis=(0, 1)))
    assert reduction.error_bound / 10 < lines["error at order 4"].get_ydata().max() <= lines["its bound"].get_ydata()[0]


def test_the_bode_plot_of_one_input_and_output_has_a_phase():
    matplotlib.use("agg")
    _, phase = plots.plot_bode(signal.StateSpace([[0.5]], [[1]], [[1]], [[0]], dt=0.1)).figure.axes
    frequencies, degrees = phase.lines[0].get_data()
    assert frequencies[-1] == pytest.approx(10 * np.pi)
    np.testing.assert_allclose(degrees[:-1], -np.degrees(np.angle(np.exp(0.1j * frequencies[:-1]) - 0.5)))
