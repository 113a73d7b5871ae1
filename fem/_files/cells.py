"""The kinds of cell in files, under meshio's names and in VTK's order of nodes."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import skfem
from skfem.io.meshio import INV_HEX_MAPPING

MESH_CLASSES = {
    "line": skfem.MeshLine1,
    "triangle": skfem.MeshTri1,
    "triangle6": skfem.MeshTri2,
    "quad": skfem.MeshQuad1,
    "quad9": skfem.MeshQuad2,
    "tetra": skfem.MeshTet1,
    "tetra10": skfem.MeshTet2,
    "hexahedron": skfem.MeshHex1,
    "hexahedron27": skfem.MeshHex2,
}

# One word a node, one digit a coordinate, in halves of the reference cell: corners, then all other nodes.
_NODES = {
    "vertex": ("0", ""),
    "line": ("0 2", "1"),
    "triangle": ("00 20 02", "10 11 01"),
    "quad": ("00 20 22 02", "10 21 12 01 11"),
    "tetra": ("000 200 020 002", "100 110 010 001 101 011"),
    "hexahedron": (
        "000 200 220 020 002 202 222 022",
        "100 210 120 010 102 212 122 012 001 201 221 021 011 211 101 121 110 112 111",
    ),
}
DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "tetra": 3, "hexahedron": 3}
NUMBERS = "medit:ref"  # the key for numbers that have no names
_TAG_FIELDS = ("gmsh:physical", NUMBERS, "CellEntityIds")
_SKFEM_FIELDS = ("skfem:b:", "skfem:s:")
# Where a file has none of those: the names under which other programs write their material numbers.
_MATERIAL_FIELD = re.compile(
    r"(?i)(\w+:)?(mat|material|region|subdomain|domain|attribute|geometry|(element)?block|object|cell(?=.?(tag|marker)))"
    r"[ _]?(id|number|tag|marker)?s?|\w+:(ref|index|tag)|name_to_read"
)


@dataclass
class Contents:
    """What a file holds, whatever its format. Cells are rows of indices into `points`."""

    points: np.ndarray
    blocks: list[tuple[str, np.ndarray]]
    #: Named cells of any dimension, as (name, kind, cells). Facets become boundaries, and cells regions.
    groups: list[tuple[str, str, np.ndarray]] = field(default_factory=list)
    #: Named nodes. The outer facets that have all their corners in one become a boundary.
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    #: Cells with the number 0, like `groups`. They are a region if others have numbers, and never a boundary.
    unmarked: list[tuple[str, str, np.ndarray]] = field(default_factory=list)

    def add(
        self,
        kind: str,
        cells: np.ndarray,
        cell_data: dict[str, np.ndarray],
        names: dict[tuple[int, int], str] | None = None,
    ) -> None:
        """Add cells, and the groups that their data mark. A (dimension, tag) not in `names` is named by its number."""
        if len(cells) == 0:
            return
        self.blocks.append((kind, cells))
        dim = DIMENSIONS.get(shape_of(kind), 3)
        for key, values in cell_data.items():
            if not (key in _TAG_FIELDS or key.startswith(_SKFEM_FIELDS)):
                continue
            tags = np.ravel(values).astype(int)
            if key in _TAG_FIELDS:
                for tag in np.unique(tags[tags > 0]).tolist():
                    self.groups.append(((names or {}).get((dim, tag), str(tag)), kind, cells[tags == tag]))
                if key != "gmsh:physical":  # whose 0 means no group
                    self.unmarked.append(("0", kind, cells[tags == 0]))
            elif key.startswith("skfem:s:"):
                self.groups.append((key.removeprefix("skfem:s:"), kind, cells[tags != 0]))
            else:
                self.groups += _marked_facets(key.removeprefix("skfem:b:"), kind, cells, tags)


def marks_groups(name: str) -> bool:
    """Whether the cell data of that name may tell boundaries or regions."""
    return name in _TAG_FIELDS or name.startswith(_SKFEM_FIELDS) or bool(_MATERIAL_FIELD.fullmatch(name))


def are_tags(values: np.ndarray, count: int) -> bool:
    """Whether these are a whole number for each of `count` cells, and not some other quantity."""
    return values.size == count and bool(np.all(np.isfinite(values) & (values == np.round(values))))


def group_data(cell_data: dict[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
    """Those of the data of `count` cells that tell groups. Of material numbers, the first that differ are taken."""
    known = {key: values for key, values in cell_data.items() if key in _TAG_FIELDS or key.startswith(_SKFEM_FIELDS)}
    others = [values for key, values in cell_data.items() if key not in known and are_tags(values, count)]
    if known.keys() & _TAG_FIELDS or not others:
        return known
    return known | {NUMBERS: max(others, key=lambda values: bool(np.ptp(values)))}


def _marked_facets(name: str, kind: str, cells: np.ndarray, marks: np.ndarray) -> Iterator[tuple[str, str, np.ndarray]]:
    """A boundary as scikit-fem saves it: one bit for each side of each cell."""
    if kind.startswith("hexahedron"):
        cells = cells[:, INV_HEX_MAPPING[:8]]
    for side, corners in enumerate(MESH_CLASSES[kind].elem.refdom.facets):
        facet_kind = ("vertex", "line", "triangle", "quad")[len(corners) - 1]
        yield name, facet_kind, cells[(marks >> side) & 1 == 1][:, corners]


def shape_of(kind: str) -> str:
    """``"tetra"`` for ``"tetra10"``."""
    return kind.rstrip("0123456789")


def corner_count(kind: str) -> int:
    """The number of corners, which come first among the nodes."""
    return len(_NODES[shape_of(kind)][0].split())


def reference_nodes(kind: str) -> np.ndarray:
    """The nodes on the reference cell, as ``(nodes, dim)``."""
    count = int(kind.removeprefix(shape_of(kind)) or corner_count(kind))
    words = " ".join(_NODES[shape_of(kind)]).split()[:count]
    return np.array([[int(digit) for digit in word] for word in words]) / 2


def node_order(wanted: np.ndarray, given: np.ndarray) -> np.ndarray:
    """The indices for which ``given[indices] == wanted``, for two lists of reference nodes."""
    return np.abs(wanted[:, None] - given).sum(axis=2).argmin(axis=1)


def to_skfem_order(kind: str) -> np.ndarray:
    """The indices that put a file's nodes in scikit-fem's order."""
    return node_order(MESH_CLASSES[kind].elem.doflocs, reference_nodes(kind))


def serendipity_completion(kind: str, complete: str) -> np.ndarray:
    """The matrix that adds face and cell centres to the nodes of a ``"quad8"`` or ``"hexahedron20"``."""
    dim = DIMENSIONS[shape_of(kind)]
    # The serendipity polynomials have at most one squared variable.
    powers = np.array([power for power in np.ndindex(*[3] * dim) if power.count(2) <= 1])
    given, wanted = ((reference_nodes(k)[:, None] ** powers).prod(axis=2) for k in (kind, complete))
    # The weights are multiples of 1/4; rounding them leaves the given nodes exactly where they are.
    return np.round(4 * wanted @ np.linalg.inv(given)) / 4
