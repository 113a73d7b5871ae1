"""Matrices and vectors against scikit-fem's own assembly and against closed forms."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve
from skfem.helpers import dot, grad, mul

import fem

TICKS = np.array([0, 0.2, 0.55, 1])


def warped(mesh):
    x = mesh.doflocs
    return replace(mesh, doflocs=x + 0.05 * np.sin(2 * np.roll(x, 1, axis=0) + 3 * x))


MESHES = {
    "line": lambda: skfem.MeshLine(TICKS).refined(1),
    "triangle": lambda: warped(fem.l_shape(2)),
    "tetrahedron": lambda: warped(fem.unit_cube(2)),
    "quadrilateral": lambda: warped(skfem.MeshQuad.init_tensor(TICKS, TICKS)),
    "hexahedron": lambda: warped(skfem.MeshHex().refined(1)),
    "curved triangle": lambda: skfem.MeshTri2.init_circle(1),
    "curved quadrilateral": lambda: warped(skfem.MeshQuad2.from_mesh(skfem.MeshQuad().refined(2))),
    "curved tetrahedron": lambda: warped(skfem.MeshTet2.from_mesh(fem.unit_cube(2))),
}
ELEMENTS = {
    "line": "LineP",
    "triangle": "TriP",
    "tetrahedron": "TetP",
    "quadrilateral": "Quad",
    "hexahedron": "Hex",
}


def weight(x):
    return 2 + np.sin(x.sum(axis=0))


def tensor(x):
    dim = len(x)
    return np.multiply.outer(2 * np.eye(dim) + np.triu(np.ones((dim, dim))), weight(x))


def velocity(x):
    return np.cos(x[::-1])


def assert_close(ours, theirs, tol=1e-12):
    assert abs(ours - theirs).max() <= tol * abs(theirs).max()


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", MESHES)
def test_forms_match_scikit_fem(kind, degree):
    mesh = MESHES[kind]()
    space = fem.Space(mesh, degree)
    element = getattr(skfem, f"Element{ELEMENTS[kind.split()[-1]]}{degree}")()
    basis = skfem.Basis(mesh, element, quadrature=space._geometry.rule(2 * degree))
    free = basis.complement_dofs(basis.get_dofs())

    def assemble(form):
        return skfem.BilinearForm(form).assemble(basis)[free][:, free]

    assert_close(space.points, basis.doflocs[:, free])
    assert_close(space.mass(weight), assemble(lambda u, v, w: weight(w.x) * u * v))
    assert_close(space.stiffness(weight), assemble(lambda u, v, w: weight(w.x) * dot(grad(u), grad(v))))
    assert_close(space.stiffness(tensor), assemble(lambda u, v, w: dot(mul(tensor(w.x), grad(u)), grad(v))))
    assert_close(space.convection(velocity), assemble(lambda u, v, w: dot(velocity(w.x), grad(u)) * v))
    assert_close(space.load(weight), skfem.LinearForm(lambda v, w: weight(w.x) * v).assemble(basis)[free])


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", [kind for kind in MESHES if kind != "curved tetrahedron"])
def test_boundary_mass_matches_scikit_fem(kind, degree):
    mesh = MESHES[kind]()
    element = getattr(skfem, f"Element{ELEMENTS[kind.split()[-1]]}{degree}")()
    basis = skfem.FacetBasis(mesh, element, intorder=2 * degree + 2)
    expected = skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis)
    assert_close(fem.Space(mesh, degree, None).boundary_mass("all"), expected, 1e-9)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", MESHES)
def test_probes_find_the_quadrature_points_and_the_nodes(kind, degree):
    space = fem.Space(MESHES[kind](), degree, None)
    values, weights, points = space.quadrature(2 * degree)
    assert_close(space.probes(points), values)
    assert_close(space.probes(space.points), sparse.eye_array(space.size, format="csr"))
    assert_close(values.T @ sparse.diags_array(weights) @ values, space.mass())


def test_plate_uses_the_default_mesh_and_rule_of_scikit_fem():
    # Enough cells for several chunks.
    ticks = np.linspace(0, 1, 81)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(ticks, ticks), skfem.ElementTriP1())
    expected = skfem.BilinearForm(lambda u, v, w: weight(w.x) * u * v).assemble(basis)
    assert_close(fem.Space(fem.unit_square(80), dirichlet=None).mass(weight), expected)


def test_matrices_are_canonical_and_exactly_symmetric():
    space = fem.Space(MESHES["tetrahedron"](), 2, "left")
    R = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    anisotropic = space.stiffness(R @ np.diag([1.0, 2.0, 7.0]) @ R.T)
    for M in [space.mass(weight), anisotropic, space.boundary_mass("top"), *space.masses([1, weight])]:
        assert isinstance(M, sparse.csr_array)
        assert (M.dtype, M.indices.dtype, M.indptr.dtype) == (np.float64, np.int32, np.int32)
        assert sparse.csr_array((M.data, M.indices, M.indptr)).has_canonical_format
        assert (M != M.T).nnz == 0


def test_masses_share_a_pattern_that_none_can_corrupt():
    space = fem.Space(fem.unit_square(4))
    first, second = space.masses([lambda x: x[0] < 0.5, 3])
    assert np.shares_memory(first.indices, second.indices)
    with pytest.raises(ValueError, match="read-only"):
        first.eliminate_zeros()
    space.stiffness().eliminate_zeros()
    assert_close(second, 3 * space.mass())
    assert space.masses([]) == []


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("mesh", [fem.interval, fem.unit_square, fem.unit_cube])
def test_load_of_an_aligned_indicator_is_exact(mesh, degree):
    space = fem.Space(mesh(4), degree, None)
    load = space.load(lambda x: ((x >= 0.25) & (x <= 0.5)).all(axis=0))
    assert load.sum() == pytest.approx(0.25**space.dim, rel=1e-13)
    assert load @ space.points[0] == pytest.approx(0.375 * 0.25**space.dim, rel=1e-13)


@pytest.mark.parametrize("order", range(11))
@pytest.mark.parametrize("mesh", [fem.interval, fem.unit_square, fem.unit_cube])
def test_quadrature_has_its_order_and_positive_weights(mesh, order):
    _, weights, x = fem.Space(mesh(1), dirichlet=None).quadrature(order)
    assert weights.min() > 0
    powers = np.diff(np.linspace(0, order, len(x) + 1).astype(int))
    assert weights @ (x ** powers[:, None]).prod(axis=0) == pytest.approx(1 / (powers + 1).prod(), rel=1e-12)
    assert weights @ x[0] ** order == pytest.approx(1 / (order + 1), rel=1e-12)


def tensor_mesh(kind, dim):
    return lambda n: kind.init_tensor(*[np.linspace(0, 1, n + 1)] * dim)


@pytest.mark.parametrize(
    ("mesh", "degree", "sizes", "bound"),
    [
        (fem.interval, 1, (8, 16, 32), 1e-3),
        (fem.interval, 2, (8, 16, 32), 1e-5),
        (fem.unit_square, 1, (8, 16, 32), 2e-3),
        (fem.unit_square, 2, (4, 8, 16), 1e-4),
        (fem.unit_cube, 1, (6, 9, 12), 2e-2),
        (fem.unit_cube, 2, (3, 4, 6), 3e-3),
        (tensor_mesh(skfem.MeshQuad, 2), 1, (4, 8, 16), 3e-3),
        (tensor_mesh(skfem.MeshHex, 3), 2, (2, 3, 4), 3e-3),
    ],
)
def test_poisson_converges_with_order_degree_plus_one(mesh, degree, sizes, bound):
    def exact(x):
        return np.sin(np.pi * x).prod(axis=0)

    errors = []
    for n in sizes:
        space = fem.Space(mesh(n), degree)
        u = spsolve(space.stiffness(), space.dim * np.pi**2 * space.load(exact))
        values, weights, points = space.quadrature(2 * degree + 2)
        errors.append(np.sqrt(weights @ (values @ u - exact(points)) ** 2))
    assert -np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(degree + 1, abs=0.2)
    assert errors[-1] < bound


def test_robin_problem_with_convection_is_exact_for_a_quadratic():
    # u = x (3 - 2 x) solves -u'' + 3 u' = 13 - 12 x with u(0) = 0 and u'(1) + u(1) = 0.
    for mesh, flow in [(fem.interval(3), 3), (fem.unit_square(3), lambda x: [3, x[0]])]:
        space = fem.Space(mesh, 2, "left")
        A = space.stiffness() + space.convection(flow) + space.boundary_mass("right")
        u = spsolve(A, space.load(lambda x: 13 - 12 * x[0]))
        assert_close(u, space.interpolate(lambda x: x[0] * (3 - 2 * x[0])))


@given(st.integers(0, 1000), st.sampled_from([1e-9, 1.0, 1e9]))
def test_energy_does_not_depend_on_numbering_orientation_or_units(seed, scale):
    random = np.random.default_rng(seed)
    cube = fem.unit_cube(2)
    order = random.permutation(cube.nvertices)
    mesh = skfem.MeshTet(scale * cube.p[:, order], random.permuted(np.argsort(order)[cube.t], axis=0))
    space = fem.Space(mesh, 2, None)
    u = space.project(lambda x: x[0] * x[1] / scale**2)
    assert_close(u, space.points[0] * space.points[1] / scale**2)
    assert u @ space.mass() @ u / scale**3 == pytest.approx(1 / 9)
    assert u @ space.stiffness() @ u / scale == pytest.approx(2 / 3)


def test_space_pickles():
    space = fem.Space(fem.unit_square(3), 2, lambda x: x[0] == 0)
    expected = space.mass(), space.probes([0.3, 0.4])
    copy = pickle.loads(pickle.dumps(space))
    assert_close(copy.mass(), expected[0])
    assert_close(copy.probes([0.3, 0.4]), expected[1])
