"""The integrals behind the matrices and vectors of a space.

Each form is a product of coefficients, which vary from cell to cell, with a table of shape functions on the
reference cell, which does not (the tensor representation of Kirby and Logg, 2006).
"""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
import skfem
from scipy import sparse

from fem._coefficients import Coefficient, diffusion_values, scalar_values, vector_values
from fem._geometry import Geometry, determinant, inverse
from fem._memory import require_memory
from fem._pattern import Pattern
from fem._reference import facet_frame, facet_nodes, rule, shape_gradients, shape_values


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

    def mass_triangles(self, weights_at: Callable[[np.ndarray], Iterable[np.ndarray]], count: int) -> list[np.ndarray]:
        """The upper triangles of `count` mass matrices, with the weights ``weights_at(x)``."""
        pattern = self.pattern
        require_memory(
            8 * count * pattern.entries, f"Assembling {count} matrices", "Use fewer weights or a coarser mesh."
        )
        table = (self._values[pattern.first] * self._values[pattern.second]).T
        triangles = [pattern.zeros() for _ in range(count)]
        for cells in self._chunks():
            dx = self.geometry.weights(cells, self._X, self._weights)
            x = self.geometry.map(cells, self._X)
            for triangle, weight in zip(triangles, weights_at(x), strict=True):
                pattern.add(triangle, cells, (weight.reshape(dx.shape) * dx) @ table)
        return triangles

    def stiffness(self, diffusion: Coefficient) -> sparse.csr_array:
        """``int grad phi_i . diffusion grad phi_j``."""
        pattern = self.pattern
        left, right = self._gradients[pattern.first], self._gradients[pattern.second]
        table = np.einsum("paq,pbq,q->abqp", left, right, self._weights)
        symmetric, skew = pattern.zeros(), None
        for cells in self._chunks():
            J = self.geometry.jacobian(cells, self._X)
            K, volume = inverse(J), np.abs(determinant(J))
            D = self._by_cell(diffusion_values(diffusion, self.geometry.map(cells, self._X)))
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

    def convection(self, velocity: Coefficient) -> sparse.csr_array:
        """``int phi_i velocity . grad phi_j``."""
        pattern = self.pattern
        halves = np.einsum("iq,jaq,q->aqij", self._values, self._gradients, self._weights / 2)
        upper, lower = halves[..., pattern.first, pattern.second], halves[..., pattern.second, pattern.first]
        symmetric, skew = pattern.zeros(), pattern.zeros()
        for cells in self._chunks():
            J = self.geometry.jacobian(cells, self._X)
            v = self._by_cell(vector_values(velocity, self.geometry.map(cells, self._X), "velocity"))
            flux = (inverse(J) * v).sum(axis=1) * np.abs(determinant(J))
            pattern.add(symmetric, cells, _contract(flux, upper + lower))
            pattern.add_skew(skew, cells, _contract(flux, upper - lower))
        return pattern.matrix(symmetric, skew)

    def boundary_mass(self, sides: np.ndarray, owners: np.ndarray) -> sparse.csr_array:
        """``int phi_i phi_j`` over the facets ``sides[k]`` of the cells ``owners[k]``."""
        geometry, pattern = self.geometry, self.pattern
        S, weights = rule(geometry.cell.brefdom, self._order + (0 if geometry.affine else 2))
        triangle = pattern.zeros()
        for side in np.unique(sides):
            cells = owners[sides == side]
            origin, tangents = facet_frame(self.element, side)
            X = origin + tangents @ S
            on_facet = np.isin(np.arange(len(self.unknowns)), facet_nodes(self.element)[side])
            values = shape_values(self.element, X) * on_facet[:, None]
            T = np.einsum("abcq,bt->cqat", geometry.jacobian(cells, X), tangents)
            ds = np.sqrt(np.linalg.det(T.swapaxes(2, 3) @ T)) * weights
            pattern.add(triangle, cells, ds @ (values[pattern.first] * values[pattern.second]).T)
        return pattern.matrix(triangle)

    def load(self, f: Coefficient) -> np.ndarray:
        """``int f phi_i``."""
        total = np.zeros(self.size + 1)
        for cells in self._chunks():
            dx = self.geometry.weights(cells, self._X, self._weights)
            density = scalar_values(f, self.geometry.map(cells, self._X), "f").reshape(dx.shape)
            np.add.at(total, self.unknowns[:, cells].ravel(), (self._values @ (density * dx).T).ravel())
        return total[:-1]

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
