"""Calling meshio's readers, and taking over what they return."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import meshio
import numpy as np
from skfem.io.meshio import INV_HEX_MAPPING

from fem._errors import InputError
from fem._files.cells import MESH_CLASSES, Contents

_TAG_FIELDS = ("gmsh:physical", "medit:ref", "CellEntityIds")
# VTK's cells of any order, by their number of nodes.
_ALIASES = {
    ("polygon", 3): "triangle",
    ("polygon", 4): "quad",
    ("VTK_LAGRANGE_CURVE", 2): "line",
    ("VTK_LAGRANGE_CURVE", 3): "line3",
    ("VTK_LAGRANGE_TRIANGLE", 3): "triangle",
    ("VTK_LAGRANGE_TRIANGLE", 6): "triangle6",
    ("VTK_LAGRANGE_QUADRILATERAL", 4): "quad",
    ("VTK_LAGRANGE_QUADRILATERAL", 9): "quad9",
    ("VTK_LAGRANGE_TETRAHEDRON", 4): "tetra",
    ("VTK_LAGRANGE_TETRAHEDRON", 10): "tetra10",
    ("VTK_LAGRANGE_HEXAHEDRON", 8): "hexahedron",
}


@contextmanager
def quiet() -> Iterator[io.StringIO]:
    """Collect what meshio prints; it has no switch for that."""
    printed = io.StringIO()
    with redirect_stdout(printed), redirect_stderr(printed):
        yield printed


def parse(reader: Callable[[str], meshio.Mesh], data: bytes) -> meshio.Mesh:
    """Run the reader of one format on `data`. Unlike `meshio.read`, those raise and do not exit."""
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder, quiet() as printed:
        path = Path(folder, "copy")
        path.write_bytes(data)
        mesh = reader(str(path))
    # A printed warning is meshio's only sign that it left cells out.
    if "cannot handle" in printed.getvalue():
        raise InputError("It has cells of an unknown type. Export it with triangles or tetrahedra.")
    return mesh


def contents_of(mesh: meshio.Mesh, names: dict[tuple[int, int], str] | None = None) -> Contents:
    """The cells and their tags. A (dimension, tag) that has no entry in `names` is named by its number."""
    contents = Contents(mesh.points, [])
    for index, block in enumerate(mesh.cells):
        if len(block) == 0:
            continue
        if block.type.startswith("polyhedron"):
            raise InputError("It has polyhedral cells, which are not supported. Export it with tetrahedra.")
        cells = block.data
        kind = _ALIASES.get((block.type, cells.shape[1]), block.type)
        contents.blocks.append((kind, cells))
        for key, values in mesh.cell_data.items():
            if key in _TAG_FIELDS:
                tags = np.ravel(values[index]).astype(int)
                for tag in np.unique(tags[tags > 0]).tolist():
                    contents.groups.append(((names or {}).get((block.dim, tag), str(tag)), kind, cells[tags == tag]))
            elif key.startswith("skfem:b:"):
                contents.groups += _marked_facets(key.removeprefix("skfem:b:"), kind, cells, values[index])
    return contents


def _marked_facets(name: str, kind: str, cells: np.ndarray, marks: np.ndarray) -> Iterator[tuple[str, str, np.ndarray]]:
    """A boundary as scikit-fem saves it: one bit for each side of each cell."""
    marks = np.ravel(marks).astype(int)
    if kind.startswith("hexahedron"):
        cells = cells[:, INV_HEX_MAPPING[:8]]
    for side, corners in enumerate(MESH_CLASSES[kind].elem.refdom.facets):
        facet_kind = ("vertex", "line", "triangle", "quad")[len(corners) - 1]
        yield name, facet_kind, cells[(marks >> side) & 1 == 1][:, corners]
