"""Finding the cell that holds a point, and the point's place in the reference cell."""

import numpy as np
from scipy.spatial import KDTree

from fem._errors import InputError
from fem._geometry import Geometry, inverse
from fem._reference import LAGRANGE, shape_gradients, shape_values

# A point counts as inside up to this share of a cell, which covers nodes that were stored as float32.
_SLACK = 1e-5
# Without slack, a point on the facet between two cells must still lie in one of them.
_ROUNDING = 1e-11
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
        X, excess = pull_back(self._geometry, cells, x)
        _require_inside(x, excess)
        return cells, X


class BoxLocator:
    """A binary tree of the bounding boxes of all or some cells, which all points descend together.

    Unlike a search among the nearest centres, it cannot miss a cell of a graded or stretched mesh.
    """

    def __init__(self, geometry: Geometry, cells: np.ndarray | None = None) -> None:
        self._geometry = geometry
        cells = np.arange(geometry.count) if cells is None else cells
        low, high = _boxes(geometry, cells)
        # In the order of a k-d tree, runs of cells are compact.
        order = KDTree(((low + high) / 2).T, leafsize=1).indices
        self._cells, low, high = cells[order], low[:, order], high[:, order]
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
            places, misses = pull_back(self._geometry, candidates, x[:, points])
            np.minimum.at(excess, points, misses)
            best = np.flatnonzero(misses == excess[points])
            best = best[np.unique(points[best], return_index=True)[1]]
            cells[points[best]], X[:, points[best]] = candidates[best], places[:, best]
        _require_inside(x, excess)
        return cells, X

    def holders(self, x: np.ndarray, other_than: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All pairs of a point and a cell that holds it without slack, leaving out one given cell for each point."""
        pairs = [np.zeros((2, 0), dtype=np.intp)]
        for start in range(0, x.shape[1], _BATCH):
            found = np.array(self._candidates(x, np.arange(start, min(start + _BATCH, x.shape[1]))))
            found = found[:, found[1] != other_than[found[0]]]
            pairs.append(found[:, pull_back(self._geometry, found[1], x[:, found[0]])[1] <= _ROUNDING])
        points, cells = np.hstack(pairs)
        return points, cells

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


def _boxes(geometry: Geometry, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper corners of boxes that hold the `cells`."""
    positions = geometry.positions(cells)
    corners = positions[:, : geometry.cell.nnodes]
    low, high = corners.min(axis=1), corners.max(axis=1)
    margin = 4 * _SLACK * (high - low)
    if geometry.degree == 2:
        # A cell bulges at most twice as far as its nodes: no quadratic element has a larger Lebesgue constant.
        straight = shape_values(LAGRANGE[geometry.cell][0](), geometry.element.doflocs.T).T @ corners
        margin += 2 * np.abs(positions - straight).max(axis=1)
    return low - margin, high + margin


def pull_back(geometry: Geometry, cells: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
