"""A basis that grows by blocks, and coordinates on it in which the projected pencil is triangular."""

import math
from collections.abc import Sequence

import numpy as np
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.linalg._blocks import Blocks, combine, inner, inner_each, join
from lowrank_lyap.linalg._compress import EPS, orthonormalize
from lowrank_lyap.linalg._operators import dense, is_symmetric
from lowrank_lyap.linalg._pencil import Pencil
from lowrank_lyap.linalg._schur import schur


class Basis:
    """Trial vectors ``V``, orthonormal in the pencil's product, and test vectors ``W``.

    ``W = V`` where ``E`` is coercive, which keeps a dissipative system stable. Elsewhere ``V' E V`` could be
    singular, and ``W = E'^-1 V``. On the whole space both are the identity matrix.
    """

    def __init__(self, pencil: Pencil, *, whole: bool = False) -> None:
        self.pencil, self.whole = pencil, whole
        self.trial: list[VectorArray] = [pencil.space.from_numpy(np.eye(pencil.space.dim))] if whole else []
        self.test: list[VectorArray] = self.trial if pencil.coercive or whole else []
        # The number of blocks at each frame. Projecting in these portions lets a resumed run round alike.
        self.rounds: list[int] = []
        self._matrices: dict[tuple, tuple[np.ndarray, int, list[Operator] | None]] = {}

    def __len__(self) -> int:
        return sum(map(len, self.trial))

    def extend(self, U: VectorArray, keep: int | None = None) -> VectorArray:
        """Add the directions of `U` that are new, or the `keep` dominant ones, and return them."""
        block = orthonormalize(U, self.pencil.product, self.trial, keep)
        self.append(block)
        return block

    def append(self, block: VectorArray) -> None:
        """Add vectors that are orthonormal already, to the basis too."""
        if len(block):
            self.trial.append(block)
            if self.test is not self.trial:
                self.test.append(self.pencil.T.solve(math.inf, block))

    def close_round(self) -> None:
        """Make one block of those added since the last round, because products with narrow blocks are slow."""
        done = max(self.rounds, default=0)
        if len(self.trial) > done:
            self.trial[done:] = [join(self.trial[done:])]
            self.test[done:] = [join(self.test[done:])]
            self.rounds.append(done + 1)

    def matrices(self, operators: Sequence[Operator], left: Blocks, right: Blocks) -> np.ndarray:
        """``left' operator right`` for each operator and `trial` or `test`. Only the new part is computed."""
        if self.whole:
            return np.array([dense(operator) for operator in operators])
        key = tuple(operators), id(left), id(right)
        M, done, transposes = self._matrices.get(key) or (np.zeros((len(operators), 0, 0)), 0, None)
        if not done and not (left is right and all(map(is_symmetric, operators))):
            transposes = [operator.H for operator in operators]
        for stop in (stop for stop in self.rounds if stop > done):
            new, old = join(right[done:stop]), M.shape[1]
            column = inner_each(left[:stop], new, operators)
            if transposes:
                row = inner_each(right[:done], new if left is right else join(left[done:stop]), transposes)
            else:
                row = column[:, :old]
            M, done = np.block([[M, column[:, :old]], [row.mT, column[:, old:]]]), stop
        self._matrices[key] = M, done, transposes
        return M


class Frame:
    """Coordinates on a basis in which ``E`` is the identity and ``A`` is in real Schur form.

    The trial vectors are ``V right`` and the test vectors ``W left'``. The trial vectors are orthonormal.

    Attributes
    ----------
    A : ndarray
        The projected matrix: diagonal for a symmetric pencil, else quasi-triangular.
    rounding : float
        What the decomposition adds to the error of a slow eigenvalue, if that is well conditioned.
    contamination : float
        What a penalty adds to it.
    """

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        self.pencil = pencil = basis.pencil
        basis.close_round()
        self.trial, self.test, self.size = list(basis.trial), list(basis.test), len(basis)
        A = basis.matrices([self.pencil.A], basis.test, basis.trial)[0]
        known = not basis.whole and (self.pencil.product is not None or not self.pencil.coercive)
        E = np.eye(self.size) if known else basis.matrices([self.pencil.E], basis.test, basis.trial)[0]
        self.A, self.left, self.right, self.rounding = schur(
            A, E, definite=pencil.product is not None, symmetric=pencil.symmetric, ordinary=pencil.ordinary
        )
        # A vector that is not 0 where a penalty holds passes that on to all later ones, and A magnifies their rounding.
        largest = np.abs(A.diagonal()).max(initial=0.0)
        self.contamination = EPS * largest if largest > pencil.ordinary and not basis.whole else 0.0

    def reduce(self, operators: Sequence[Operator]) -> np.ndarray:
        """Each operator between the test and the trial vectors."""
        if not operators:
            return np.zeros((0, self.size, self.size))
        return self.left @ self.basis.matrices(operators, self.basis.test, self.basis.trial) @ self.right

    def restrict(self, U: VectorArray) -> np.ndarray:
        """The products of the test vectors with `U`."""
        return self.left @ inner(self.test, U)

    def expand(self, C: np.ndarray, plus: VectorArray | None = None) -> VectorArray:
        """The vectors with coordinates `C`."""
        return combine(self.trial, self.right @ C, plus)

    def expand_test(self, C: np.ndarray) -> VectorArray:
        """The combinations `C` of the test vectors."""
        return combine(self.test, self.left.T @ C)
