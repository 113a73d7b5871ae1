"""From the contents of a file to a scikit-fem mesh."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import skfem
from scipy.spatial import KDTree

from fem._conformity import require_conforming
from fem._errors import InputError
from fem._facets import Facets, components, facet_vertices, number_columns
from fem._files.cells import (
    DIMENSIONS,
    MESH_CLASSES,
    Contents,
    corner_count,
    serendipity_completion,
    shape_of,
    to_skfem_order,
)
from fem._files.text import cut_off
from fem._geometry import Geometry
from fem._refinement import keeping_names

_COMPLETE = {"quad8": "quad9", "hexahedron20": "hexahedron27"}
# The two triangles on either diagonal of a quadrilateral; its centre is the midpoint of both diagonals.
_HALVES = np.array([[[0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7]], [[0, 1, 3, 4, 8, 7], [1, 2, 3, 5, 6, 8]]])
# Nodes of two pieces are joined up to this share of the shortest edge. Larger would close gaps that are meant.
_JOIN = 1e-4
# If some of those are farther apart than a mesher's noise, the file is rounded,
_EXACT = 1e-7
# and nodes are joined up to this share, so that no part of a seam stays open.
_JOIN_ROUNDED = 1e-2


def build(contents: Contents) -> skfem.Mesh:
    """The mesh of the cells of highest dimension, with the named boundaries and regions."""
    blocks = _domain_blocks(contents)
    points = _flat_points(contents.points, blocks)
    kind, cells, points = _one_kind(blocks, points)
    cells = cells[:, to_skfem_order(kind)]
    corners = cells[:, : corner_count(kind)]

    vertex_of = _vertex_numbers(corners, points)
    # Gmsh 2.2 repeats a cell for each physical group that holds it.
    distinct = np.sort(np.unique(number_columns(corners.T), return_index=True)[1])
    cells, t = cells[distinct], np.ascontiguousarray(vertex_of[corners[distinct]].T)
    nodes = t
    if kind != shape_of(kind):
        straight = MESH_CLASSES[shape_of(kind)](
            np.zeros((points.shape[1], t.max() + 1)), t, sort_t=False, validate=False
        )
        nodes = skfem.assembly.Dofs(straight, MESH_CLASSES[kind].elem()).element_dofs
    coordinates = np.empty((points.shape[1], nodes.max() + 1))
    coordinates[:, nodes] = points.T[:, cells.T]
    mesh = MESH_CLASSES[kind](coordinates, t)
    geometry = Geometry(mesh)
    facets = Facets(mesh, geometry)
    require_conforming(mesh, geometry, facets)
    boundaries = _boundaries(contents, mesh, vertex_of, facets.outer_numbers)
    regions = _named(t, _groups(contents.groups, mesh.dim(), len(t)), vertex_of)
    unmarked = _named(t, _groups(contents.unmarked, mesh.dim(), len(t)), vertex_of)
    regions = {name: part for name, part in unmarked.items() if regions and len(part) < t.shape[1]} | regions
    return keeping_names(replace(mesh, _boundaries=boundaries or None, _subdomains=regions or None))


def _domain_blocks(contents: Contents) -> dict[str, np.ndarray]:
    """The cells of highest dimension, by kind."""
    # Whatever is not known counts as a solid, so that it is refused and not dropped.
    dim = max((DIMENSIONS.get(shape_of(kind), 3) for kind, _ in contents.blocks), default=0)
    if dim == 0:
        raise InputError("It has no cells. Mesh the domain; in Gmsh, give the domain a physical group too.")
    blocks = defaultdict(list)
    for kind, cells in contents.blocks:
        if cells.min() < 0 or cells.max() >= len(contents.points):
            raise cut_off("a cell uses a node that is not defined")
        if DIMENSIONS.get(shape_of(kind), 3) != dim:
            continue
        if dim == 1:
            # Inner nodes do not change the shape of an interval.
            kind, cells = "line", cells[:, :2]
        if _COMPLETE.get(kind, kind) not in MESH_CLASSES:
            raise InputError(
                f"It has cells of type {kind}, which are not supported. Mesh the domain with triangles, "
                "quadrilaterals, tetrahedra or hexahedra of first or second order."
            )
        blocks[kind].append(cells.astype(np.int64))
    return {kind: np.vstack(parts) for kind, parts in blocks.items()}


def _flat_points(points: np.ndarray, blocks: dict[str, np.ndarray]) -> np.ndarray:
    """The points as float64, without the constant coordinates that the cells have no need of."""
    dim = DIMENSIONS[shape_of(next(iter(blocks)))]
    points = np.asarray(points, dtype=np.float64)
    used = points[np.concatenate([cells.ravel() for cells in blocks.values()])]
    if not np.isfinite(used).all():
        raise InputError("It has nodes at NaN or infinity. Check its coordinates.")
    extents = np.ptp(used, axis=0)
    axes = np.argsort(-extents, kind="stable")
    if len(axes) < dim or (extents[axes[dim:]] > 1e-6 * extents.max()).any():
        raise InputError(
            f"Its cells are {dim}D, but do not lie along {dim} of the coordinate axes; curves and "
            "surfaces in space are not supported. If they bound the domain, mesh its inside; in Gmsh, "
            "give that a physical group too."
        )
    return points[:, np.sort(axes[:dim])]


def _one_kind(blocks: dict[str, np.ndarray], points: np.ndarray) -> tuple[str, np.ndarray, np.ndarray]:
    """Cells of one kind that scikit-fem has, and the points with any that those needed."""
    uniform = defaultdict(list)
    mixed = {shape_of(kind) for kind in blocks} == {"triangle", "quad"}
    for kind, cells in blocks.items():
        if kind in _COMPLETE:
            centres = serendipity_completion(kind, _COMPLETE[kind])[cells.shape[1] :] @ points[cells]
            numbers = len(points) + np.arange(centres[..., 0].size).reshape(len(cells), -1)
            points = np.vstack([points, centres.reshape(-1, points.shape[1])])
            kind, cells = _COMPLETE[kind], np.hstack([cells, numbers])
        if mixed and shape_of(kind) == "quad":
            kind, cells = "triangle" if kind == "quad" else "triangle6", _halves(cells, points)
        uniform[kind].append(cells)
    if len(uniform) > 1:
        raise InputError(f"It mixes cells of the types {' and '.join(blocks)}. Mesh the domain with one type.")
    ((kind, parts),) = uniform.items()
    return kind, np.vstack(parts), points


def _halves(quads: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Split each quadrilateral along the diagonal that halves it most evenly, which lies inside it."""
    corners = points[quads[:, _HALVES[..., :3]]]
    u, v = corners[..., 1, :] - corners[..., 0, :], corners[..., 2, :] - corners[..., 0, :]
    areas = u[..., 0] * v[..., 1] - u[..., 1] * v[..., 0]
    smaller = (areas * np.sign(areas.sum(axis=2, keepdims=True))).min(axis=2)
    width = 3 if quads.shape[1] == 4 else 6
    local = _HALVES[smaller.argmax(axis=1), :, :width]
    return np.take_along_axis(quads, local.reshape(len(quads), -1), axis=1).reshape(-1, width)


def _vertex_numbers(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The vertex of each point, or -1 for one that is no corner.

    Programs that write each cell or part with its own nodes leave a mesh in loose pieces, which are joined
    here. Coincident nodes within one piece may be the two sides of a slit, and stay apart.
    """
    used, local = np.unique(corners, return_inverse=True)
    local = local.reshape(corners.shape)
    pieces = components(local[:, :-1].ravel(), local[:, 1:].ravel(), len(used))
    vertex_of = np.full(len(points), -1)
    vertex_of[used] = np.arange(len(used))
    if pieces.max() > 0:
        shortest = np.linalg.norm(np.diff(points[corners], axis=1), axis=2).min()
        first, second = KDTree(points[used]).query_pairs(_JOIN_ROUNDED * shortest, output_type="ndarray").T
        apart = pieces[first] != pieces[second]
        first, second = first[apart], second[apart]
        distances = np.linalg.norm(points[used[first]] - points[used[second]], axis=1) / shortest
        rounded = ((distances > _EXACT) & (distances <= _JOIN)).any()
        joined = distances <= (_JOIN_ROUNDED if rounded else _JOIN)
        vertex_of[used] = components(first[joined], second[joined], len(used))
    return vertex_of


def _boundaries(
    contents: Contents, mesh: skfem.Mesh, vertex_of: np.ndarray, outer: np.ndarray
) -> dict[str, np.ndarray]:
    """The facet numbers under each name."""
    vertices = facet_vertices(mesh)
    facets = vertices[:, np.unique(number_columns(vertices), return_index=True)[1]]
    boundaries = _named(facets, _groups(contents.groups, mesh.dim() - 1, len(facets)), vertex_of)
    for name, nodes in contents.node_sets.items():
        if name not in boundaries:
            boundaries[name] = outer[np.isin(facets[:, outer], vertex_of[nodes]).all(axis=0)]
    return {name: part for name, part in boundaries.items() if len(part)}


def _groups(named: list[tuple[str, str, np.ndarray]], dim: int, corners: int) -> list[tuple[str, np.ndarray]]:
    """The corners of the named cells that have the dimension `dim` and that many `corners`."""
    groups = []
    for name, kind, cells in named:
        if not len(cells):
            continue
        if DIMENSIONS.get(shape_of(kind)) == dim and corner_count(kind) == corners:
            groups.append((name, cells[:, :corners]))
        elif (shape_of(kind), dim, corners) == ("quad", 2, 3):
            # If it was split, two of these four triangles are in the mesh.
            groups.append((name, cells[:, _HALVES[..., :3]].reshape(-1, 3)))
    return groups


def _named(own: np.ndarray, groups: list[tuple[str, np.ndarray]], vertex_of: np.ndarray) -> dict[str, np.ndarray]:
    """The indices of the columns of vertices `own` under each name that has any."""
    if not groups:
        return {}
    # Numbered together, a named cell gets the number of its twin in the mesh. The shift is for vertex -1.
    numbers = number_columns(np.hstack([own, *(vertex_of[cells.T] for _, cells in groups)]) + 1)
    twins, *named = np.split(numbers, np.cumsum([own.shape[1], *(len(cells) for _, cells in groups)])[:-1])
    index = np.full(numbers.max() + 1, -1)
    index[twins] = np.arange(len(twins))
    parts = defaultdict(list)
    for (name, _), members in zip(groups, named, strict=True):
        parts[name].append(index[members])
    found = {name: np.sort(np.concatenate(part)) for name, part in parts.items()}
    return {name: part[np.diff(part, prepend=-1) > 0] for name, part in found.items() if (part >= 0).any()}
