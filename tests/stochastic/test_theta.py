"""The theta method of the samplers."""

import numpy as np
import pytest
import scipy.linalg as la

import lowrank_lyap as ll
from tests import structures
from tests.oracles import full, kronecker, random_system, sparse_system


@pytest.mark.parametrize("theta", [0.5, 0.7, 1])
@pytest.mark.parametrize("size", [5, 150])
def test_a_path_follows_the_recursion_in_any_units(size, theta):
    base, rng, tau = sparse_system(size, modes=2), np.random.default_rng(0), 0.05
    units, (x0, b) = 10 ** rng.uniform(-4, 4, size), rng.standard_normal((2, size))
    A, E, *noise = (full(M) for M in (base.A, base.E, *base.noise))
    system = ll.System(base.A.matrix * units, base.E.matrix * units, [N.matrix * units for N in base.noise])
    common = {"T": 10 * tau, "steps": 10, "seed": 3, "theta": theta}
    brownian = ll.sample_paths(ll.System(np.zeros((2, 2))), [0, 0], additive=np.eye(2), **common)[0]
    path = [x0]
    for n, dW in enumerate(np.diff(brownian, axis=0)):
        f = b * (theta * np.cos((n + 1) * tau) + (1 - theta) * np.cos(n * tau))
        step = E + (1 - theta) * tau * A + dW[0] * noise[0] + dW[1] * noise[1]
        path.append(la.solve(E - theta * tau * A, step @ path[-1] + tau * f))
    ours = ll.sample_paths(system, x0 / units, forcing=lambda t: b * np.cos(t), **common)[0]
    np.testing.assert_allclose(ours * units, path, atol=1e-9)


def test_the_trapezoidal_rule_keeps_the_energy_of_a_steel_beam():
    beam = structures.beam(60)
    M, K = full(beam.M), full(beam.K)
    x0 = np.concatenate([la.solve(K, M @ np.ones(len(M))), np.zeros(len(M))])
    system, weight = ll.System.second_order(beam.M, None, beam.K), la.block_diag(K, M)
    kept, damped = (ll.sample_paths(system, x0, T=1, steps=200, theta=theta)[0, -1] for theta in (0.5, 1))
    assert kept @ weight @ kept == pytest.approx(x0 @ weight @ x0, rel=1e-5)
    assert damped @ weight @ damped < 0.5 * x0 @ weight @ x0


def test_a_constraint_holds_with_the_forcing_of_each_time():
    """The second unknown is 2 x + t, which makes x' = -x + t."""
    system = ll.System([[-3, 1], [2, -1]], np.diag([1, 0]))
    x, y = ll.sample_paths(system, [-1, -2], T=1, steps=4, forcing=lambda t: [0, t], theta=0.5)[0].T
    times = np.linspace(0, 1, 5)
    np.testing.assert_allclose([x, y], [times - 1, 3 * times - 2], atol=1e-13)


def test_long_steps_have_the_stationary_covariance():
    system, B, c = random_system(4), np.arange(4.0)[:, None], np.ones(4)
    P = la.solve(kronecker(system), -(B @ B.T).ravel()).reshape(4, 4)
    estimate = ll.monte_carlo(system, 0 * c, T=8, steps=40, samples=8000, terminal=c, additive=B, seed=0, theta=0.5)
    assert abs(estimate.mean - c @ P @ c) < 4 * estimate.stderr < 0.1 * estimate.mean


@pytest.mark.filterwarnings("ignore::lowrank_lyap.MonteCarloWarning")
def test_all_samplers_take_the_same_steps():
    system, c = random_system(4), np.ones(4)
    common = {"T": 1, "steps": 5, "samples": 6, "seed": 0, "theta": 0.5}
    for forcing in (lambda t: c * t, None):
        expected = np.mean(ll.sample_paths(system, c, output=c, forcing=forcing, **common)[:, -1] ** 2)
        assert ll.monte_carlo(system, c, terminal=c, forcing=forcing, **common).mean == pytest.approx(expected)
    assert ll.monte_carlo_operator(system, terminal=c, **common).functional(c) == pytest.approx(expected)
    levels = [ll.Level(system=ll.System([[-1]]), x0=[1], steps=steps, samples=2, terminal=[1]) for steps in (1, 2)]
    assert ll.multilevel_monte_carlo(levels, T=1, theta=0.5).mean == pytest.approx(0.6**4)


@pytest.mark.parametrize("theta", [0.4, 1.1, np.nan, None, True, "0.5"])
def test_a_wrong_theta_is_refused(theta):
    with pytest.raises(ll.InputError, match=r"theta must lie between 0\.5"):
        ll.sample_paths(ll.System([[-1]]), [1], T=1, steps=2, theta=theta)
