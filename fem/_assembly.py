"""The integrals behind the matrices and vectors of a space.

Each form is a product of coefficients, which vary from cell to cell, with a table of shape functions on the
reference cell, which does not (the tensor representation of Kirby and Logg, 2006).
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np
import skfem
from scipy import sparse

from fem._geometry import Cells, Geometry, determinant, inverse
from fem._memory import require_memory
from fem._pattern import Pattern
from fem._reference import facet_frame, facet_nodes, rule, shape_gradients, shape_values
from fem._regions import Field

# Like a `Field`, for several functions at once.
Fields = Callable[[Cells, np.ndarray], Iterable[np.ndarray]]


class Assembler:
    """Integrates over a mesh. `unknowns` and `size` are those of `Pattern`."""

    def __init__(
        self, geometry: Geometry, element: skfem.Element, degree: int, unknowns: np.ndarray, size: int
    ) -> None:
        self.geometry = geometry
        self.element = element
        self.unknowns = unknowns
        self.size = size
        self._order = 2 * degree
        self._X, self._weights = geometry.rule(self._order)
        self._values = shape_values(element, self._X)
        self._gradients = shape_gradients(element, self._X)

    @cached_property
    def pattern(self) -> Pattern:
        """The pattern of all matrices."""
        return Pattern(self.unknowns, self.size)

    def mass_triangles(self, weights: Fields, count: int) -> list[np.ndarray]:
        """The upper triangles of `count` mass matrices, with these `weights`."""
        pattern = self.pattern
        require_memory(
            8 * count * pattern.entries, f"Assembling {count} matrices", "Use fewer weights or a coarser mesh."
        )
        table = (self._values[pattern.first] * self._values[pattern.second]).T
        triangles = [pattern.zeros() for _ in range(count)]
        for cells in self._chunks():
            dx = self.geometry.weights(cells, self._X, self._weights)
            x = self.geometry.map(cells, self._X)
            for triangle, weight in zip(triangles, weights(cells, x), strict=True):
                pattern.add(triangle, cells, (weight.reshape(dx.shape) * dx) @ table)
        return triangles

    def stiffness(self, diffusion: Field) -> sparse.csr_array:
        """``int grad phi_i . diffusion grad phi_j``."""
        pattern = self.pattern
        left, right = self._gradients[pattern.first], self._gradients[pattern.second]
        table = np.einsum("paq,pbq,q->abqp", left, right, self._weights)
        symmetric, skew = pattern.zeros(), None
        for cells in self._chunks():
            J = self.geometry.jacobian(cells, self._X)
            K, volume = inverse(J), np.abs(determinant(J))
            D = self._by_cell(diffusion(cells, self.geometry.map(cells, self._X)))
            if D.ndim == 2:
                pattern.add(symmetric, cells, _contract(_times_transpose(K, K) * (volume * D), table))
                continue
            even, odd = (D + D.swapaxes(0, 1)) / 2, (D - D.swapaxes(0, 1)) / 2
            pattern.add(symmetric, cells, _contract(_congruence(K, even) * volume, table))
            # A matrix such as R D R' is symmetric only up to rounding, and is meant to be.
            if (np.abs(odd) > 1e-14 * np.abs(even).max(axis=(0, 1))).any():
                skew = pattern.zeros() if skew is None else skew
                pattern.add_skew(skew, cells, _contract(_congruence(K, odd) * volume, table))
        return pattern.matrix(symmetric, skew)

    def convection(self, velocity: Field) -> sparse.csr_array:
        """``int phi_i velocity . grad phi_j``."""
        pattern = self.pattern
        halves = np.einsum("iq,jaq,q->aqij", self._values, self._gradients, self._weights / 2)
        upper, lower = halves[..., pattern.first, pattern.second], halves[..., pattern.second, pattern.first]
        symmetric, skew = pattern.zeros(), pattern.zeros()
        for cells in self._chunks():
            J = self.geometry.jacobian(cells, self._X)
            v = self._by_cell(velocity(cells, self.geometry.map(cells, self._X)))
            flux = (inverse(J) * v).sum(axis=1) * np.abs(determinant(J))
            pattern.add(symmetric, cells, _contract(flux, upper + lower))
            pattern.add_skew(skew, cells, _contract(flux, upper - lower))
        return pattern.matrix(symmetric, skew)

    def boundary_mass(self, sides: np.ndarray, owners: np.ndarray, weight: Field) -> sparse.csr_array:
        """``int weight phi_i phi_j`` over the facets ``sides[k]`` of the cells ``owners[k]``."""
        pattern, triangle = self.pattern, self.pattern.zeros()
        for cells, values, ds in self._facet_rules(sides, owners, weight):
            pattern.add(triangle, cells, ds @ (values[pattern.first] * values[pattern.second]).T)
        return pattern.matrix(triangle)

    def boundary_load(self, sides: np.ndarray, owners: np.ndarray, g: Field) -> np.ndarray:
        """``int g phi_i`` over such facets."""
        total = np.zeros(self.size + 1)
        for cells, values, ds in self._facet_rules(sides, owners, g):
            np.add.at(total, self.unknowns[:, cells].ravel(), (values @ ds.T).ravel())
        return total[:-1]

    def _facet_rules(
        self, sides: np.ndarray, owners: np.ndarray, weight: Field
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each side: its cells, the shape functions at its points, and ``weight ds`` as ``(cells, points)``."""
        geometry = self.geometry
        S, weights = rule(geometry.cell.brefdom, self._order + (0 if geometry.affine else 2))
        for side in np.unique(sides):
            cells = owners[sides == side]
            origin, tangents = facet_frame(self.element, side)
            X = origin + tangents @ S
            on_facet = np.isin(np.arange(len(self.unknowns)), facet_nodes(self.element)[side])
            T = np.einsum("abcq,bt->cqat", geometry.jacobian(cells, X), tangents)
            ds = np.sqrt(np.linalg.det(T.swapaxes(2, 3) @ T)) * weights
            density = weight(cells, geometry.map(cells, X)).reshape(ds.shape)
            yield cells, shape_values(self.element, X) * on_facet[:, None], density * ds

    def loads(self, functions: Fields, count: int) -> np.ndarray:
        """``int f phi_i`` for each of the `count` `functions`, as columns."""
        require_memory(16 * count * self.size, f"Assembling {count} loads", "Use fewer functions or a coarser mesh.")
        totals = np.zeros((count, self.size + 1))
        for cells in self._chunks():
            dx, unknowns = self.geometry.weights(cells, self._X, self._weights), self.unknowns[:, cells].ravel()
            for total, f in zip(totals, functions(cells, self.geometry.map(cells, self._X)), strict=True):
                np.add.at(total, unknowns, (self._values @ (f.reshape(dx.shape) * dx).T).ravel())
        return np.ascontiguousarray(totals[:, :-1].T)

    def nodal_means(self, f: Field) -> np.ndarray:
        """At each unknown, the mean of the values that the cells around it give."""
        total = np.zeros(self.size + 1)
        for cells in self.geometry.chunks(len(self.unknowns)):
            np.add.at(
                total, self.unknowns[:, cells].T.ravel(), f(cells, self.geometry.map(cells, self.element.doflocs.T))
            )
        return total[:-1] / np.bincount(self.unknowns.ravel())[: self.size]

    def _chunks(self) -> Iterable[slice]:
        return self.geometry.chunks(len(self._weights))

    def _by_cell(self, values: np.ndarray) -> np.ndarray:
        """Split the last axis into cells and points; both have length 1 for a constant."""
        points = 1 if values.shape[-1] == 1 else len(self._weights)
        return values.reshape(*values.shape[:-1], -1, points)


def _times_transpose(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """``A B'`` for matrices ``(dim, dim, ...)``."""
    return np.einsum("ak...,bk...->ab...", A, B)


def _congruence(K: np.ndarray, D: np.ndarray) -> np.ndarray:
    """``K D K'``."""
    return _times_transpose(K, _times_transpose(K, D))


def _contract(coefficients: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Sum ``(..., cells, points)`` times ``(..., points, pairs)`` to ``(cells, pairs)``."""
    if coefficients.shape[-1] == 1:
        table = table.sum(axis=-2, keepdims=True)
    by_cell = np.moveaxis(coefficients, -2, 0)
    return by_cell.reshape(len(by_cell), -1) @ table.reshape(-1, table.shape[-1])
