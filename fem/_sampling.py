"""Point sets that cover a domain evenly, however fine, coarse or graded its mesh is."""

import numpy as np
import skfem
from skfem.refdom import RefHex, RefLine, RefQuad, RefTet, RefTri

from fem._facets import ranks
from fem._geometry import Geometry
from fem._reference import rule, shape_values

_LINEAR_MESHES = {
    RefLine: skfem.MeshLine1,
    RefTri: skfem.MeshTri1,
    RefQuad: skfem.MeshQuad1,
    RefTet: skfem.MeshTet1,
    RefHex: skfem.MeshHex1,
}
_MERGED_POINTS = 2**16


def cell_volumes(geometry: Geometry) -> np.ndarray:
    """The measure of each cell."""
    X, weights = geometry.rule(0)
    return np.concatenate([geometry.weights(cells, X, weights).sum(axis=1) for cells in geometry.chunks(len(weights))])


def scattered_points(geometry: Geometry, volumes: np.ndarray, count: int) -> np.ndarray:
    """`count` random points of even density, in random order; the same ones on every call."""
    random = np.random.default_rng(0)
    shares = (random.permutation(count) + random.random(count)) / count
    cells = np.searchsorted(np.cumsum(volumes)[:-1], shares * volumes.sum())
    if geometry.simplicial:
        X = random.dirichlet(np.ones(geometry.dim + 1), count).T[1:]
    else:
        X = random.random((geometry.dim, count))
    return (geometry.positions(cells) * shape_values(geometry.element, X)).sum(axis=1)


def even_rule(geometry: Geometry, volumes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights of a rule on the domain, at least as dense everywhere as `count` even points."""
    per_cell = len(rule(geometry.cell, 2)[1])
    shortfall = np.maximum(volumes / volumes.sum() * count / per_cell, 1)
    levels = np.ceil(np.log2(shortfall) / geometry.dim).astype(int)
    points, weights = [], []
    for level in np.unique(levels):
        X, reference_weights = _composite_rule(geometry, int(level))
        chosen = np.flatnonzero(levels == level)
        for cells in np.array_split(chosen, 1 + len(chosen) // 2**14):
            points.append(geometry.map(cells, X))
            weights.append(geometry.weights(cells, X, reference_weights).ravel())
    x, dx = np.hstack(points), np.concatenate(weights)
    boxes = max(_MERGED_POINTS, count)
    return _merged(x, dx, boxes) if len(dx) > 2 * boxes else (x, dx)


def _composite_rule(geometry: Geometry, level: int) -> tuple[np.ndarray, np.ndarray]:
    """A rule of order 2 on each piece of the reference cell, refined `level` times."""
    pieces = Geometry(_LINEAR_MESHES[geometry.cell].init_refdom().refined(level))
    X, weights = rule(geometry.cell, 2)
    return pieces.map(slice(None), X), pieces.weights(slice(None), X, weights).ravel()


def _merged(x: np.ndarray, dx: np.ndarray, boxes: int) -> tuple[np.ndarray, np.ndarray]:
    """Replace the points in each of about `boxes` grid boxes by their centre of mass: a rule of order 1."""
    width = (dx.sum() / boxes) ** (1 / len(x))
    keys = np.zeros(len(dx), dtype=np.int64)
    for coordinate in x:
        index = ((coordinate - coordinate.min()) / width).astype(np.int64)
        keys = ranks(keys * (index.max() + 1) + index)
    mass = np.bincount(keys, dx)
    return np.array([np.bincount(keys, dx * coordinate) for coordinate in x]) / mass, mass
