"""Long exponential steps, against the plain recursion and the exponential of the Kronecker matrix."""

import numpy as np
import scipy.linalg as la
from hypothesis import given, settings
from hypothesis import strategies as st

import lowrank_lyap as ll
from lowrank_lyap.pencil import WholeSpace
from lowrank_lyap.small import SmallSystem
from lowrank_lyap.small._multistep import multistep


def small_system(rng, tau):
    """Slow and fast oscillations, a stiff mode and a growing one, on eigenvectors that are not orthogonal."""
    blocks = [[[-d, w], [-w, -d]] for d, w in ((0.1, 4), (0.3, 11), (0.5, 300))]
    T = np.eye(8) + 0.1 * rng.standard_normal((8, 8))
    weights = np.array([1, 1, 1, 1, 1e-4, 1e-4, 1e-2, 1])
    A, N = la.block_diag(*blocks, -2000, 0.2), 0.2 * weights[:, None] * rng.standard_normal((8, 8)) * weights
    system = ll.System(T @ A @ la.inv(T), noise=[T @ N @ la.inv(T)])._dynamics
    ritz = WholeSpace(system.pencil).ritz()
    return SmallSystem(ritz, system.noise, tau), ritz.left @ T @ (weights[:, None] * rng.standard_normal((8, 2)))


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 1e-3, 1e-6]), st.sampled_from([1e-4, 1e-8]), st.booleans())
def test_the_error_is_within_its_estimate(seed, tau, accuracy, forced):
    small, (b, c) = (found := small_system(np.random.default_rng(seed), tau))[0], found[1].T
    Y0, F, times = np.outer(b, b) * (not forced), np.outer(c, c) * forced, [0.037, 1.0, 1.999]
    states, error = multistep(small, Y0, F, times, accuracy, 1e5)
    N, identity = small.modes[0], np.eye(8)
    noise, M = np.kron(N, N), np.zeros((65, 65))
    if tau:
        inverse = np.kron(small.K_inverse, small.K_inverse)
        M[:64, :64], M[:64, 64], M[64, 64] = inverse @ (np.eye(64) + tau * noise), tau * inverse @ F.ravel(), 1
    else:
        M[:64, :64], M[:64, 64] = np.kron(small.A, identity) + np.kron(identity, small.A) + noise, F.ravel()
    for time in times:
        flow = np.linalg.matrix_power(M, round(time / tau)) if tau else la.expm(time * M)
        expected = (flow @ np.append(Y0, 1))[:64].reshape(8, 8)
        assert la.norm(states[time] - expected, 2) <= (error + 2e-9) * la.norm(expected, 2)
    assert error <= 3 * accuracy


def test_it_declines_what_would_take_too_many_steps():
    small, loads = small_system(np.random.default_rng(0), 0.0)
    assert multistep(small, loads @ loads.T, 0 * small.A, [100.0], 1e-10, 200) is None
