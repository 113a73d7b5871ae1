"""The pencil that is left when constraints are eliminated. Its matrices would be full, so they are never formed."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from lowrank_lyap.linalg import (
    PROBES,
    ImplicitOperator,
    LinearSolver,
    MatrixOperator,
    SparseInverse,
    Units,
    combination,
)
from lowrank_lyap.pencil._pencil import Links, Mass, MatrixSolve, Pencil, Solve

_ASYMMETRY = 1e-12  # in a row of a product, which the rounding errors of its solves explain
_LIKE_UNITS = 16.0  # the factor within which two units give the same norm, as far as a bound on growth cares


class Constraints(Protocol):
    """A linear map from a sparse `matrix` to an operator on the differential unknowns.

    If these unknowns have constraints of their own, the operator is `weight` times ``E`` on the states that break them.
    """

    links: Links

    def apply(self, matrix: sp.csr_array, weight: complex, X: np.ndarray, adjoint: bool) -> np.ndarray:
        """The operator, or its transpose, times `X`."""

    def bordered(self, matrix: sp.csr_array) -> SparseInverse:
        """The inverse of the sparse matrix that has the constraints beside this one."""

    def solve(self, bordered: SparseInverse, weight: complex, X: np.ndarray, adjoint: bool) -> np.ndarray:
        """The inverse of the operator, or of its adjoint, times `X`."""

    def is_definite(self, matrix: sp.csr_array, weight: float) -> bool:
        """Whether its symmetric part and ``E`` are known to be positive definite, in the units of `links`."""


class ConstrainedOperator(ImplicitOperator):
    """What `constraints` make of a matrix and a weight; `transposed` or not, and then in other `units`."""

    def __init__(
        self,
        constraints: Constraints,
        term: sp.csr_array,
        weight: complex = 0.0,
        transposed: bool = False,
        units: Units | None = None,
    ) -> None:
        self.constraints, self.term, self.weight, self.transposed = constraints, term, weight, transposed
        self.source = self.range = NumpyVectorSpace(size := term.shape[0])
        self.units = units or Units(np.ones(size), np.ones(size))

    @property
    def H(self) -> "ConstrainedOperator":
        """The transpose."""
        return ConstrainedOperator(self.constraints, self.term, self.weight, not self.transposed, self.units.T)

    def apply(self, U: VectorArray, mu: Any = None) -> VectorArray:
        """The product with `U`."""
        X = self.constraints.apply(self.term, self.weight, self.units.right[:, None] * U.to_numpy(), self.transposed)
        return self.range.make_array(self.units.left[:, None] * X)

    def apply_adjoint(self, V: VectorArray, mu: Any = None) -> VectorArray:
        """The product of the transpose with `V`."""
        return self.H.apply(V)

    @property
    def links(self) -> Links:
        """The links of the constraints, as this operator sees them."""
        links = self.constraints.links
        return (links.T if self.transposed else links).in_units(self.units)

    @cached_property
    def symmetric(self) -> bool:
        """Whether it is. Each row is judged by itself, on states that have their natural sizes."""
        sizes = (self.constraints.links.units.T if self.transposed else self.constraints.links.units).right
        X = np.random.default_rng(0).standard_normal((len(sizes), PROBES)) * (sizes / self.units.right)[:, None]
        ours, theirs = (M.apply(self.source.from_numpy(X)).to_numpy() for M in (self, self.H))
        return bool(np.all(np.abs(ours - theirs).max(axis=1) <= _ASYMMETRY * np.abs(ours).max(axis=1)))

    def in_units(self, units: Units) -> "ConstrainedOperator":
        both = Units(units.left * self.units.left, units.right * self.units.right)
        return ConstrainedOperator(self.constraints, self.term, self.weight, self.transposed, both)

    def combined(self, operators: Sequence[Operator], coefficients: Sequence[complex]) -> "ConstrainedOperator":
        terms, weights = zip(*map(self._parts, operators), strict=True)
        first, *others = (c * term for c, term in zip(coefficients, terms, strict=True))
        weight = sum(c * weight for c, weight in zip(coefficients, weights, strict=True))
        return ConstrainedOperator(self.constraints, sum(others, first), weight, self.transposed, self.units)

    def _parts(self, operator: Operator) -> tuple[sp.csr_array, complex]:
        """The term and the weight of an operator of the same system. A plain matrix acts like ``E``."""
        if isinstance(operator, ConstrainedOperator):
            return operator.term, operator.weight
        M = sp.diags_array(1 / self.units.left) @ operator.matrix @ sp.diags_array(1 / self.units.right)
        M = sp.csr_array(M.T if self.transposed else M)
        M.resize(self.term.shape)
        return M, 1.0


class ConstrainedPencil(Pencil):
    """A shifted solve is one with the whole sparse pencil, constraints included (Freitas, Rommes and Martins).

    That matrix is indefinite, so it is factored whatever the `solver`.
    """

    def __init__(self, A: Operator, E: Operator, mass: Mass, solver: type[LinearSolver]) -> None:
        super().__init__(A, E, mass, solver)
        self._backends: set[str] = set()
        self._definite: dict[float, bool] = {}

    @staticmethod
    def accepts(A: Operator, E: Operator) -> bool:
        return isinstance(A, ConstrainedOperator) and isinstance(E, ConstrainedOperator | MatrixOperator)

    def _shifted(self, shift: complex) -> ConstrainedOperator:
        return combination([self.A, self.E], [0.0, 1.0] if shift == math.inf else [-1.0, shift])

    def _factor(self, shift: complex) -> Solve:
        if shift == math.inf and isinstance(self.E, MatrixOperator):
            return MatrixSolve(self.E, self.solver())
        M = self._shifted(shift)
        # The adjoint of a transpose is the conjugate, so that is what the constraints get.
        term, weight = (M.term.conjugate(), M.weight.conjugate()) if M.transposed else (M.term, M.weight)
        bordered = M.constraints.bordered(term)
        self._backends.add(bordered.backend)

        def solve(U: VectorArray, adjoint: bool, accuracy: float) -> VectorArray:
            units = M.units.T if adjoint else M.units
            X = M.constraints.solve(bordered, weight, U.to_numpy() / units.left[:, None], adjoint != M.transposed)
            return self.space.make_array(X / units.right[:, None])

        return solve

    @property
    def backend(self) -> str:
        return "+".join(sorted(self._backends)) or "superlu"

    @property
    def takes_complex_shifts(self) -> bool:
        return True

    @property
    def links(self) -> Links:
        return self.A.links

    def is_definite(self, shift: float) -> bool | None:
        if shift not in self._definite:
            M, units = self._shifted(shift), self.links.units
            ratios = np.abs(units.left / units.right)
            comparable = isinstance(self.E, MatrixOperator) and ratios.max() < _LIKE_UNITS * ratios.min()
            self._definite[shift] = comparable and M.constraints.is_definite(M.term, M.weight.real)
        return self._definite[shift] or None
