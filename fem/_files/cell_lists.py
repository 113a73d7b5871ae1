"""Cells of mixed types in one flat list of nodes, as VTK and XDMF store them."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from fem._errors import InputError
from fem._files.cells import Contents, group_data, reference_nodes
from fem._files.text import cut_off

# VTK's numbers of the types that are spoken of by name.
EMPTY, POLYVERTEX, POLYLINE, STRIP, POLYGON = 0, 2, 4, 6, 7
#: The type of a box by its dimension. Its corners run as in a grid, the first axis fastest.
BOXES = (1, 3, 8, 11)

_FIXED = {
    1: "vertex",
    3: "line",
    5: "triangle",
    8: "quad",
    9: "quad",
    10: "tetra",
    11: "hexahedron",
    12: "hexahedron",
    21: "line3",
    22: "triangle6",
    23: "quad8",
    24: "tetra10",
    25: "hexahedron20",
    28: "quad9",
    29: "hexahedron27",
}
# Types with any number of nodes, and the kinds among them by that number.
_VARIABLE = {
    POLYGON: ("polygon", {3: "triangle", 4: "quad"}),
    13: ("wedge", {}),
    14: ("pyramid", {}),
    26: ("wedge", {}),
    27: ("pyramid", {}),
    35: ("cubic line", {4: "line"}),
    42: ("polyhedron", {}),
    68: ("Lagrange curve", {2: "line", 3: "line3"}),
    69: ("Lagrange triangle", {3: "triangle", 6: "triangle6"}),
    70: ("Lagrange quadrilateral", {4: "quad", 9: "quad9"}),
    71: ("Lagrange tetrahedron", {4: "tetra", 10: "tetra10"}),
    72: ("Lagrange hexahedron", {8: "hexahedron"}),
}


def record_starts(lengths: np.ndarray) -> np.ndarray:
    """Where the records of a list begin, if one that began at index ``i`` would have ``lengths[i]`` entries."""
    size = len(lengths)
    # Each index points at the next record, and a search of that graph follows the chain without a Python loop.
    following = np.where(lengths > 0, np.minimum(np.arange(size) + lengths, size + 1), size + 1)
    rows = np.minimum(np.arange(size + 3), size)
    graph = sparse.csr_array((np.ones(size), following, rows), shape=(size + 2, size + 2))
    chain = breadth_first_order(graph, 0, return_predecessors=False)
    if chain[-1] != size:
        raise cut_off("its list of cells does not end with a whole cell")
    return chain[:-1]


def contents_of_list(
    points: np.ndarray,
    nodes: np.ndarray,
    starts: np.ndarray,
    sizes: np.ndarray,
    types: np.ndarray,
    cell_data: dict[str, np.ndarray],
) -> Contents:
    """The cells that have ``sizes[k]`` `nodes` from ``starts[k]`` on, and VTK's type ``types[k]``."""
    cell_data = group_data(cell_data, len(starts))
    if any(len(column) != len(starts) for column in (types, *cell_data.values())):
        raise cut_off("its cell types or cell data are not as many as its cells")
    if len(starts) and (min(starts.min(), sizes.min()) < 0 or (starts + sizes).max() > len(nodes)):
        raise cut_off("its offsets do not match its list of nodes")
    contents = Contents(points, [])
    keys = types.astype(np.int64) * (len(nodes) + 1) + sizes
    for first in np.sort(np.unique(keys, return_index=True)[1]):
        if types[first] in (EMPTY, POLYVERTEX):
            continue
        chosen = np.flatnonzero(keys == keys[first])
        kind, local = _split(int(types[first]), int(sizes[first]))
        cells = nodes[starts[chosen, None, None] + local].reshape(-1, local.shape[1]).astype(np.int64)
        chosen = np.repeat(chosen, len(local))
        if types[first] == STRIP:
            # A strip turns a corner by repeating a node.
            proper = (cells != np.roll(cells, 1, axis=1)).all(axis=1)
            cells, chosen = cells[proper], chosen[proper]
        contents.add(kind, cells, {name: values[chosen] for name, values in cell_data.items()})
    return contents


def _split(vtk_type: int, size: int) -> tuple[str, np.ndarray]:
    """The kind of the cells that make up one of `size` nodes, and the nodes of each."""
    if vtk_type in (POLYLINE, STRIP):
        kind, width = ("line", 2) if vtk_type == POLYLINE else ("triangle", 3)
        return kind, np.arange(size - width + 1)[:, None] + np.arange(width)
    if vtk_type in _VARIABLE:
        name, kinds = _VARIABLE[vtk_type]
        return kinds.get(size, f"{name} with {size} nodes"), np.arange(size)[None]
    if vtk_type not in _FIXED:
        raise InputError(f"It has cells of an unknown type ({vtk_type}). Export it with triangles or tetrahedra.")
    kind = _FIXED[vtk_type]
    if size != len(reference_nodes(kind)):
        raise cut_off(f"a cell of type {kind} has {size} nodes")
    return kind, np.array([[0, 1, 3, 2, 4, 5, 7, 6][:size]] if vtk_type in BOXES else [range(size)])
