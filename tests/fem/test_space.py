"""Meshes, boundaries, point values and bad arguments."""

import subprocess
import sys

import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import eigh

import fem
from fem._facets import facet_vertices, number_columns


def test_import_is_light():
    code = "import sys, fem; sys.exit(bool({'meshio', 'matplotlib', 'lowrank_lyap'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("kind", [skfem.MeshLine, skfem.MeshTri, skfem.MeshQuad, skfem.MeshTet, skfem.MeshHex])
def test_facets_are_numbered_as_in_scikit_fem(kind):
    mesh = kind().refined(2)
    assert np.array_equal(number_columns(facet_vertices(mesh)), mesh.t2f.ravel())
    # Keys that would overflow 64 bits.
    assert np.array_equal(number_columns(facet_vertices(mesh) * 10**6), mesh.t2f.ravel())


@pytest.mark.parametrize("mesh", [fem.interval, fem.unit_square, fem.unit_cube])
def test_named_sides(mesh):
    mesh = mesh(3)
    for index, name in enumerate(["left", "right", "bottom", "top", "front", "back"][: 2 * mesh.dim()]):
        axis, value = divmod(index, 2)
        space = fem.Space(mesh, 2, name)
        assert space.size == 6 * 7 ** (space.dim - 1)
        assert np.abs(space.points[axis] - value).min() == pytest.approx(1 / 6)
        by_predicate = fem.Space(mesh, 2, lambda x, axis=axis, value=value: x[axis] == value)
        assert np.array_equal(by_predicate.points, space.points)
    assert fem.Space(mesh, 1, ["left", "right"]).size == 2 * 4 ** (mesh.dim() - 1)


def test_l_shape():
    space = fem.Space(fem.l_shape(3), dirichlet=None)
    assert space.mass().sum() == pytest.approx(3)
    assert space.boundary_mass(["reentrant", "top", "top"]).sum() == pytest.approx(3)
    space = fem.Space(fem.l_shape(6), 2)
    lowest = eigh(space.stiffness().toarray(), space.mass().toarray(), subset_by_index=[0, 0])[0][0]
    assert 9.6397238 < lowest < 9.68


def test_a_boundary_named_all_is_reached_through_a_list():
    mesh = skfem.MeshTri().refined(2).with_boundaries({"all": lambda x: x[0] == 0})
    assert (fem.Space(mesh).size, fem.Space(mesh, 1, ["all"]).size) == (9, 20)


def test_periodic_mesh():
    space = fem.Space(skfem.MeshLine1DG.init_tensor(np.linspace(0, 1, 21), periodic=[0]), 2)
    eigenvalues = eigh(space.stiffness().toarray(), space.mass().toarray(), eigvals_only=True)
    assert eigenvalues[1:3] == pytest.approx([4 * np.pi**2] * 2, rel=1e-4)


@given(st.integers(0, 1000))
def test_graded_line_with_unsorted_nodes(seed):
    random = np.random.default_rng(seed)
    nodes = np.linspace(0, 1, 12) ** 4
    space = fem.Space(skfem.MeshLine(random.permutation(nodes)))
    assert np.array_equal(np.sort(space.points[0]), nodes[1:-1])
    x = np.append(random.random(50) ** 4, [0, 1])
    u = space.interpolate(lambda x: np.sin(np.pi * x))
    assert space.evaluate(u, x) == pytest.approx(np.interp(x, nodes, np.sin(np.pi * nodes)))


@given(st.integers(0, 1000))
def test_blocks_are_evaluated_on_a_stretched_mesh(seed):
    def f(x):
        return x[0] * x[1] + x[1] ** 2

    space = fem.Space(skfem.MeshTri.init_tensor(np.linspace(0, 1, 30) ** 6, np.linspace(0, 1, 4)), 2, None)
    x = np.random.default_rng(seed).random((2, 7, 9)) ** 3
    values = space.evaluate(np.column_stack([space.interpolate(f), space.interpolate(lambda x: 2)]), x)
    assert values[..., 0] == pytest.approx(f(x))
    assert values[..., 1] == pytest.approx(2)


def test_vertex_values_include_dirichlet_zeros_and_skip_unused_nodes():
    square = fem.unit_square(2)
    mesh = skfem.MeshTri(np.hstack([[[5], [5]], square.p, [[6], [6]]]), square.t + 1)
    space = fem.Space(mesh, 2)
    assert space.size == 9
    assert np.array_equal(space.vertex_values(np.ones(9)), (mesh.p == 0.5).all(axis=0))
    assert space.vertex_values(np.ones((9, 3))).shape == (11, 3)


@pytest.mark.parametrize("mesh", [fem.interval(1), skfem.MeshTri.init_refdom(), fem.unit_cube(1)])
def test_constants_in_every_spelling(mesh):
    space = fem.Space(mesh, dirichlet=None)
    identity, ones = np.eye(space.dim, dtype=int), np.ones(space.dim)
    for diffusion in [
        np.float32(2),
        lambda x: 2,
        2 * identity,
        lambda x: 2 * identity,
        (2 * identity).tolist(),
    ]:
        assert space.stiffness(diffusion).toarray() == pytest.approx(2 * space.stiffness().toarray())
    for velocity in [lambda x: ones, lambda x: list(ones), np.ones_like]:
        assert space.convection(velocity).toarray() == pytest.approx(space.convection(ones).toarray())
    assert space.project(True) == pytest.approx(1)
    assert not space.project(0).any()


SQUARE = fem.unit_square(3)
SPACE = fem.Space(SQUARE)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: fem.interval(0), "n must be a whole number"),
        (lambda: fem.unit_square(2.5), "n must be a whole number"),
        (lambda: fem.unit_cube(10**5), "GB of memory"),
        (lambda: fem.Space("plate.msh"), "read_mesh"),
        (lambda: fem.Space(skfem.MeshWedge1()), "not supported"),
        (lambda: fem.Space(SQUARE, 3), "degree must be 1 or 2"),
        (lambda: fem.Space(fem.interval(1)), "no unknown"),
        (lambda: fem.Space(SQUARE, 1, "Left"), "'Left'.*'left', 'right', 'bottom', 'top'"),
        (lambda: fem.Space(SQUARE, 1, True), "dirichlet must be"),
        (lambda: fem.Space(SQUARE, 1, lambda x: x[0] > 2), "every boundary facet"),
        (lambda: fem.Space(SQUARE, 1, lambda x: x[0]), "True or False"),
        (lambda: fem.Space(skfem.MeshLine(np.array([0, 0.5, 0.5, 1]))), "flat or folded"),
        (lambda: fem.Space(skfem.MeshQuad(skfem.MeshQuad().p, np.array([[0, 1, 3, 2]]).T)), "flat or folded"),
        (lambda: fem.Space(skfem.MeshTri(SQUARE.p, np.tile(SQUARE.t, 2))), "overlap"),
        (lambda: SPACE.mass(lambda x: x), "weight must be one number"),
        (lambda: SPACE.mass(1j), "complex"),
        (lambda: SPACE.masses([1, np.nan]), r"weights\[1\] has NaN"),
        (lambda: SPACE.masses(np.sin), "sequence"),
        (lambda: SPACE.load(lambda x: 1 if x[0] < 0.5 else 0), "many points at once"),
        (lambda: SPACE.load(lambda x: None), "real numbers"),
        (lambda: SPACE.stiffness(-1), "negative"),
        (lambda: SPACE.stiffness([[1, 2], [2, 1]]), "semidefinite"),
        (lambda: SPACE.stiffness([1, 2]), "2 x 2 matrix"),
        (lambda: SPACE.convection(1.0), "vector of length 2"),
        (lambda: SPACE.evaluate(np.ones(16), [0.5, 0.5]), "free unknown"),
        (lambda: SPACE.probes(np.zeros((5, 2))), "transpose"),
        (lambda: SPACE.probes([0.5, 1.001]), "outside the mesh"),
        (lambda: fem.Space(fem.l_shape(2)).probes([0.1, 0.1]), "outside the mesh"),
        (lambda: fem.Space(fem.interval(4)).probes([0.5, -0.01]), "outside the mesh"),
        (lambda: fem.Space(skfem.MeshTri2.init_circle(1)).probes([0.72, 0.72]), "outside the mesh"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(fem.InputError, match=message):
        attempt()
