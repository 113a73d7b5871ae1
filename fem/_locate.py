"""Finding the cell that holds a point, and the point's place in the reference cell."""

import numpy as np
from scipy.spatial import KDTree

from fem._errors import InputError
from fem._geometry import Geometry, inverse
from fem._reference import shape_gradients, shape_values

# A point counts as inside up to this share of a cell, which covers nodes that were stored as float32.
_SLACK = 1e-5
_BATCH = 2**13
_NEWTON_STEPS = 20


class IntervalLocator:
    """Binary search among the cells of a 1D mesh, in whatever order they come."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        starts = geometry.positions(slice(None))[0].min(axis=0)
        self._cells = np.argsort(starts)
        self._starts = starts[self._cells]

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell and the reference coordinates of each point."""
        cells = self._cells[np.maximum(np.searchsorted(self._starts, x[0], side="right") - 1, 0)]
        X, excess = _pull_back(self._geometry, cells, x)
        _require_inside(x, excess)
        return cells, X


class BoxLocator:
    """A binary tree of bounding boxes, which all points descend together.

    Unlike a search among the nearest centres, it cannot miss a cell of a graded or stretched mesh.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        positions = geometry.positions(slice(None))
        low, high = positions.min(axis=1), positions.max(axis=1)
        # A curved cell bulges beyond its nodes, by at most half its extent.
        margin = (high - low) * (4 * _SLACK if geometry.degree == 1 else 0.5)
        # In the order of a k-d tree, runs of cells are compact.
        self._cells = KDTree(((low + high) / 2).T, leafsize=1).indices
        low, high = (low - margin)[:, self._cells], (high + margin)[:, self._cells]
        self._levels: list[tuple[np.ndarray, np.ndarray]] = []
        while low.shape[1] > 1 or not self._levels:
            if low.shape[1] % 2:
                empty = np.full((geometry.dim, 1), np.inf)
                low, high = np.hstack([low, empty]), np.hstack([high, -empty])
            self._levels.append((low, high))
            low, high = np.minimum(low[:, ::2], low[:, 1::2]), np.maximum(high[:, ::2], high[:, 1::2])

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell and the reference coordinates of each point."""
        count = x.shape[1]
        cells, X, excess = np.zeros(count, dtype=np.intp), np.zeros(x.shape), np.full(count, np.inf)
        for start in range(0, count, _BATCH):
            points, candidates = self._candidates(x, np.arange(start, min(start + _BATCH, count)))
            places, misses = _pull_back(self._geometry, candidates, x[:, points])
            np.minimum.at(excess, points, misses)
            best = np.flatnonzero(misses == excess[points])
            best = best[np.unique(points[best], return_index=True)[1]]
            cells[points[best]], X[:, points[best]] = candidates[best], places[:, best]
        _require_inside(x, excess)
        return cells, X

    def _candidates(self, x: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All pairs of one of the `points` and a cell whose box holds it."""
        boxes = np.zeros(len(points), dtype=np.intp)
        for low, high in reversed(self._levels):
            points, boxes = np.tile(points, 2), np.concatenate([2 * boxes, 2 * boxes + 1])
            for axis in range(len(x)):
                coordinate = x[axis][points]
                inside = (low[axis][boxes] <= coordinate) & (coordinate <= high[axis][boxes])
                points, boxes = points[inside], boxes[inside]
        return points, self._cells[boxes]


def _pull_back(geometry: Geometry, cells: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve ``F_c(X) = x`` by Newton's method; also say how far ``X`` lies outside the reference cell."""
    positions = geometry.positions(cells)
    offsets, target = positions - positions[:, :1], x - positions[:, 0]
    # A candidate that does not hold the point may have a singular map there.
    with np.errstate(all="ignore"):
        if geometry.affine:
            X = (inverse(offsets[:, 1:]) * target).sum(axis=1)
            unsettled = np.arange(0)
        else:
            X, unsettled = np.repeat(geometry.centre, len(cells), axis=1), np.arange(len(cells))
        for _ in range(_NEWTON_STEPS):
            if not len(unsettled):
                break
            nodes, guess = offsets[:, :, unsettled], X[:, unsettled]
            residual = target[:, unsettled] - (nodes * shape_values(geometry.element, guess)).sum(axis=1)
            J = np.einsum("anc,nbc->abc", nodes, shape_gradients(geometry.element, guess))
            step = (inverse(J) * residual).sum(axis=1)
            X[:, unsettled] = np.clip(guess + step, -0.5, 1.5)
            moved = np.abs(X[:, unsettled] - guess).max(axis=0)
            unsettled = unsettled[moved > 1e-9]
        excess = np.maximum(-X.min(axis=0), (X.sum(axis=0) if geometry.simplicial else X.max(axis=0)) - 1)
    excess[unsettled] = np.inf
    return X, np.where(np.isnan(excess), np.inf, excess)


def _require_inside(x: np.ndarray, excess: np.ndarray) -> None:
    outside = np.flatnonzero(excess > _SLACK)
    if len(outside):
        raise InputError(
            f"points has {len(outside)} of its {x.shape[1]} points outside the mesh, the first at "
            f"{x[:, outside[0]].tolist()}. Move them inside; a mesh cuts the corners of a curved boundary."
        )
