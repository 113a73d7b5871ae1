"""The names of boundaries and regions under refinement."""

import copy
import pickle

import numpy as np
import pytest
import skfem

import fem

TICKS = np.array([0, 0.25, 1])
SECOND_ORDER = {
    skfem.MeshTri1: skfem.MeshTri2,
    skfem.MeshQuad1: skfem.MeshQuad2,
    skfem.MeshTet1: skfem.MeshTet2,
    skfem.MeshHex1: skfem.MeshHex2,
}
MESHES = [kind.init_tensor(*[TICKS] * kind.elem.refdom.dim()) for kind in SECOND_ORDER]
MESHES += [skfem.MeshLine(TICKS), *(SECOND_ORDER[type(mesh)].from_mesh(mesh) for mesh in MESHES)]
FACETS = {"left": lambda x: np.isclose(x[0], 0), "wall": lambda x: np.isclose(x[0], 0.25)}
CELLS = {"near": lambda x: x[0] < 0.25, "far": lambda x: x[0] > 0.25}


def assert_named(mesh):
    assert {name: part.tolist() for name, part in mesh.boundaries.items()} == {
        name: mesh.facets_satisfying(test).tolist() for name, test in FACETS.items()
    }
    assert {name: part.tolist() for name, part in mesh.subdomains.items()} == {
        name: mesh.elements_satisfying(test).tolist() for name, test in CELLS.items()
    }


@pytest.mark.parametrize("original", MESHES, ids=lambda mesh: type(mesh).__name__)
def test_names_in_a_file_survive_every_refinement(tmp_path, original):
    original.with_boundaries(FACETS, boundaries_only=False).with_subdomains(CELLS).save(tmp_path / "a.vtu")
    mesh = fem.read_mesh(tmp_path / "a.vtu")
    for fine in (mesh, mesh.refined(0), mesh.refined(), mesh.refined(2), mesh.refined().refined()):
        assert type(fine) is type(original)
        assert_named(fine)
    assert fine.nelements == mesh.nelements * 4 ** mesh.dim()
    if mesh.t.shape[0] == mesh.dim() + 1:
        for _ in range(3):
            mesh = mesh.refined(np.arange(0, mesh.nelements, 3))
            assert_named(mesh)


@pytest.mark.parametrize("make", [fem.interval, fem.unit_square, fem.unit_cube, fem.l_shape])
def test_built_in_meshes_keep_the_measure_of_each_side(make):
    def sides(mesh):
        space = fem.Space(mesh, dirichlet=None)
        return {name: space.boundary_mass(name).sum() for name in mesh.boundaries}

    assert sides(make(2).refined([0, 1]).refined().refined([2])) == pytest.approx(sides(make(2)))


def test_copies_keep_names_too(tmp_path):
    cube = fem.unit_cube(2)
    shallow = copy.copy(cube)
    shallow.doflocs = 2 * cube.p
    for mesh, area in [
        (cube.scaled(1e-9).translated([1e-6, 0, 0]), 1e-18),
        (cube.restrict(lambda x: x[1] < 0.5, return_mapping=True)[0], 0.5),
        (cube.with_subdomains(CELLS).with_boundaries({"other": FACETS["left"]}), 1),
        (pickle.loads(pickle.dumps(cube)), 1),
        (copy.deepcopy(cube), 1),
        (shallow, 4),
    ]:
        mesh.refined().save(tmp_path / "a.vtu")
        space = fem.Space(fem.read_mesh(tmp_path / "a.vtu"), dirichlet=None)
        assert space.boundary_mass("left").sum() / area == pytest.approx(1)
