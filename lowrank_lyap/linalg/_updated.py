"""A matrix plus a term of low rank, such as a closed loop ``A - B K``, and its solves."""

import threading
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from pymor.core.exceptions import InversionError
from pymor.operators.interface import Operator
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.linalg._blocks import random_vectors
from lowrank_lyap.linalg._direct import DirectSolver
from lowrank_lyap.linalg._operators import MatrixOperator

_CANCELLATION = 1e3  # the factor that Woodbury's formula may lose before the bordered matrix is worth its cost


class UpdatedOperator(Operator):
    """``base + left right'``."""

    linear = True

    def __init__(
        self, base: Operator, left: VectorArray, right: VectorArray, solver: Any = None, name: str | None = None
    ) -> None:
        self.base, self.left, self.right, self.name = base, left, right, name
        self.source, self.range = base.source, base.range
        self.solver = solver or WoodburySolver(DirectSolver() if isinstance(base, MatrixOperator) else base.solver)

    @property
    def H(self) -> "UpdatedOperator":
        """The transpose."""
        return UpdatedOperator(self.base.H, self.right, self.left)

    def apply(self, U: VectorArray, mu: Any = None) -> VectorArray:
        """The product with `U`."""
        return self.base.apply(U) + self.left.lincomb(self.right.inner(U))

    def apply_adjoint(self, V: VectorArray, mu: Any = None) -> VectorArray:
        """The product of the transpose with `V`."""
        return self.base.apply_adjoint(V) + self.right.lincomb(self.left.inner(V))

    def bordered(self) -> MatrixOperator:
        """``[[base, left], [right', -I]]``, whose Schur complement this is."""
        left, right = self.left.to_numpy(), self.right.to_numpy().conj().T
        # Small entries keep the pivots out of the full rows until there is no other choice.
        right_scale = 1e-6 * np.abs(self.base.matrix.diagonal()).mean() / (np.abs(right).max() or 1.0) or 1.0
        blocks = [[self.base.matrix, left], [right_scale * right, -right_scale * np.eye(len(right))]]
        return MatrixOperator(sp.block_array([list(map(sp.coo_array, row)) for row in blocks], format="csr"))


class _Correction(NamedTuple):
    """The inverse is ``(I - images capacitance^-1 tests') base^-1``."""

    images: VectorArray
    capacitance: np.ndarray
    tests: VectorArray

    def apply(self, X: VectorArray) -> VectorArray:
        return X - self.images.lincomb(np.linalg.solve(self.capacitance, self.tests.inner(X)))


class WoodburySolver(Solver):
    """The formula of Sherman, Morrison and Woodbury, around the solver for the `base`.

    It cancels digits where the base is nearly singular, as when the update moves a pole away from the shift. The
    bordered matrix is factored there.
    """

    def __init__(self, base: Solver | None) -> None:
        self.base = base
        self._known: WeakKeyDictionary[Operator, dict[bool, _Correction | MatrixOperator]] = WeakKeyDictionary()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self.base,)

    @property
    def backend(self) -> str:
        """The library that has done the solves."""
        return getattr(self.base, "backend", "pymor")

    def _solve(self, operator: Operator, V: VectorArray, mu: Any, initial_guess: Any) -> tuple[VectorArray, dict]:
        return self._apply(operator, V, transposed=False), {}

    def _solve_adjoint(
        self, operator: Operator, U: VectorArray, mu: Any, initial_guess: Any
    ) -> tuple[VectorArray, dict]:
        return self._apply(operator, U, transposed=True), {}

    def _plain(self, operator: Operator, V: VectorArray, transposed: bool) -> VectorArray:
        return (operator.apply_inverse_adjoint if transposed else operator.apply_inverse)(V, solver=self.base)

    def _apply(self, operator: Operator, V: VectorArray, transposed: bool) -> VectorArray:
        if not isinstance(operator, UpdatedOperator):
            return self._plain(operator, V, transposed)
        with self._lock:
            known = self._known.setdefault(operator, {})
            if transposed not in known:
                known[transposed] = self._prepare(operator, transposed)
        if isinstance(way := known[transposed], _Correction):
            return way.apply(self._plain(operator.base, V, transposed))
        padded = way.range.from_numpy(np.pad(V.to_numpy(), ((0, len(operator.left)), (0, 0))))
        return V.space.from_numpy(self._plain(way, padded, transposed).to_numpy()[: V.dim])

    def _prepare(self, operator: UpdatedOperator, transposed: bool) -> _Correction | MatrixOperator:
        left, right = (operator.right, operator.left) if transposed else (operator.left, operator.right)
        can_border = isinstance(operator.base, MatrixOperator)
        try:
            images = self._plain(operator.base, left, transposed)
            correction = _Correction(images, np.eye(len(left)) + right.inner(images), right)
            probe = self._plain(operator.base, random_vectors(left.space, 1, np.random.default_rng(0)), transposed)
            cancels = not probe.norm()[0] <= _CANCELLATION * correction.apply(probe).norm()[0]
        except (InversionError, np.linalg.LinAlgError) as error:
            if not can_border:
                raise InversionError("The matrix is singular, with or without its term of low rank.") from error
            cancels = True
        return operator.bordered() if cancels and can_border else correction
