"""Models in the units in which engineers write them, against closed forms."""

import control
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from pymor.models.iosys import LTIModel
from scipy import signal

import lowrank_lyap as ll


def butterworth(order, hertz):
    gain, denominator = signal.butter(order, 2 * np.pi * hertz, analog=True)
    return la.companion(denominator), np.eye(order, 1), gain * np.eye(1, order, order - 1)


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("hertz", [1e-4, 1e3, 1e6])
@pytest.mark.parametrize("order", [3, 8])
def test_a_filter_in_companion_form(order, hertz, storage):
    (A, B, C), cutoff, angle = butterworth(order, hertz), 2 * np.pi * hertz, np.pi / (2 * order)
    system, square = ll.System(storage(A)), cutoff / (2 * order * np.sin(angle))
    assert np.sum((C @ ll.solve_lyapunov(system, B).Z) ** 2) == pytest.approx(square, rel=1e-7)
    assert np.sum((B.T @ ll.solve_lyapunov(system.T, C.T).Z) ** 2) == pytest.approx(square, rel=1e-7)
    assert ll.functional(system, B, T=200 / cutoff, steps=None, running=C) == pytest.approx(square, rel=1e-5)
    for side in (system, system.T):
        assert ll.stability(side).rate == pytest.approx(-2 * cutoff * np.sin(angle), rel=1e-6)


@pytest.mark.parametrize("hertz", [1e-3, 300, 1e7])
def test_hankel_values_do_not_depend_on_the_cutoff(hertz):
    A, B, C = butterworth(4, 0.5 / np.pi)
    P, Q = la.solve_continuous_lyapunov(A, -B @ B.T), la.solve_continuous_lyapunov(A.T, -C.T @ C)
    expected = np.sort(la.eigvals(P @ Q).real)[::-1] ** 0.5
    model = LTIModel.from_matrices(*butterworth(4, hertz))
    np.testing.assert_allclose(model.with_(matrix_equation_solvers=ll.pymor_solvers()).hsv(), expected, rtol=1e-7)
    np.testing.assert_allclose(ll.balanced_truncation(model, order=2).hankel_values, expected, rtol=1e-7)


@pytest.mark.parametrize("with_mass", [False, True])
def test_a_resonator_in_si_units(with_mass):
    m, c, k = 2e-12, 3e-10, 40.0
    A, E, B = np.array([[0, 1], [-k, -c]]), np.diag([1, m]), np.array([0, 1.0])
    system, B = (ll.System(A, E), B) if with_mass else (ll.System(np.diag([1, 1 / m]) @ A), B / m)
    np.testing.assert_allclose(ll.solve_lyapunov(system, B).diagonal, [1 / (2 * c * k), 1 / (2 * c * m)], rtol=1e-6)


@pytest.mark.parametrize("gain", [1e-6, 1e7])
def test_a_cascade(gain):
    rates, first = np.array([3.0, 1.0, 4.0, 1.0, 5.0]), np.eye(5)[0]
    X = la.solve_continuous_lyapunov(np.eye(5, k=-1) - np.diag(rates), -np.outer(first, first))
    system = ll.System(gain * np.eye(5, k=-1) - np.diag(rates))
    np.testing.assert_allclose(ll.solve_lyapunov(system, first).diagonal, X.diagonal() * gain ** (2 * np.arange(5)))
    assert ll.stability(system).rate == pytest.approx(-2, rel=1e-6)


def test_a_faint_coupling_is_not_taken_for_rounding():
    Z = ll.solve_lyapunov(ll.System([[-1, 0], [1e-17, -1]]), [1, 0]).Z
    np.testing.assert_allclose(Z @ Z.T, [[1 / 2, 1e-17 / 4], [1e-17 / 4, 1e-34 / 4]])


def test_a_pole_of_sixth_order_gives_its_rate():
    assert ll.stability(ll.System(la.companion(np.poly([-1.0] * 6)))).rate == pytest.approx(-2, rel=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_the_default_tolerance_yields_to_rounding(seed):
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(seed)  # noqa: NPY002
    model = control.rss(50)
    np.random.set_state(state)  # noqa: NPY002
    solution = ll.solve_lyapunov(ll.System(model.A), model.B)
    X = la.solve_continuous_lyapunov(model.A, -model.B @ model.B.T)
    assert la.norm(solution.Z @ solution.Z.T - X) < 1e-5 * la.norm(X)
    assert solution.error_estimate <= 1e-6
    with pytest.raises(ll.ConvergenceError, match="rounding"):
        ll.solve_lyapunov(ll.System(model.A), model.B, tol=1e-18)


def test_a_solution_that_overflows_only_in_the_given_units():
    system = ll.System([[40.0, 0], [1e60, 40]])
    with pytest.raises(ll.UnstableSystemError, match="overflows"):
        ll.second_moment(system, [1e20, 0], T=5, steps=None)
