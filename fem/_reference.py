"""Reference cells: their Lagrange elements, shape functions and quadrature rules."""

import numpy as np
import skfem
from scipy.special import roots_jacobi
from skfem.quadrature import get_quadrature
from skfem.refdom import Refdom, RefHex, RefLine, RefPoint, RefQuad, RefTet, RefTri

# The elements of degree 1 and 2 on each kind of cell.
LAGRANGE = {
    RefLine: (skfem.ElementLineP1, skfem.ElementLineP2),
    RefTri: (skfem.ElementTriP1, skfem.ElementTriP2),
    RefQuad: (skfem.ElementQuad1, skfem.ElementQuad2),
    RefTet: (skfem.ElementTetP1, skfem.ElementTetP2),
    RefHex: (skfem.ElementHex1, skfem.ElementHex2),
}
SIMPLICES = (RefLine, RefTri, RefTet)

# scikit-fem's other simplex rules have negative weights or points on facets, or fall short of their order.
_SOUND_ORDERS = {RefTri: (0, 1, 2, 4, 5, 6, 8, 9, 10, 11, 12), RefTet: (0, 1, 2)}


def rule(cell: type[Refdom], order: int) -> tuple[np.ndarray, np.ndarray]:
    """Interior points ``(dim, count)`` and positive weights that are exact to degree `order`."""
    if cell is RefPoint:
        return np.zeros((0, 1)), np.ones(1)
    if cell in _SOUND_ORDERS and order not in _SOUND_ORDERS[cell]:
        return _conical_rule(cell.dim(), order)
    return get_quadrature(cell, order)


def _conical_rule(dim: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Stroud's conical product: each simplex is a cone over the last, with Gauss-Jacobi points along it."""
    points, weights = np.zeros((0, 1)), np.ones(1)
    for base_dim in range(dim):
        roots, root_weights = roots_jacobi(order // 2 + 1, base_dim, 0)
        heights = np.repeat((roots + 1) / 2, len(weights))
        points = np.vstack([np.tile(points, len(roots)) * (1 - heights), heights])
        weights = np.outer(root_weights / 2 ** (base_dim + 1), weights).ravel()
    return points, weights


def shape_values(element: skfem.Element, X: np.ndarray) -> np.ndarray:
    """The shape functions at the reference points `X`, as ``(functions, points)``."""
    return np.array([element.lbasis(X, i)[0] for i in range(len(element.doflocs))])


def shape_gradients(element: skfem.Element, X: np.ndarray) -> np.ndarray:
    """Their gradients, as ``(functions, dim, points)``."""
    return np.array([element.lbasis(X, i)[1] for i in range(len(element.doflocs))])


def facet_frame(element: skfem.Element, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Origin ``(dim, 1)`` and tangents ``(dim, dim - 1)`` of one facet of the reference cell."""
    corners = element.doflocs[element.refdom.facets[side]].T
    neighbours = [1, -1][: len(corners) - 1]
    return corners[:, :1], corners[:, neighbours] - corners[:, :1]


def facet_nodes(element: skfem.Element) -> np.ndarray:
    """The element's nodes on each facet of the reference cell, as ``(facets, nodes)``."""
    nodes = []
    for side in range(len(element.refdom.facets)):
        origin, tangents = facet_frame(element, side)
        offsets = element.doflocs.T - origin
        off_facet = offsets - tangents @ np.linalg.pinv(tangents) @ offsets
        nodes.append(np.flatnonzero(np.abs(off_facet).max(axis=0) < 1e-9))
    return np.array(nodes)
