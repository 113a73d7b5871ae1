"""The less common datasets, cells and spellings of each format, which must not be taken for damage."""

import base64
import lzma
import zlib

import meshio
import numpy as np
import pytest

import fem

SQUARE = [0, 0, 0, 2, 0, 0, 0, 1, 0, 2, 1, 0]
CUBE = [*SQUARE, 0, 0, 3, 2, 0, 3, 0, 1, 3, 2, 1, 3]


def read(path, data):
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return fem.read_mesh(path)


def measures(mesh):
    """Of the domain, and of each named boundary."""
    space = fem.Space(mesh, dirichlet=None)
    return {"": space.mass().sum()} | {name: space.boundary_mass(name).sum() for name in mesh.boundaries or {}}


def legacy(dataset, sections, binary):
    data = f"# vtk DataFile Version 5.1\n\n{'BINARY' if binary else 'ASCII'}\nDATASET {dataset}\n".encode()
    for header, dtype, values in sections:
        array = np.array(values, f">{dtype}")
        data += header.encode() + b"\n" + (array.tobytes() if binary else " ".join(map(str, array)).encode()) + b"\n"
    return data


def one_cell(points, vtk_type, nodes):
    return [
        (f"POINTS {len(points) // 3} float", "f4", points),
        (f"CELLS 1 {len(nodes) + 1}", "i4", [len(nodes), *nodes]),
        ("CELL_TYPES 1", "i4", [vtk_type]),
    ]


POINTS = ("POINTS 4 double", "f8", SQUARE)
DATASETS = {
    "pixel": ("UNSTRUCTURED_GRID", one_cell(SQUARE, 8, range(4)), {"": 2}),
    "voxel": ("UNSTRUCTURED_GRID", one_cell(CUBE, 11, range(8)), {"": 6}),
    "strip": ("UNSTRUCTURED_GRID", one_cell(SQUARE, 6, [0, 1, 2, 2, 1, 2, 3]), {"": 2}),
    "polyline": ("UNSTRUCTURED_GRID", one_cell([0, 0, 0, 0, 1, 0, 0, 5, 0], 4, range(3)), {"": 5}),
    "polydata": (
        "POLYDATA",
        [
            POINTS,
            ("POLYGONS 2 3\nOFFSETS vtktypeint32", "i4", [0, 3]),
            ("CONNECTIVITY vtktypeint64", "i8", [0, 1, 2]),
            ("TRIANGLE_STRIPS 1 4", "i4", [3, 1, 2, 3]),
            ("LINES 1 4", "i4", [3, 0, 1, 3]),
            ("VERTICES 1 3", "i4", [2, 0, 1]),
            ("CELL_DATA 4\nSCALARS CellEntityIds short\nLOOKUP_TABLE default", "i2", [9, 7, 1, 1]),
        ],
        {"": 2, "7": 3},
    ),
    "image": ("STRUCTURED_POINTS", [("DIMENSIONS 3 1 4\nORIGIN 1 1 1\nASPECT_RATIO 0.5 9 2", "i4", [])], {"": 6}),
    "rectilinear": (
        "RECTILINEAR_GRID",
        [
            ("DIMENSIONS 3 2 2\nX_COORDINATES 3 int", "i4", [0, 1, 4]),
            ("Y_COORDINATES 2 float", "f4", [0, 2]),
            ("Z_COORDINATES 2 double", "f8", [1, 4]),
            ("CELL_DATA 2\nFIELD FieldData 1\nvtkGhostType 1 2 unsigned_char", "u1", [32, 0]),
        ],
        {"": 18},
    ),
    "curvilinear": ("STRUCTURED_GRID", [("DIMENSIONS 2 2 2\nPOINTS 8 double", "f8", CUBE)], {"": 6}),
}


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("name", DATASETS)
def test_legacy_datasets(tmp_path, name, binary):
    dataset, sections, expected = DATASETS[name]
    data = legacy(dataset, sections, binary)
    assert measures(read(tmp_path / "a.vtk", data)) == pytest.approx(expected)
    with pytest.raises(fem.InputError, match="cut off"):
        read(tmp_path / "a.vtk", data[:-4])


@pytest.mark.parametrize("binary", [False, True])
def test_legacy_attributes_are_passed_over(tmp_path, binary):
    sections = [
        *one_cell(SQUARE, 8, range(4)),
        ("POINT_DATA 4\nNORMALS n float", "f4", [np.nan] * 12),
        ("METADATA\nCOMPONENT_NAMES\n\ny\n\nINFORMATION 0\n\nTENSORS6 s double", "f8", range(24)),
        ("TEXTURE_COORDINATES t 2 float", "f4", range(8)),
        ("COLOR_SCALARS c 3", "u1", [1] * 12),
        ("SCALARS Température unsigned_long 2\nLOOKUP_TABLE mine", "u8", [10] * 8),
        ("LOOKUP_TABLE mine 2", "u1", [1] * 8),
        ("GLOBAL_IDS g vtkIdType", "i4", range(4)),
        ("CELL_DATA 1\nFIELD f 3\nNULL_ARRAY\nnote 1 1 string", "u1", [0xC1, 55] if binary else [7]),
        ("skfem:s:c%C3%B4t%C3%A9%20壁 1 1 bit", "u1", [128 if binary else 1]),
    ]
    data = legacy("UNSTRUCTURED_GRID", sections, binary).replace(b"nan", b"-nan(ind)")
    assert read(tmp_path / "a.vtk", data).subdomains == {"côté 壁": [0]}


@pytest.mark.parametrize("form", ["binary", "raw", "base64"])
@pytest.mark.parametrize(("compressor", "order"), [(None, ">"), ("ZLib", "<"), ("LZMA", ">")])
def test_vtu_encodings(tmp_path, form, compressor, order):
    appended, elements = b"", []
    for name, dtype, values in [
        ("Points", "Float32", CUBE),
        ("connectivity", "Int32", [*range(8), *range(4), 0, 1]),
        ("offsets", "Int64", [8, 12, 14]),
        ("types", "UInt8", [11, 8, 2]),
        ("CellEntityIds", "Int16", [1, 7, 0]),
    ]:
        body = np.array(values, np.dtype(dtype.lower()).newbyteorder(order)).tobytes()
        header = [len(body)]
        if compressor:
            body = {"ZLib": zlib, "LZMA": lzma}[compressor].compress(body)
            header = [1, *header, 0, len(body)]
        parts = [np.array(header, f"{order}u8").tobytes(), body]
        packed = b"".join(parts if form == "raw" else map(base64.b64encode, parts))
        inside = f'"binary">{packed.decode()}' if form == "binary" else f'"appended" offset="{len(appended)}">'
        elements.append(f'<DataArray Name="{name}" type="{dtype}" format={inside}</DataArray>')
        appended += packed
    options = f'byte_order="{"Big" if order == ">" else "Little"}Endian" header_type="UInt64"'
    options += f' compressor="vtk{compressor}DataCompressor"' if compressor else ""
    data = f"""<VTKFile type="UnstructuredGrid" version="2.2" {options}><UnstructuredGrid>
        <FieldData><Array type="String" Name="Größe" format="ascii">97 0</Array></FieldData>
        <Piece NumberOfPoints="8" NumberOfCells="3"><Points>{elements[0]}</Points>
        <Cells>{"".join(elements[1:4])}</Cells><CellData>{elements[4]}</CellData></Piece></UnstructuredGrid>
        """.encode("cp1252")
    if form != "binary":
        data += b'<AppendedData encoding="%b">\n_%b</AppendedData>' % (form.encode(), appended)
    assert measures(read(tmp_path / "a.vtu", data + b"</VTKFile>")) == pytest.approx({"": 6, "7": 2})


def xdmf(grid):
    return f'<Xdmf><Domain><DataItem Name="y" Dimensions="4">0 0 1 1</DataItem><Grid>{grid}</Grid></Domain></Xdmf>'


@pytest.mark.parametrize("encoding", ["utf-8", "shift_jis"])
def test_xdmf_spellings(tmp_path, encoding):
    (tmp_path / "x.bin").write_bytes(b"head" + np.array([0, 2, 0, 2], ">f8").tobytes())
    geometry = """<Geometry GeometryType="x_y">
        <DataItem Format="Binary" Endian="Big" Seek="4" Precision="8" Dimensions="4">x.bin</DataItem>
        <DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="y"]</DataItem></Geometry>"""
    flat = '<Topology Type="triangle" BaseOffset="1"><DataItem Dimensions="6">1 2 3 2 3 4</DataItem></Topology>'
    assert measures(read(tmp_path / "a.xmf", xdmf(geometry + flat))) == pytest.approx({"": 2})
    mixed = """<Topology TopologyType="Mixed"><DataItem Dimensions="17">1 1 0 2 3 0 1 3 4 0 1 2 3 3 1 2 3</DataItem>
        </Topology><Attribute Name="medit:ref" Center="Cell"><DataItem Dimensions="4">0 7 0 0</DataItem></Attribute>
        <Attribute Name="skfem:s:壁" Center="Cell"><DataItem Dimensions="4">0 0 0 1</DataItem></Attribute>"""
    text = f'<?xml version="1.0" encoding="{encoding}"?>' + xdmf(geometry + mixed)
    mesh = read(tmp_path / "a.xmf", text.encode(encoding))
    assert measures(mesh) == pytest.approx({"": 2, "7": 3})
    assert mesh.subdomains == {"壁": [1]}


def test_netgen_neutral(tmp_path):
    solid = read(tmp_path / "a.mesh", "4\n0 0 0\n1 0 0\n0 1 0\n0 0 3\n1\n2 1 2 3 4\n1\n5 1 2 3\n")
    assert measures(solid) == pytest.approx({"": 0.5, "5": 0.5})
    assert solid.subdomains == {"2": [0]}
    plane = read(tmp_path / "a.mesh", "3\n0 0\n2 0\n0 1\n1\n1 1 2 3\n1\n4 1 2\n")
    assert measures(plane) == pytest.approx({"": 1, "4": 2})


NODES = "*Node\n1, 0, 0\n2, 2, 0\n3, 2, 1\n30, 0, 1\n"
PLATE = NODES + "*Element, type=CPS3, elset=Tôle\n1, 1, 30, 3\n2, 1, 2, 3"


@pytest.mark.parametrize("independent", [False, True])
def test_an_abaqus_assembly_has_its_own_labels_and_names(tmp_path, independent):
    mesh = PLATE + "\n*Nset, nset=Set-1\n1, 2\n"
    text = f"""*Part, name=Plate\n{"" if independent else mesh}*End Part
        *Assembly, name=Assembly
        *Instance, name=Plate-1, part=Plate\n{mesh if independent else ""}*End Instance
        *Node, nset=Handle\n1, 5, 5, 5\n2, 6, 5, 5
        *Nset, nset=Points, generate\n1, 2, 1
        *Nset, nset=Set-1, instance=Plate-1\n1, 30
        *Nset, nset=Both\nPlate-1.Set-1, Handle, Plate-1.3
        *Element, type=MASS, elset=Weight\n1, 1
        *Element, type=SpringA\n2, 1, Plate-1.3
        *End Assembly\n"""
    mesh = read(tmp_path / "a.inp", text)
    assert measures(mesh) == pytest.approx({"": 2, "Set-1": 1, "Plate-1.Set-1": 2, "Both": 3})
    assert list(mesh.subdomains) == ["Tôle"]


def test_an_abaqus_file_needs_no_last_line_end(tmp_path):
    assert measures(read(tmp_path / "a.inp", PLATE)) == pytest.approx({"": 2})


GMSH = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"


def test_gmsh_regions_with_split_quadrilaterals_and_text_between_sections(tmp_path):
    text = f"""made by a script\n{GMSH}$PhysicalNames\n1\n2 1 "Körper"\n$EndPhysicalNames\n// nodes
        $Nodes\n5\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n5 2 0 0\n$EndNodes
        $Elements\n3\n1 3 2 1 1 1 2 3 4\n2 2 2 2 2 2 5 3\n3 2 2 8 2 2 5 3\n$EndElements\nthe end\n"""
    mesh = read(tmp_path / "a.msh", text).refined()
    assert {name: len(cells) for name, cells in mesh.subdomains.items()} == {"Körper": 8, "2": 4, "8": 4}
    assert mesh.p[0, mesh.t[:, mesh.subdomains["Körper"]]].max() == 1


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.vtk", "# vtk DataFile Version 3.0\nt\nASCII\nDATASET TABLE\nROW_DATA 0\n", "TABLE"),
        ("a.vtk", legacy("UNSTRUCTURED_GRID", one_cell(CUBE, 7, range(5)), False), "polygon with 5"),
        ("a.vtk", legacy("POLYDATA", [POINTS], True), "no cells"),
        ("a.vtk", '<VTKFile type="UnstructuredGrid"/>', "not a legacy"),
        ("a.vtu", '<VTKFile type="PolyData"/>', "PolyData"),
        ("a.xdmf", xdmf('<Topology Type="2DCoRectMesh"/><Geometry Type="Origin_DxDy"/>'), "ORIGIN_DXDY"),
        ("a.msh", GMSH + "$ParametricNodes\n0\n$EndParametricNodes\n", "SaveParametric"),
        ("a.msh", GMSH + "$NodeData\n0\n$EndNodeData\n", r"0 \$Nodes"),
        ("a.msh", GMSH + "$Nodes\n1\n1 0 0 0\n$EndNodes\n$Elements\n1\n1 140 0 1\n$EndElements\n", "not supported"),
        ("a.mesh", '{"version": 1}', "not a Medit"),
        ("a.mesh", "3 1\n0 0\n1 0\n0 1\n", "neither"),
        ("a.inp", "3 1 0 0 0\n1 0 0 0\n", "no Abaqus mesh"),
    ],
    ids=lambda value: value if len(value) < 20 else "",
)
def test_a_sound_file_that_is_refused_is_not_called_damaged(tmp_path, name, text, message):
    with pytest.raises(fem.InputError, match=message) as refusal:
        read(tmp_path / name, text)
    cause = str(refusal.value).partition(name)[2]
    assert "damaged" not in cause
    assert "cut off" not in cause


@pytest.mark.parametrize(("suffix", "spelled"), [(".vtu", "5 % 温度"), (".vtk", "5%20%25%20温度")])
def test_field_names_in_any_script(tmp_path, suffix, spelled):
    space, path = fem.Space(fem.unit_square(1), dirichlet=None), tmp_path / f"é{suffix}"
    u = space.interpolate(lambda x: x[0])
    fem.write_fields(path, space, {"Température": u, "5 % 温度": u[:, None]})
    written = meshio.read(path)
    assert list(written.point_data) == ["Température", f"{spelled}_0"]
    assert np.array_equal(written.point_data["Température"].ravel(), written.points[:, 0])
    assert measures(fem.read_mesh(path)) == pytest.approx({"": 1})
    with pytest.raises(fem.InputError, match="cannot hold"):
        fem.write_fields(path, space, {"a\nb": u})
