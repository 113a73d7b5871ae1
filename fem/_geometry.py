"""The maps from the reference cell to the cells of a mesh, a chunk of cells at a time.

A scikit-fem basis holds every shape function at every quadrature point of the mesh. Chunks stay in the cache
and need no memory to speak of.
"""

from collections.abc import Iterator

import numpy as np
import skfem

from fem._errors import InputError
from fem._reference import LAGRANGE, SIMPLICES, rule, shape_gradients, shape_values

Cells = slice | np.ndarray

_CHUNK_POINTS = 2**15


class Geometry:
    """The maps ``x = F_c(X)`` of all cells ``c`` of a valid mesh."""

    def __init__(self, mesh: skfem.Mesh) -> None:
        self.cell = mesh.refdom
        self.element = mesh.elem()
        self.dim: int = self.cell.dim()
        self.count: int = mesh.t.shape[1]
        self.coordinates: np.ndarray = mesh.doflocs
        # Second-order and periodic meshes number their nodes apart from their vertices.
        self.nodes: np.ndarray = mesh.t if mesh.elem is LAGRANGE[self.cell][0] else mesh.dofs.element_dofs
        self.degree = 1 if len(self.nodes) == len(mesh.t) else 2
        self.simplicial = self.cell in SIMPLICES
        self.affine = self.simplicial and self.degree == 1
        self.centre: np.ndarray = self.element.doflocs.mean(axis=0)[:, None]
        self._check()

    def rule(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """A reference rule, exact for a polynomial of degree `order` times the Jacobian determinant."""
        extra = self.dim * (self.degree - 1) if self.simplicial else self.dim * self.degree - 1
        return rule(self.cell, order + extra)

    def chunks(self, points_per_cell: int) -> Iterator[slice]:
        """Ranges of cells that cover the mesh."""
        step = max(1, _CHUNK_POINTS // points_per_cell)
        return (slice(start, min(start + step, self.count)) for start in range(0, self.count, step))

    def positions(self, cells: Cells) -> np.ndarray:
        """The nodes of `cells`, as ``(dim, nodes, cells)``."""
        return np.take(self.coordinates, self.nodes[:, cells], axis=1)

    def map(self, cells: Cells, X: np.ndarray) -> np.ndarray:
        """The images of the reference points `X`, as ``(dim, cells * points)``, cell by cell."""
        x = self.positions(cells).transpose(0, 2, 1) @ shape_values(self.element, X)
        return x.reshape(self.dim, -1)

    def jacobian(self, cells: Cells, X: np.ndarray) -> np.ndarray:
        """``dx_i / dX_j`` as ``(i, j, cells, points)``; the last axis has length 1 on affine cells."""
        gradients = shape_gradients(self.element, X[:, :1] if self.affine else X)
        positions = self.positions(cells)
        # Offsets keep their digits on a small cell far from the origin.
        offsets = (positions - positions[:, :1]).transpose(0, 2, 1)
        return offsets[:, None] @ gradients.transpose(1, 0, 2)

    def weights(self, cells: Cells, X: np.ndarray, reference_weights: np.ndarray) -> np.ndarray:
        """The weights of a reference rule on `cells`, as ``(cells, points)``."""
        return np.abs(determinant(self.jacobian(cells, X))) * reference_weights

    def _check(self) -> None:
        if len(self.coordinates) != self.dim:
            raise InputError(
                f"mesh has {self.dim}D cells but {len(self.coordinates)} coordinates a node. "
                "Surfaces and curves in space are not supported; drop the extra coordinates of a flat mesh."
            )
        if self.count == 0 or self.nodes.min() < 0 or self.nodes.max() >= self.coordinates.shape[1]:
            raise InputError("mesh has no cells, or cells whose nodes do not exist. Check its connectivity.")
        if not np.isfinite(self.coordinates).all():
            raise InputError("mesh has nodes at NaN or infinity. Check its coordinates.")
        X, _ = self.rule(2)
        for cells in self.chunks(X.shape[1]):
            J = self.jacobian(cells, X)
            volume = determinant(J)
            rounding = 1e-14 * np.abs(J).max(axis=0).prod(axis=0)
            sound = (volume > rounding).all(axis=1) | (volume < -rounding).all(axis=1)
            if not sound.all():
                cell = cells.start + int(np.argmin(sound))
                where = self.map(np.array([cell]), self.centre)[:, 0]
                raise InputError(
                    f"mesh has a flat or folded cell (number {cell}, near {where.tolist()}). "
                    "Check the order of its nodes, or mesh the domain again."
                )


def determinant(J: np.ndarray) -> np.ndarray:
    """The determinants of matrices ``(dim, dim, ...)``; LAPACK is slow on many tiny ones."""
    if len(J) == 1:
        return J[0, 0]
    if len(J) == 2:
        return J[0, 0] * J[1, 1] - J[0, 1] * J[1, 0]
    return J[0, 0] * _cofactor(J, 0, 0) + J[0, 1] * _cofactor(J, 0, 1) + J[0, 2] * _cofactor(J, 0, 2)


def inverse(J: np.ndarray) -> np.ndarray:
    """The inverses of matrices ``(dim, dim, ...)``."""
    if len(J) == 1:
        return 1 / J
    if len(J) == 2:
        return np.array([[J[1, 1], -J[0, 1]], [-J[1, 0], J[0, 0]]]) / determinant(J)
    return np.array([[_cofactor(J, j, i) for j in range(3)] for i in range(3)]) / determinant(J)


def _cofactor(J: np.ndarray, i: int, j: int) -> np.ndarray:
    return J[i - 2, j - 2] * J[i - 1, j - 1] - J[i - 2, j - 1] * J[i - 1, j - 2]
