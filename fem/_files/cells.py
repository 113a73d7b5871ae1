"""The kinds of cell in files, under meshio's names and in VTK's order of nodes."""

from dataclasses import dataclass, field

import numpy as np
import skfem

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


@dataclass
class Contents:
    """What a file holds, whatever its format. Cells are rows of indices into `points`."""

    points: np.ndarray
    blocks: list[tuple[str, np.ndarray]]
    #: Named cells of any dimension, as (name, kind, cells). Those that are facets become boundaries.
    groups: list[tuple[str, str, np.ndarray]] = field(default_factory=list)
    #: Named nodes. The outer facets that have all their corners in one become a boundary.
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)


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
