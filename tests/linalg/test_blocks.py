"""The fast products against their definitions, on several threads and with many runs of rows."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import skfem

import fem
import lowrank_lyap as ll
from lowrank_lyap.linalg._blocks import apply_each, combine, inner_each, join, take
from lowrank_lyap.linalg._operators import MatrixOperator
from lowrank_lyap.linalg._stencils import stencil_width
from lowrank_lyap.support import _threads


@pytest.fixture(autouse=True)
def threads(monkeypatch):
    monkeypatch.setattr(_threads, "allowed_threads", lambda: 3)
    monkeypatch.setattr(_threads, "_run_length", lambda columns: 10 + 2000 // (1 + columns))


def matrices(pattern, rng):
    M = fem.Space(skfem.MeshTri.init_circle(3), dirichlet=None).mass()
    if pattern == "empty rows":
        M = sp.csr_array(sp.diags_array(np.r_[0, 0, np.ones(M.shape[0] - 4), 0, 0]) @ M)
        M.eliminate_zeros()
    terms = [sp.csr_array((rng.standard_normal(M.nnz), M.indices.copy(), M.indptr.copy()), M.shape) for _ in range(5)]
    if pattern == "one permuted":
        terms[3] = terms[3][:, rng.permutation(M.shape[0])]
    return [N.toarray() for N in terms] if pattern == "dense" else terms


@pytest.mark.parametrize("count", [1, 30])
@pytest.mark.parametrize("pattern", ["shared", "empty rows", "one permuted", "dense"])
def test_products_with_many_operators(pattern, count):
    rng = np.random.default_rng(0)
    terms = matrices(pattern, rng)
    operators = [MatrixOperator(N) for N in terms]
    assert bool(stencil_width(operators)) == (pattern in ("shared", "empty rows"))
    space = operators[0].source
    V, X, C = (rng.standard_normal(shape) for shape in ((space.dim, 20), (space.dim, count), (5, 20, count)))
    blocks = [space.from_numpy(np.asfortranarray(V[:, :3])), space.from_numpy(V[:, 3:])]
    U = space.from_numpy(X.copy())
    np.testing.assert_allclose(inner_each(blocks, U, operators), [V.T @ (N @ X) for N in terms], atol=1e-11)
    expected = X + sum(N @ V @ part for N, part in zip(terms, C, strict=True))
    np.testing.assert_allclose(apply_each(operators, blocks, C, U).to_numpy(), expected, atol=1e-11)
    np.testing.assert_allclose(combine(blocks, C[0], U).to_numpy(), V @ C[0] + X, atol=1e-12)
    np.testing.assert_array_equal(take(join(blocks), slice(2, 19)).to_numpy(), V[:, 2:19])
    np.testing.assert_array_equal(U.to_numpy(), X)


def test_an_error_on_any_thread_reaches_the_caller():
    def work(rows):
        if rows.stop == 10**4:
            raise MemoryError

    with pytest.raises(MemoryError):
        _threads.over_rows(10**4, 10, work)


@pytest.mark.parametrize("velocity", [None, (3.0, 1.0)])
def test_adi_with_its_gram_matrix_in_the_background(velocity):
    system = ll.heat_system(fem.Space(fem.unit_square(24)), velocity=velocity)
    # The faint and the repeated column leave the iteration before the others.
    B = np.random.default_rng(0).standard_normal((system.size, 7))[:, [0, 0, *range(1, 7)]] * np.r_[np.ones(7), 1e-3]
    solution = ll.solve_lyapunov(system, B)
    drift = system.A.matrix @ solution.Z @ (system.E.matrix @ solution.Z).T
    residual = la.norm(drift + drift.T + B @ B.T, 2) / la.norm(B, 2) ** 2
    assert solution.method == "adi"
    assert solution.history[-1][0] > 120
    assert residual <= 1e-10
    assert solution.error_estimate == pytest.approx(residual, rel=0.01)
