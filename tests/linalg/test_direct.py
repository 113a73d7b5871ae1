import ctypes
import functools
import itertools
import os

import numpy as np
import pytest
import scipy.sparse as sp
import threadpoolctl

import fem
import lowrank_lyap as ll
from lowrank_lyap.linalg import _cholmod
from lowrank_lyap.linalg._compress import orthonormalize
from lowrank_lyap.linalg._direct import DirectSolver
from lowrank_lyap.linalg._operators import MatrixOperator
from tests.linalg import sksparse_05
from tests.oracles import distance, iterate, square_problem


@pytest.fixture(params=["cholmod", "stand-in", "superlu"])
def backend(request, monkeypatch):
    if request.param == "stand-in":
        monkeypatch.setattr(_cholmod, "cholmod", sksparse_05)
        monkeypatch.setattr(_cholmod, "_printer", lambda: (sksparse_05.get_printf, sksparse_05.set_printf))
    elif request.param == "cholmod" and _cholmod.cholmod is None:
        assert os.environ.get("LOWRANK_LYAP_BACKEND") != "cholmod", "CHOLMOD is required but missing"
        pytest.skip("scikit-sparse is not installed")
    name = "superlu" if request.param == "superlu" else "cholmod"
    monkeypatch.setenv("LOWRANK_LYAP_BACKEND", name)
    yield name
    assert sksparse_05.get_printf() is print


def test_the_solution_names_its_backend(backend):
    _, system, C = square_problem(12)
    solution = ll.solve_differential(system, running=C, T=1, steps=20, method="projected")
    assert solution.backend == backend
    assert distance(solution, iterate(system, 1, 20, C.T @ C), system) <= 1e-6


@pytest.mark.parametrize(
    ("backend", "cells"), [*itertools.product(["cholmod", "superlu"], [8, 200]), ("stand-in", 8)], indirect=["backend"]
)
def test_definiteness_is_told_and_indefinite_matrices_are_solved(backend, cells):
    space, solver = fem.Space(fem.unit_square(cells)), DirectSolver()
    for shift, definite in ((1.0, True), (-15.0, True), (-30.0, False)):  # the least eigenvalue is 2 pi^2
        operator = MatrixOperator(space.stiffness() + shift * space.mass())
        b = operator.source.from_numpy(np.ones(space.size))
        assert solver.factorization(operator).positive_definite == definite
        assert (operator.apply(operator.apply_inverse(b, solver=solver)) - b).norm() < 1e-8 * b.norm()


def test_one_analysis_serves_every_shift(backend, monkeypatch):
    analyses, analyse = [], _cholmod.Analysis.__init__
    monkeypatch.setattr(_cholmod.Analysis, "__init__", lambda self, M: analyses.append(analyse(self, M)))
    _, system, C = square_problem(12)
    solution = ll.solve_differential(system, running=C, T=1, steps=200, method="projected")
    assert distance(solution, iterate(system, 1, 200, C.T @ C), system) <= 1e-6
    assert len(analyses) == (backend == "cholmod")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "diagonal", [[1.0, 1.0], [3.0, 1e30], [1e-200, 1e200]], ids=["indefinite", "penalty", "ratio underflows"]
)
def test_probes_and_graded_matrices_are_solved_silently(backend, diagonal, capfd):
    coupling = 2.0 if diagonal[0] == diagonal[1] else 0.5
    M = np.diag(diagonal) + coupling * np.eye(2)[::-1]
    operator = MatrixOperator(sp.csr_array(M))
    x = operator.apply_inverse(operator.source.from_numpy(M[:, 1]), solver=DirectSolver()).to_numpy().ravel()
    units = np.sqrt(diagonal)
    np.testing.assert_allclose(x * units / units[1], [0, 1], atol=1e-14)
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)  # C holds back what it prints to a file
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("backend", ["cholmod", "stand-in"], indirect=True)
def test_one_pattern_with_indices_of_two_widths(backend):
    narrow = sp.csc_matrix(fem.Space(fem.unit_square(4)).stiffness())
    wide, analysis = narrow.copy(), _cholmod.Analysis(narrow)
    wide.indptr, wide.indices = wide.indptr.astype(np.int64), wide.indices.astype(np.int64)
    for M in (narrow, wide):
        assert analysis.fits(M)
        np.testing.assert_allclose(analysis.factor(M)(M @ np.ones(9)), 1)


def test_orthonormalize_graded_and_dependent_columns():
    rng, M = np.random.default_rng(0), MatrixOperator(fem.Space(fem.interval(5000)).mass())
    X = rng.standard_normal((4999, 6)) @ (np.geomspace(1, 1e-6, 6)[:, None] * rng.standard_normal((6, 9)))
    Q = orthonormalize(M.source.from_numpy(X), M)
    np.testing.assert_allclose(Q.gramian(M), np.eye(6), atol=1e-12)
    assert len(orthonormalize(Q.lincomb(np.ones(6)), M, [Q])) == 0


def test_a_solve_is_silent_and_restores_the_threads(capfd):
    _, system, C = square_problem(12)
    before = threadpoolctl.threadpool_info()
    ll.solve_differential(system, running=C, T=1, steps=100, method="projected")
    ll.balanced_truncation(system.to_model(C.T, C), order=3)
    assert threadpoolctl.threadpool_info() == before
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("dim", "side", "mode"), [(1, 5000, "simplicial"), (2, 150, "simplicial"), (3, 25, "auto")])
def test_finite_differences_in_3d_get_supernodes(dim, side, mode):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=(-1, 0, 1), shape=(side, side))
    M = functools.reduce(sp.kronsum, [line] * dim).tocsr()
    order = np.random.default_rng(0).permutation(side**dim)
    assert _cholmod.Analysis(sp.csc_matrix(M[order][:, order]))._mode == mode


def test_a_basis_stays_orthonormal_over_many_blocks():
    rng, space = np.random.default_rng(0), MatrixOperator(np.eye(500)).source
    blocks = [orthonormalize(space.from_numpy(rng.standard_normal((500, 4))), None)]
    for _ in range(30):
        U = 30 * blocks[-1].to_numpy() + rng.standard_normal((500, 4)) / 500**0.5
        blocks.append(orthonormalize(space.from_numpy(U), None, blocks))
    V = np.hstack([block.to_numpy() for block in blocks])
    np.testing.assert_allclose(V.T @ V, np.eye(124), atol=1e-13)
