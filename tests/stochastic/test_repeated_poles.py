import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp

import fem
import lowrank_lyap as ll


def companion(*poles):
    return la.companion(np.poly(poles).real)


@pytest.mark.parametrize("count", [2, 3, 4, 6])
def test_placed_poles(count):
    A = companion(*[-1.3] * count)
    assert ll.stability(ll.System(A)).rate == pytest.approx(-2.6, rel=1e-6)
    assert ll.stability(ll.System(companion(*[-1 + 2j, -1 - 2j] * count, -1.5))).rate == pytest.approx(-2, rel=1e-6)
    assert ll.stability(ll.System(companion(*[0.5] * count), dt=1)).rate == pytest.approx(np.log(0.25), rel=1e-6)
    noisy = ll.stability(ll.System(A, noise=[0.5 * np.eye(count)]))
    assert (noisy.rate, noisy.critical_scale) == pytest.approx((-2.35, 2 * 2.6**0.5), rel=1e-6)


def test_a_chain_of_integrators_in_any_coordinates():
    T = np.random.default_rng(0).standard_normal((3, 3))
    result = ll.stability(ll.System(T @ np.eye(3, k=1) @ la.inv(T)))
    assert result.rate == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize("gap", [1e-3, 1e-4])
def test_poles_that_are_close_but_differ_are_kept_apart(gap):
    T = la.qr(np.random.default_rng(0).standard_normal((2, 2)))[0]
    assert ll.stability(ll.System(T @ [[-1, 1], [0, -1 - gap]] @ T.T)).rate == pytest.approx(-2, rel=1e-6)


def test_a_pole_that_grows_is_not_merged_into_one_that_decays():
    Q = np.array([[1, 1], [-1, 1]]) / 2**0.5
    with pytest.raises(ll.ConvergenceError, match="repeated poles"):
        ll.stability(ll.System(Q @ [[2e-4, 1e4], [0, -8e-4]] @ Q.T))


def test_two_repeated_poles_of_equal_damping():
    A = la.block_diag(companion(*[-1.0] * 4), companion(*[-1 + 2j, -1 - 2j] * 4))
    assert ll.stability(ll.System(A)).rate == pytest.approx(-2, rel=1e-6)


def test_a_cascade_of_equal_noisy_systems():
    A, N = np.array([[-1, 2], [-0.5, -0.7]]), np.array([[0.3, 0.1], [0.5, -0.2]])
    T, identity = np.eye(4) + 0.3 * np.random.default_rng(0).standard_normal((4, 4)), np.eye(2)
    both, noise = (T @ M @ la.inv(T) for M in (np.kron(identity, A) + np.eye(4, k=2), np.kron(identity, N)))
    expected = la.eigvals(np.kron(A, identity) + np.kron(identity, A) + np.kron(N, N)).real.max()
    assert ll.stability(ll.System(both, noise=[noise])).rate == pytest.approx(expected, rel=1e-6)


def test_a_triple_pole_beside_a_mesh():
    heat = ll.heat_system(fem.Space(fem.unit_square(42)), 0.05)
    A, E = sp.block_diag([heat.A.matrix, companion(-0.3, -0.3, -0.3)]), sp.block_diag([heat.E.matrix, np.eye(3)])
    assert ll.stability(ll.System(A, E)).rate == pytest.approx(-0.6, rel=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("reynolds", "pole"), [(100, -0.92540968), (300, 0.14456859)])
def test_the_wake_of_a_cylinder_gets_no_warning(data, reynolds, pole):
    A, G, M = (sp.csr_array(scipy.io.mmread(data / "descriptor" / f"NSE_RE_{reynolds}_lvl1_{X}.mtx")) for X in "AGM")
    system = ll.System(sp.block_array([[A, G], [G.T, None]]), sp.block_diag([M, sp.csr_array((G.shape[1],) * 2)]))
    assert ll.stability(system).rate == pytest.approx(2 * pole, rel=1e-6)
