"""The ways to give the cost of the state."""

from functools import partial

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from pymor.models.iosys import SecondOrderModel

import lowrank_lyap as ll

FINITE = partial(ll.solve_differential_riccati, T=1, steps=5)
RNG = np.random.default_rng(3)
A, B, G = RNG.normal(size=(6, 6)), RNG.normal(size=(6, 2)), RNG.normal(size=(6, 6))


@pytest.mark.parametrize("solve", [ll.solve_riccati, ll.solve_discrete_riccati, FINITE])
def test_q_is_a_gram_matrix(solve):
    expected = solve(ll.System(A), B, running=G.T).feedback
    for Q in (G @ G.T, sp.csr_array(G @ G.T), ll.Gram(G @ G.T)):
        assert solve(ll.System(A), B, Q=Q).feedback == pytest.approx(expected, rel=1e-5)
    for weights, message in [
        ({"Q": G @ G.T, "running": G}, "Pass one"),
        ({"Q": G}, "Q must be symmetric"),
        ({"Q": -np.eye(6)}, "Q is indefinite"),
        ({"Q": np.eye(5)}, "Q has shape"),
    ]:
        with pytest.raises(ll.InputError, match=message):
            solve(ll.System(A), B, **weights)


def test_the_cost_of_the_state_cannot_be_forgotten():
    with pytest.raises(ll.InputError, match="running=C"):
        ll.solve_riccati(ll.System(A), B)


@pytest.mark.parametrize("rank", [2, 6])
@pytest.mark.parametrize("stored", [np.float32, float])
def test_weights_that_were_computed_in_single_precision(rank, stored):
    def product(F):
        F = F.astype(np.float32)
        return (F @ np.diag(np.linspace(0.3, 1.9, F.shape[1], dtype=np.float32)) @ F.T).astype(stored)

    Q, R = product(G[:, :rank]), product(B.T)
    R[0, 1] = np.nextafter(np.float32(R[1, 0]), np.float32(9))
    Q0, R0 = ((M.astype(float) + M.T) / 2 for M in (Q, R))
    expected = np.linalg.solve(R0, B.T @ la.solve_continuous_are(A, B, Q0, R0))
    found = ll.solve_riccati(ll.System(A), B, Q=Q, R=R, tol=1e-9).feedback
    assert la.norm(found - expected) < 1e-5 * la.norm(expected)


def test_the_energy_of_a_structure():
    M, K, x = G @ G.T, 1e6 * (A @ A.T), RNG.normal(size=12)
    system = ll.System.second_order(M, M + A - A.T, K)
    model = SecondOrderModel.from_matrices(M, M, K, B, B.T)
    loop = system.with_feedback(np.vstack([0 * B, B]), np.hstack([B.T, B.T]))
    for other in (system, system.T.T, loop, ll.System.from_model(model)):
        found = ll.functional(other, x, T=1e-14, steps=1, terminal=other.energy)
        assert found == pytest.approx(x @ la.block_diag(K, M) @ x)
    assert ll.System(A).energy is ll.IDENTITY
    with pytest.raises(ll.InputError, match="transpose"):
        _ = system.T.energy
