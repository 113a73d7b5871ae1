"""Systems far from normal, or whose noise outweighs their damping. Each result is right, or is refused."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import lowrank_lyap as ll
from tests.oracles import distance, kronecker, moments


def laplacian(n):
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2


def rotation(rate, frequency):
    return np.array([[rate, frequency], [-frequency, rate]])


@pytest.mark.parametrize(("frequency", "strength"), [(1e4, 0.1), (1e6, 0.21)])
def test_the_rate_of_a_fast_spring(frequency, strength):
    A, N = np.array([[0, 1], [-1, -0.02]]) * frequency, np.array([[0, 0], [strength * frequency**0.5, 0]])
    units = np.outer([1, frequency], [1, 1 / frequency])
    result = ll.stability(ll.System(A * units, noise=[N * units]))
    assert result.rate == pytest.approx(la.eigvals(kronecker(ll.System(A, noise=[N]))).real.max(), rel=1e-5)
    assert result.critical_scale == pytest.approx(0.2 / strength, rel=1e-5)


def test_the_rate_of_a_triangular_system():
    system = ll.System(100 * np.eye(4, k=1) - np.diag([1.0, 2, 3, 4]), noise=[0.5 * np.eye(4)])
    result = ll.stability(system)
    assert (result.rate, result.critical_scale) == pytest.approx((-1.75, 8**0.5), rel=1e-5)


@pytest.mark.parametrize("velocity", [10, 40])
def test_the_rate_under_convection(velocity):
    A = laplacian(50) + velocity * 51 / 2 * sp.diags_array([1.0, -1.0], offsets=[-1, 1], shape=(50, 50))
    drift = 2 * la.eigvalsh_tridiagonal(A.diagonal(), np.sqrt(A.diagonal(1) * A.diagonal(-1)))[-1]
    assert ll.stability(ll.System(A, noise=[2 * np.eye(50)])).rate == pytest.approx(drift + 4, rel=1e-5)


@pytest.mark.parametrize("index", [200, 266])
def test_a_fast_mode_that_noise_makes_unstable(index):
    rates = np.geomspace(1, 1e6, 400)
    variances = rates * np.where(np.arange(400) == index, 2.1, 0.5)
    result = ll.stability(ll.System(sp.diags_array(-rates), noise=[sp.diags_array(variances**0.5)]))
    assert (result.rate, result.critical_scale) == pytest.approx((0.1 * rates[index], (2 / 2.1) ** 0.5), rel=1e-4)


@pytest.mark.parametrize(("size", "coupling", "T"), [(4, 30, 5), (6, 3, 20), (10, 3, 10)])
def test_the_second_moment_of_a_jordan_block(size, coupling, T):
    system = ll.System(coupling * np.eye(size, k=1) - np.eye(size), noise=[0.3 * np.eye(size)])
    solution = ll.second_moment(system, np.ones(size), T=T, steps=2000)
    assert distance(solution, moments(system, np.ones(size), T, 2000)[-1], system) <= 1e-6


def test_noise_that_undoes_the_damping_of_an_oscillation():
    A = la.block_diag(-np.diag(np.geomspace(0.5, 1e5, 6)), rotation(-30, 1e3))
    system = ll.System(A, noise=[np.diag([0.1] * 6 + [60**0.5] * 2)])
    exact = (la.expm(kronecker(system)) @ np.ones(64)).reshape(8, 8)
    assert distance(ll.second_moment(system, np.ones(8), T=1, steps=None), exact, system) <= 1e-6


def test_an_oscillation_hidden_in_a_rough_initial_value():
    blocks = 0.1 * laplacian(400).toarray(), rotation(-0.1, 1e4)
    x0 = np.r_[1 + np.random.default_rng(0).standard_normal(400), 1, 0]
    system, x = ll.System(sp.csr_array(la.block_diag(*blocks))), la.block_diag(*map(la.expm, blocks)) @ x0
    assert distance(ll.second_moment(system, x0, T=1, steps=None), np.outer(x, x), system) <= 1e-6


@pytest.mark.slow
def test_what_is_left_after_the_outflow():
    A = 400 * sp.diags_array([-1.0, 1.0], offsets=[0, -1], shape=(400, 400)) + 1e-3 * laplacian(400)
    with pytest.raises(ll.ConvergenceError):
        ll.functional(ll.System(A), np.arange(400) < 20, T=1.7, steps=None, terminal=np.arange(400) > 380)


def test_a_variance_below_the_tolerance_is_solved_for():
    system = ll.System(0.1 * laplacian(120), noise=[1e-3 * sp.diags_array(np.linspace(0, 1, 120))])
    quiet = ll.System(system.A)
    exact = np.diag(moments(system, np.ones(120), 1, 100)[-1] - moments(quiet, np.ones(120), 1, 100)[-1])
    variance = ll.second_moment(system, np.ones(120), T=1, steps=100, tol=1e-4).variance
    np.testing.assert_allclose(variance, exact, atol=1e-3 * exact.max())
    assert not ll.second_moment(quiet, np.ones(120), T=1, steps=100).variance.any()


def test_a_variance_that_is_a_rough_difference_warns():
    system = ll.System(0.1 * laplacian(300), noise=[0.3 * sp.diags_array(np.linspace(0, 1, 300))])
    with pytest.warns(UserWarning, match="Lower tol"):
        _ = ll.second_moment(system, np.ones(300), T=1, steps=100, tol=0.03).variance
