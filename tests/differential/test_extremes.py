"""Horizons and observations at the ends of what a machine holds."""

import numpy as np
import pytest
import scipy.sparse as sp

import lowrank_lyap as ll
from lowrank_lyap.model import _observation


def rod(n):
    A = (n + 1) ** 2 * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    return ll.System(A, noise=[0.5 * sp.eye_array(n)])


@pytest.mark.parametrize("steps", [None, 100])
@pytest.mark.parametrize("T", [1e-170, 1e-280])
@pytest.mark.parametrize("system", [rod(1), rod(400), ll.System([[0, 1], [-4, -0.1]], noise=[[[0, 0], [0.3, 0]]])])
def test_an_instant(system, T, steps):
    x, options = np.ones(n := system.A.source.dim), {"T": T, "steps": steps}
    assert ll.solve_differential(system, running=x, **options).functional(x) / T == pytest.approx(n**2)
    assert ll.functional(system, x, running=x, terminal=x, **options) == pytest.approx(n**2)
    assert ll.second_moment(system, x, forcing=lambda _: x, **options).mean == pytest.approx(x)
    assert ll.solve_differential_riccati(system, x, terminal=x, **options).functional(x) == pytest.approx(n**2)


def test_a_step_that_underflows():
    with pytest.raises(ll.InputError, match="too short for double precision"):
        ll.solve_differential(rod(1), running=[1], T=5e-324, steps=None)


def test_a_sparse_observation_that_would_not_fit_as_an_array(monkeypatch):
    n, options = 300, {"T": 0.1, "steps": 10}
    C, x = sp.diags_array([1.0, -2.0], offsets=[0, 1], shape=(n - 1, n)), np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    right = ll.functional(rod(n), x, running=C.toarray(), **options)
    monkeypatch.setattr(_observation, "available_memory", lambda: 8.0 * n**2)
    monkeypatch.setattr(_observation, "as_vectors", None)
    assert ll.functional(rod(n), x, running=C, **options) == pytest.approx(right, rel=1e-5)
