"""XDMF files, whose arrays may lie in an HDF5 or a binary file beside them.

These are read here. meshio knows one spelling of each type, and ignores byte orders and offsets.
"""

import math
from pathlib import Path
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from fem._errors import InputError
from fem._files.cell_lists import POLYGON, POLYLINE, POLYVERTEX, contents_of_list, record_starts
from fem._files.cells import NUMBERS, Contents, are_tags, marks_groups
from fem._files.text import check_claim, cut_off, parse_numbers, parse_xml, unsupported

# Each type under its number in a mixed list: its names, VTK's number for it, and its nodes if they are fixed.
_TYPES = {
    1: (("polyvertex",), POLYVERTEX, 0),
    2: (("polyline",), POLYLINE, 0),
    3: (("polygon",), POLYGON, 0),
    4: (("triangle",), 5, 3),
    5: (("quadrilateral",), 9, 4),
    6: (("tetrahedron",), 10, 4),
    7: (("pyramid",), 14, 5),
    8: (("wedge",), 13, 6),
    9: (("hexahedron",), 12, 8),
    34: (("edge_3",), 21, 3),
    35: (("quadrilateral_9", "quad_9"), 28, 9),
    36: (("triangle_6", "tri_6"), 22, 6),
    37: (("quadrilateral_8", "quad_8"), 23, 8),
    38: (("tetrahedron_10", "tet_10"), 24, 10),
    48: (("hexahedron_20", "hex_20"), 25, 20),
    50: (("hexahedron_27", "hex_27"), 29, 27),
}
_NUMBERS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


def read(data: bytes, path: Path) -> Contents:
    """The contents of an XDMF file."""
    root = parse_xml(data, "Xdmf")
    # Time series and mesh tags come as further grids, which borrow the geometry of the mesh.
    grids = [grid for grid in root.iter("Grid") if grid.find("Geometry") is not None]
    if len(grids) != 1:
        raise InputError(f"It has {len(grids)} grids with a geometry. Export one mesh on its own.")
    (grid,) = grids

    def arrays(part: Element) -> list[np.ndarray]:
        return [_array(_target(item, root), path.parent) for item in part.iterfind("DataItem")]

    topology, geometry = (_target(grid.findall(tag)[0], root) for tag in ("Topology", "Geometry"))
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
        raise unsupported(f"a geometry of the type {layout}")
    points = np.column_stack([array.ravel() for array in arrays(geometry)]).reshape(-1, len(layout.replace("_", "")))
    cell_data = {
        part.attrib["Name"]: arrays(part)[0].ravel()
        for part in grid.iterfind("Attribute")
        if marks_groups(part.get("Name", "")) and part.get("Center", "").lower() == "cell"
    }

    def contents_of(topology: Element, cell_data: dict[str, np.ndarray]) -> Contents:
        nodes, starts, sizes, types = _cells(topology, arrays(topology))
        first_node = int(topology.get("BaseOffset", topology.get("Offset", 0)))
        return contents_of_list(points, nodes - first_node, starts, sizes, types, cell_data)

    contents = contents_of(topology, cell_data)
    for other in root.iter("Grid"):  # the mesh tags of DOLFINx list their own cells or facets, with a number for each
        cells, tags = other.find("Topology"), other.find("Attribute[@Center='Cell']")
        if other is not grid and cells is not None and tags is not None and "Reference" not in cells.attrib:
            numbers = arrays(tags)[0].ravel()
            if are_tags(numbers, len(_cells(cells, arrays(cells))[1])):
                marked = contents_of(cells, {NUMBERS: numbers})
                contents.groups += marked.groups
                contents.unmarked += marked.unmarked
    return contents


def _target(element: Element, root: Element) -> Element:
    """`element`, or the one that it refers to."""
    reference = element.get("Reference")
    if reference is None:
        return element
    xpath = (element.text or "").strip() if reference == "XML" else reference
    target = root.find(xpath.replace("/Xdmf/", "./", 1)) if xpath.startswith("/Xdmf/") else None
    if target is None:
        raise unsupported(f"a reference to {xpath!r}")
    return _target(target, root)


def _array(item: Element, folder: Path) -> np.ndarray:
    """The numbers of a DataItem."""
    if item.get("ItemType", "Uniform").lower() != "uniform":
        raise unsupported(f"an array of the type {item.get('ItemType')}")
    shape = [int(word) for word in item.get("Dimensions", "").split()]
    check_claim(shape[0] if shape else 0, "rows")
    form, text = item.get("Format", "XML").upper(), (item.text or "").strip()
    if form == "HDF":
        name, _, key = text.rpartition(":")
        with h5py.File(folder / name, "r") as file:
            return file[key][()]
    number = item.get("NumberType", item.get("DataType", "Float")).lower()
    dtype = np.dtype(_NUMBERS[number] + ("1" if number.endswith("char") else item.get("Precision", "4")))
    if form == "XML":
        values = parse_numbers(text.encode(), dtype)
    elif form == "BINARY" and item.get("Compression", "Raw").lower() == "raw":
        dtype = dtype.newbyteorder(">" if item.get("Endian", "").lower() == "big" else "<")
        values = np.fromfile(folder / text, dtype, math.prod(shape), offset=int(item.get("Seek", 0)))
    else:
        raise unsupported(f"an array in the format {form} {item.get('Compression', '')}".strip())
    if shape and len(values) != math.prod(shape):
        raise cut_off(f"an array does not hold the {math.prod(shape)} numbers that it announces")
    return values.reshape(shape or -1)


def _cells(topology: Element, arrays: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    """The nodes, and the start among them, the size and VTK's type of each cell."""
    name = topology.get("TopologyType", topology.get("Type", ""))
    known = {alias: entry for entry in _TYPES.values() for alias in entry[0]}
    if name.lower() not in ("mixed", *known) or len(arrays) != 1 or "Order" in topology.attrib:
        raise unsupported(f"a topology of the type {name}" + " in its own order" * ("Order" in topology.attrib))
    nodes = arrays[0].astype(np.int64).ravel()
    if name.lower() == "mixed":
        return nodes, *_mixed_cells(nodes)
    _, vtk_type, size = known[name.lower()]
    size = size or int(topology.get("NodesPerElement", arrays[0].shape[1] if arrays[0].ndim == 2 else 2))
    starts = np.arange(0, len(nodes), size)
    return nodes, starts, np.full(len(starts), size), np.full(len(starts), vtk_type)


def _mixed_cells(entries: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Starts, sizes and types in a list where each cell has its type and, unless that tells it, its size."""
    table = np.full((max(_TYPES) + 2, 2), -1)
    table[list(_TYPES)] = [entry[1:] for entry in _TYPES.values()]
    types, sizes = table[np.clip(entries, 0, len(table) - 1)].T
    heads = np.where(sizes == 0, 2, 1)
    sizes = np.where(sizes == 0, np.roll(entries, -1), sizes)
    # A type that is not known takes the rest of the list, and is refused below.
    starts = record_starts(np.where(types < 0, len(entries) - np.arange(len(entries)), heads + sizes))
    if (types[starts] < 0).any():
        raise unsupported(f"a cell of the type {entries[starts[-1]]}")
    return starts + heads[starts], sizes[starts], types[starts]
