"""The pair (A, E) and the solves with its shifted matrices."""

import copy
import math
import threading
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from pymor.core.exceptions import InversionError
from pymor.operators.constructions import IdentityOperator
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg._assembly import combination, first_solver
from lowrank_lyap.linalg._blocks import norms, random_vectors, scaled
from lowrank_lyap.linalg._compress import EPS
from lowrank_lyap.linalg._definite import is_positive_definite, is_singular
from lowrank_lyap.linalg._direct import DirectSolver
from lowrank_lyap.linalg._operators import MatrixOperator, is_symmetric
from lowrank_lyap.linalg._units import penalties

_KEPT = 14  # factorizations; the least recently used goes first


class _Shifted:
    """The operators ``shift E - A`` in use, which a pencil shares with its transpose."""

    def __init__(self, A: Operator, E: Operator, has_entries: bool) -> None:
        self.A, self.E, self.has_entries = A, E, has_entries
        self.solver = DirectSolver() if has_entries else first_solver([A, E])
        self.operators: dict[complex, Operator] = {}
        self.lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self.A, self.E, self.has_entries)

    def __getitem__(self, shift: complex) -> Operator:
        with self.lock:
            self.operators[shift] = self.operators.pop(shift, None) or self._assemble(shift)
            if len(self.operators) > _KEPT:
                del self.operators[next(iter(self.operators))]
            return self.operators[shift]

    def _assemble(self, shift: complex) -> Operator:
        if shift == math.inf:
            return self.E
        if not self.has_entries:
            return combination([self.A, self.E], [-1.0, shift])
        symmetric = self.A.symmetric and self.E.symmetric and not shift.imag
        return MatrixOperator.known_symmetric(shift * self.E.matrix - self.A.matrix, symmetric)


class Pencil:
    """The matrices `A` and `E` of a system, with what is known of them.

    Attributes
    ----------
    product : Operator or None
        The inner product of all norms: `E` if it is symmetric positive definite, else the Euclidean one.
    coercive : bool
        Whether ``E + E'`` is positive definite, so that ``V' E V`` is invertible on every basis.
    symmetric : bool
        Whether `A` is symmetric and `E` symmetric positive definite.
    """

    def __init__(self, A: Operator, E: Operator, *, definite: bool = False) -> None:
        self.A, self.E, self.space = A, E, A.source
        self.has_entries = isinstance(A, MatrixOperator) and isinstance(E, MatrixOperator)
        mirrored = is_symmetric(E)
        verdict = definite or is_positive_definite(E if mirrored else _symmetric_part(E))
        self.coercive = verdict is not False
        if not verdict and is_singular(E):
            raise InputError(
                "E is singular, or too close to it for double precision. The solvers need an invertible E: "
                "eliminate the algebraic constraints, or the rows of Dirichlet nodes, first."
            )
        self.product = E if mirrored and self.coercive else None
        self.symmetric = self.product is not None and is_symmetric(A)
        self._shifted = _Shifted(A, E, self.has_entries)
        self._transposed = False

    @cached_property
    def T(self) -> "Pencil":
        """The pencil ``(A', E')``, on the same factorizations."""
        if self.symmetric:
            return self
        other = copy.copy(self)
        other.A, other.E = self.A.H, self.product or self.E.H
        other._transposed, other.__dict__["T"] = not self._transposed, self
        return other

    def solve(self, shift: complex, U: VectorArray) -> VectorArray:
        """``(shift E - A)^-1 U``, or ``E^-1 U`` for an infinite shift."""
        operator = self._shifted[self._stored(shift)]
        if not len(U) or isinstance(operator, IdentityOperator):
            return U.copy()
        inverse = operator.apply_inverse_adjoint if self._transposed else operator.apply_inverse
        return inverse(U, solver=self._shifted.solver)

    def is_factored(self, shift: complex) -> bool:
        """Whether a solve with this shift needs no new factorization."""
        return self._stored(shift) in self._shifted.operators

    def _stored(self, shift: complex) -> complex:
        """The transpose solves with the adjoint, which conjugates the shift."""
        return shift.conjugate() if self._transposed else shift

    def forget(self, shift: complex) -> None:
        """Free the factorization for this shift."""
        self._shifted.operators.pop(self._stored(shift), None)

    def may_lie_left_of(self, shift: float) -> bool:
        """False if an eigenvalue is known to have a real part of `shift` or more.

        The answer is exact for symmetric matrices. For others it only looks for a wrong sign of `A`.
        """
        if self.symmetric and self.has_entries:
            try:
                return self._shifted.solver.factorization(self._shifted[shift]).positive_definite
            except InversionError:
                return False
        return not self.coercive or self.mean_eigenvalue < shift

    def dissipates_beyond(self, shift: float) -> bool:
        """Whether ``x' A x < shift x' E x`` is known for all ``x``. At the `margin` this proves stability."""
        if not (self.has_entries and self.product):
            return False
        if self.symmetric:
            return self.may_lie_left_of(shift)
        return bool(is_positive_definite(_symmetric_part(MatrixOperator(shift * self.E.matrix - self.A.matrix))))

    @cached_property
    def mean_eigenvalue(self) -> float:
        """Roughly ``trace(E^-1 A) / n``, for a coercive `E`."""
        if self.has_entries and (self.A.sparse or self.space.dim > 500):
            return float(np.mean(self.A.matrix.diagonal() / self.E.matrix.diagonal()))
        if self.space.dim <= 500:
            U = self.space.from_numpy(np.eye(self.space.dim))
            return float(np.mean(np.diagonal(self.solve(math.inf, self.A.apply(U)).to_numpy())))
        U = random_vectors(self.space, 4, np.random.default_rng(0))
        return float(np.sum(self.A.pairwise_apply2(U, U)) / np.sum(self.E.pairwise_apply2(U, U)))

    @cached_property
    def fastest(self) -> float:
        """Roughly the largest modulus of an eigenvalue."""
        if self.has_entries and self.coercive:
            return 2 * float(np.max(abs(self.A.matrix).sum(axis=1) / self.E.matrix.diagonal())) or 1.0
        U, size = random_vectors(self.space, 1, np.random.default_rng(0)), 1.0
        for _ in range(8):
            U = self.solve(math.inf, self.A.apply(U))
            size = float(norms(U)[0]) or 1.0
            U = U * (1 / size)
        return size

    @cached_property
    def _penalties(self) -> tuple[np.ndarray, float]:
        return penalties(self.A.matrix, self.E.matrix)

    @property
    def ordinary(self) -> float:
        """Roughly the largest rate among the states that no penalty holds; infinite if there is no penalty."""
        return self._penalties[1] if self.has_entries else math.inf

    @cached_property
    def typical(self) -> float:
        """The size of `A` relative to `E` on a slow mode, before its entries cancel. It vanishes at a penalty."""
        if not self.has_entries:
            U = random_vectors(self.space, 1, np.random.default_rng(0))
            return float(norms(self.A.apply(U))[0] / norms(self.E.apply(U))[0]) or 1.0
        free = (self._penalties[0] == 1).astype(float)
        return float(free @ (abs(self.A.matrix) @ free) / (free @ (abs(self.E.matrix) @ free))) or 1.0

    @property
    def blur(self) -> float:
        """The rounding error of a slow eigenvalue."""
        return EPS * self.typical / math.sqrt(self.space.dim)

    @property
    def margin(self) -> float:
        """The negative number below which an eigenvalue cannot be a rounded 0."""
        return -10 * EPS * self.typical

    def slowest(self, shift: float) -> float:
        """Roughly the distance from `shift` to the nearest eigenvalue."""
        U, sizes = random_vectors(self.space, 4, np.random.default_rng(0)), np.ones(1)
        for _ in range(4):
            U = self.solve(shift, self.E.apply(U))
            U = scaled(U, 1 / (sizes := norms(U)))
        return 1 / float(sizes.max())

    @property
    def solve_error(self) -> float:
        """The relative error of a solve."""
        return EPS + getattr(self._shifted.solver, "accuracy", 0.0)

    @property
    def backend(self) -> str:
        """The library that has done the solves."""
        return getattr(self._shifted.solver, "backend", "pymor")


def _symmetric_part(E: Operator) -> Operator:
    if not isinstance(E, MatrixOperator):
        return E + E.H
    total = E.matrix + E.matrix.T
    return MatrixOperator(sp.csr_array(total) if E.sparse else total)
