"""Kernels and their expansions against closed forms."""

import pickle

import numpy as np
import pytest
import skfem
from scipy.optimize import brentq
from scipy.special import gamma, kv

import fem


def brownian(x, y):
    return np.minimum(x, y).prod(axis=0)


@pytest.mark.parametrize("nu", [0.2, 0.5, 1, 1.5, 2.5, 4, 30])
def test_matern_matches_the_bessel_formula(nu):
    r = np.geomspace(1e-6, 500, 999)
    s = np.sqrt(2 * nu) * r / 0.3
    kernel = pickle.loads(pickle.dumps(fem.MaternKernel(0.3, nu)))
    expected = 2 ** (1 - nu) / gamma(nu) * s**nu * kv(nu, s)
    assert kernel([0.6 * r, 0.8 * r], [0, 0]) == pytest.approx(expected, abs=1e-11)
    assert kernel([1, 2], [1, 2]) == 1


def test_gaussian_and_exponential_kernels():
    assert fem.GaussianKernel(2.5)([0, 0], [3, 4]) == pytest.approx(np.exp(-2))
    assert fem.ExponentialKernel(2.5)([0, 0], [3, 4]) == pytest.approx(np.exp(-2))


@pytest.mark.parametrize(
    "mesh",
    [fem.interval(1), fem.interval(100_000), skfem.MeshLine(np.append(np.linspace(0, 0.01, 9000), 1))],
    ids=["coarse", "fine", "graded"],
)
def test_brownian_motion_on_any_mesh(mesh):
    expansion = fem.karhunen_loeve(fem.Space(mesh, dirichlet=None), brownian, tol=0.01)
    frequencies = (np.arange(len(expansion)) + 0.5) * np.pi
    assert expansion.eigenvalues[:4] == pytest.approx(frequencies[:4] ** -2, rel=2e-3)
    assert len(expansion) in (21, 22)
    assert 1 - 2 * (frequencies**-2).sum() <= expansion.dropped_variance <= 0.01
    x = np.linspace(0, 1, 9)
    assert abs(expansion[0](x)) == pytest.approx(np.sqrt(8) / np.pi * np.sin(np.pi * x / 2), abs=1e-3)


def test_exponential_eigenvalues_solve_their_transcendental_equation():
    def equation(w):
        return (w**2 - 4) * np.sin(w) - 4 * w * np.cos(w)

    roots = np.array([brentq(equation, k * np.pi + 1e-9, (k + 1) * np.pi) for k in range(4)])
    expansion = fem.karhunen_loeve(fem.Space(fem.interval(8)), fem.ExponentialKernel(0.5))
    assert expansion.eigenvalues[:4] == pytest.approx(4 / (roots**2 + 4), rel=1e-3)


@pytest.mark.parametrize(
    "mesh",
    [fem.unit_square(3), skfem.MeshQuad(), fem.unit_cube(2), skfem.MeshHex(), fem.unit_cube(18)],
    ids=["triangles", "quadrilateral", "tetrahedra", "hexahedron", "fine"],
)
def test_gaussian_eigenvalues_are_products_of_those_on_the_interval(mesh):
    x, weights = np.polynomial.legendre.leggauss(30)
    Q = np.exp(-(np.subtract.outer(x, x) ** 2) / 8 / 0.7**2) * np.sqrt(np.outer(weights, weights)) / 2
    line = products = np.linalg.eigvalsh(Q)
    for _ in range(mesh.dim() - 1):
        products = np.outer(products, line).ravel()
    expected = np.sort(products)[::-1]
    expansion = fem.karhunen_loeve(fem.Space(mesh, dirichlet=None), fem.GaussianKernel(0.7), tol=1e-3)
    assert expansion.eigenvalues == pytest.approx(expected[: len(expansion)], rel=1e-2)
    assert expansion.dropped_variance == pytest.approx(expected[len(expansion) :].sum(), rel=1e-2)


@pytest.mark.parametrize(
    ("kernel", "tol"),
    [(fem.MaternKernel(1), 0.02), (fem.MaternKernel(2, nu=1), 0.03), (fem.GaussianKernel(2), 1e-10)],
)
def test_dropped_variance_holds_on_another_mesh(kernel, tol):
    expansion = fem.karhunen_loeve(fem.Space(fem.l_shape(2)), kernel, tol)
    _, weights, x = fem.Space(fem.l_shape(12)).quadrature(5)
    g = expansion(x)
    assert expansion.dropped_variance <= tol
    assert 1 - weights @ (g**2).sum(axis=0) / 3 == pytest.approx(expansion.dropped_variance, rel=1e-2)
    assert (g * weights) @ g.T == pytest.approx(np.diag(expansion.eigenvalues), abs=1e-5)


def test_expansion_is_a_sequence_of_functions_that_assemble_together():
    space = fem.Space(fem.unit_square(4))
    expansion = pickle.loads(pickle.dumps(fem.karhunen_loeve(space, fem.GaussianKernel(0.5))))
    x = np.random.default_rng(0).random((2, 3, 5))
    assert expansion(x).shape == (len(expansion), 3, 5)
    assert np.array([g(x) for g in expansion]) == pytest.approx(expansion(x))
    assert expansion[-2:][0](x) == pytest.approx(expansion(x)[-2])
    assert abs(expansion[0]([0, 0])) > 0.1
    for together, g in zip(space.masses(expansion), expansion, strict=True):
        assert abs(together - space.mass(g)).max() < 1e-13


def test_constant_kernel_has_one_mode():
    expansion = fem.karhunen_loeve(fem.Space(fem.l_shape(2)), lambda x, y: 4e-20)
    assert expansion.eigenvalues == pytest.approx([12e-20], rel=1e-12, abs=0)
    assert expansion([-0.5, 0.5]) == pytest.approx([2e-10], rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("kernel", "options", "message"),
    [
        (lambda x, y: np.exp(x[0] - y[0]), {}, "not symmetric"),
        (lambda x, y: abs(x[0] - y[0]) < 0.3, {}, "not positive semidefinite"),
        (lambda x, y: -1, {}, "not positive semidefinite"),
        (lambda x, y: 0, {}, "no positive variance"),
        (lambda x, y: np.exp(-abs(x - y)), {}, "axis=0"),
        (lambda x, y: np.nan, {}, "NaN"),
        (fem.GaussianKernel, {}, "must be a function"),
        (fem.GaussianKernel(0.3), {"max_modes": 3}, "3 terms still drop .* Raise tol or max_modes"),
        (fem.ExponentialKernel(0.01), {"max_modes": 20}, "Raise tol or max_modes"),
        (fem.GaussianKernel(1), {"tol": 1}, "tol"),
        (fem.GaussianKernel(1), {"max_modes": 0}, "max_modes"),
    ],
)
def test_refusals(kernel, options, message):
    with pytest.raises(fem.InputError, match=message):
        fem.karhunen_loeve(fem.Space(fem.unit_square(2)), kernel, **options)


@pytest.mark.parametrize("arguments", [(0,), (np.nan,), ("1",), (1, -1), (1, 100)])
def test_bad_kernel_parameters(arguments):
    with pytest.raises(fem.InputError, match=r"length|nu"):
        fem.MaternKernel(*arguments)
