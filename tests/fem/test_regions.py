import meshio
import numpy as np
import pytest

import fem

POINTS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [3, 3, 0]], float)
CELLS = np.array([[0, 1, 2], [1, 3, 2]])  # of the areas 1/2 and 5/2


def halves(mesh):
    return mesh.with_subdomains({"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5, "all": lambda x: x[0] < 9})


def piecewise(left, right):
    return lambda x: np.where(x[0] < 0.5, left(x), right(x))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("mesh", [fem.interval(4), fem.unit_square(4), fem.unit_cube(2)], ids=["1D", "2D", "3D"])
def test_a_dictionary_is_the_piecewise_function(mesh, degree, monkeypatch):
    monkeypatch.setattr("fem._geometry._CHUNK_POINTS", 40)
    space = fem.Space(halves(mesh), degree, dirichlet="left")
    by_name, function = {"a": 3.0, "b": lambda x: 1 + x[-1]}, piecewise(lambda x: 3.0, lambda x: 1 + x[-1])
    for form in (
        space.mass,
        space.stiffness,
        lambda f: space.masses([1.0, f])[1],
        lambda f: space.boundary_mass("all", f),
    ):
        np.testing.assert_allclose(form(by_name).toarray(), form(function).toarray(), atol=1e-13)
    for form in (
        space.load,
        space.project,
        lambda f: space.loads([f, 1.0])[:, 0],
        lambda f: space.boundary_load("all", f),
    ):
        np.testing.assert_allclose(form(by_name), form(function), atol=1e-12)
    off = abs(space.points[0] - 0.5) > 1e-9
    np.testing.assert_allclose(space.interpolate(by_name)[off], space.interpolate(function)[off])
    np.testing.assert_allclose(
        space.interpolate({"a": lambda x: x[0], "b": lambda x: x[0]}), space.points[0], atol=1e-15
    )


def test_regions_take_vectors_and_mix_numbers_with_matrices():
    space, D = fem.Space(halves(fem.unit_square(4))), np.array([[2.0, 1], [1, 3]])
    expected = space.stiffness(piecewise(lambda x: 5 * np.eye(2)[..., None], lambda x: D[..., None]))
    np.testing.assert_allclose(space.stiffness({"a": 5, "b": D}).toarray(), expected.toarray(), atol=1e-13)
    expected = space.convection(lambda x: [x[0] < 0.5, x[1] * (x[0] > 0.5)])
    np.testing.assert_allclose(space.convection({"a": [1, 0], "b": lambda x: [0, x[1]]}).toarray(), expected.toarray())


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"a": 1, "c": 2}, "'c'.*'a', 'b', 'all'"),
        ({"a": 1}, "no value for cells of 'b'"),
        ({}, "no value"),
        ({"a": 1, "all": 2}, "both 'a' and 'all'"),
        ({"a": 1, "b": -1}, r"diffusion\['b'\] is negative"),
        ({"a": np.nan, "b": 1}, r"diffusion\['a'\] has NaN"),
    ],
)
def test_wrong_regions_are_refused(values, message):
    with pytest.raises(fem.InputError, match=message):
        fem.Space(halves(fem.unit_square(2))).stiffness(values)


def test_cells_without_a_region_are_refused():
    with pytest.raises(fem.InputError, match="has none"):
        fem.Space(fem.interval(4)).load({"a": 1})
    with pytest.raises(fem.InputError, match="2 cells that lie in no region"):
        fem.Space(fem.interval(4).with_subdomains({"a": lambda x: x[0] < 0.5})).load({"a": 1})


@pytest.mark.parametrize("degree", [1, 2])
def test_a_boundary_load_integrates_over_the_boundary(degree):
    space = fem.Space(halves(fem.unit_square(2)), degree, dirichlet=None)
    assert space.boundary_load("top", lambda x: x[0]) @ space.interpolate(lambda x: x[0] + x[1]) == pytest.approx(5 / 6)
    assert space.boundary_load("left", {"a": 2}).sum() == pytest.approx(2)
    with pytest.warns(UserWarning, match="dirichlet holds"):
        assert not fem.Space(fem.unit_square(2), degree).boundary_load("top").any()


@pytest.mark.parametrize("degree", [1, 2])
def test_free_unknowns_are_found_among_all(degree):
    held, whole = (fem.Space(fem.l_shape(2), degree, dirichlet) for dirichlet in ("all", None))
    np.testing.assert_array_equal(whole.points[:, held.free], held.points)


def areas(path):
    mesh = fem.read_mesh(path)
    space, names = fem.Space(mesh, dirichlet=None), list(mesh.subdomains or ())
    return {name: pytest.approx(space.load({other: other == name for other in names}).sum()) for name in names}


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "xdmf"])
@pytest.mark.parametrize(
    "field", ["MaterialIDs", "material", "mat_id", "attribute", "Region", "cell_tags", "name_to_read"]
)
def test_material_numbers_are_regions(tmp_path, suffix, field):
    data = {"ObjectId": [[1, 1]], field: [[0, 7]], "pressure": [[3, 4]]}
    meshio.write_points_cells(tmp_path / f"m.{suffix}", POINTS, [("triangle", CELLS)], cell_data=data)
    assert areas(tmp_path / f"m.{suffix}") == {"0": 0.5, "7": 2.5}


def test_a_quantity_is_no_material_number(tmp_path):
    meshio.write_points_cells(tmp_path / "m.vtu", POINTS, [("triangle", CELLS)], cell_data={"material": [[0.5, 2.0]]})
    assert areas(tmp_path / "m.vtu") == {}


def test_the_reference_0_of_medit_is_a_region_and_keys_may_be_numbers(tmp_path):
    meshio.write_points_cells(tmp_path / "m.mesh", POINTS, [("triangle", CELLS)], cell_data={"medit:ref": [[0, 2]]})
    assert fem.Space(fem.read_mesh(tmp_path / "m.mesh"), dirichlet=None).load({0: 4, 2: 2}).sum() == pytest.approx(7)


def test_abaqus_sections_name_their_materials(tmp_path):
    (tmp_path / "m.inp").write_text(
        "*NODE\n1,0,0\n2,1,0\n3,0,1\n4,3,3\n*ELEMENT,TYPE=DC2D3\n1,1,2,3\n2,2,4,3\n*ELSET,ELSET=_P1\n1\n*ELSET,ELSET=_P2\n2\n"
        "*Solid Section, elset=_P1, material=Copper\n,\n*Solid Section, elset=_P2, material=PVC\n,\n"
    )
    space = fem.Space(fem.read_mesh(tmp_path / "m.inp"), dirichlet=None)
    assert space.load({"Copper": 4, "PVC": 2}).sum() == pytest.approx(7)


def test_xdmf_tags_in_grids_of_their_own(tmp_path):
    def grid(kind, cells, inside):
        attributes = f'TopologyType="{kind}" NodesPerElement="{len(cells[0])}"'
        return f"<Grid><Topology {attributes}>{item(cells)}</Topology>{inside}</Grid>"

    def item(values):
        shape, text = " ".join(map(str, np.shape(values))), " ".join(map(str, np.ravel(values).astype(int)))
        return f'<DataItem Dimensions="{shape}" NumberType="Int">{text}</DataItem>'

    def tags(values):
        return f'<Attribute Name="mine" Center="Cell">{item(values)}</Attribute>'

    grids = grid("Triangle", CELLS, f"<Geometry>{item(POINTS)}</Geometry>")
    grids += grid("Triangle", CELLS[::-1], tags([4, 9])) + grid("PolyLine", [[1, 0]], tags([2]))
    (tmp_path / "m.xdmf").write_text(f"<Xdmf><Domain>{grids}</Domain></Xdmf>")
    assert areas(tmp_path / "m.xdmf") == {"9": 0.5, "4": 2.5}
    assert fem.Space(fem.read_mesh(tmp_path / "m.xdmf"), dirichlet=None).boundary_load("2").sum() == pytest.approx(1)
