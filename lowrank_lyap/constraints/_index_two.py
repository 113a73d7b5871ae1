"""Index 2: ``M v' = A1 v + G p`` with the constraints ``H' v = 0``, as in incompressible flow.

The projector ``P = I - M^-1 G (H' M^-1 G)^-1 H'`` takes a velocity to the constraints, and one sparse solve applies it
(Heinkenschloss, Sorensen and Sun). Their null space has no sparse basis. So the small system keeps all velocities, and
those that break the constraints simply decay there, faster than any other:

    M v' = M P M^-1 A1 P v - decay M (I - P) v.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lowrank_lyap.constraints._blocks import Blocks, as_map, selection
from lowrank_lyap.constraints._elimination import Elimination, product, total
from lowrank_lyap.linalg import MatrixOperator, SparseInverse, Units, is_positive_definite, symmetric_part
from lowrank_lyap.pencil import ConstrainedOperator, make_pencil

_ON_CONSTRAINTS = 2e-14  # a violation, beside its terms, that a solve would not make smaller
_PARALLEL = 1e-12  # the angle between two columns that the rounding of their units explains
_POWER_STEPS = 6  # for a rate that only has to exceed the slowest one
_FASTER = 2.0  # than the rate that they find; much more would widen the spectrum, and cost shifts


class _IndexTwo:
    """The `Constraints` whose operator for a matrix ``X`` is ``M P M^-1 X P + weight M (I - P)``."""

    def __init__(self, blocks: Blocks, pivots: np.ndarray) -> None:
        self.size, self.M, (_, self.G, self.Ht, _) = blocks.size, blocks.E1, blocks.parts
        units, self.links = blocks.balance(pivots / blocks.rate**2)
        scale = np.where(np.arange(len(units.left)) < self.size, 1.0, 1 / blocks.rate)
        self.units = Units(scale * units.left, scale * units.right)  # in them, the entries of M and G are about 1
        self.inverse_mass, self.saddle = SparseInverse(self.M, self.links.units), self.bordered(self.M)

    def bordered(self, matrix: sp.csr_array) -> SparseInverse:
        units = self.links.units
        size = np.median(abs(sp.diags_array(units.left) @ matrix @ sp.diags_array(units.right)).max(axis=1).toarray())
        scale = np.where(np.arange(len(self.units.left)) < self.size, 1.0, size or 1.0)
        whole = sp.block_array([[matrix, self.G], [self.Ht, None]], format="csr")
        return SparseInverse(whole, Units(scale * self.units.left, scale * self.units.right))

    def violation(self, X: np.ndarray, adjoint: bool) -> np.ndarray:
        """``(I - P) X``, with the projector of the transposed system if `adjoint`. Most columns need no solve."""
        C, units = (self.G.T, self.units.right) if adjoint else (self.Ht, self.units.left)
        defect, result = C @ X, np.zeros_like(X)
        sizes, terms = (np.linalg.norm(units[self.size :, None] * Y, axis=0) for Y in (defect, abs(C) @ np.abs(X)))
        off = sizes > _ON_CONSTRAINTS * terms
        result[:, off] = self.saddle.times(np.pad(defect[:, off], ((self.size, 0), (0, 0))), adjoint)[: self.size]
        return result

    def apply(self, matrix: sp.csr_array, weight: complex, X: np.ndarray, adjoint: bool) -> np.ndarray:
        M, matrix = (self.M.T, matrix.T) if adjoint else (self.M, matrix)
        violation = self.violation(X, adjoint)
        return M @ (self._on_constraints(self.saddle, matrix @ (X - violation), adjoint) + weight * violation)

    def _on_constraints(self, bordered: SparseInverse, X: np.ndarray, adjoint: bool) -> np.ndarray:
        return bordered.times(np.pad(X, ((0, self.Ht.shape[0]), (0, 0))), adjoint)[: self.size]

    def solve(self, bordered: SparseInverse, weight: complex, X: np.ndarray, adjoint: bool) -> np.ndarray:
        violation = self.violation(self.inverse_mass.times(X, adjoint), adjoint)
        return self._on_constraints(bordered, X, adjoint) + violation / (weight.conjugate() if adjoint else weight)

    def decay(self, A: sp.csr_array) -> float:
        """A rate beyond the slowest one on the constraints; 0 if `A` is."""
        sizes, rates = self.links.units.right[:, None], [0.0]
        x = self._on_constraints(
            self.saddle, self.M @ (sizes * np.random.default_rng(0).standard_normal(sizes.shape)), False
        )
        for _ in range(_POWER_STEPS):
            x = self._on_constraints(self.saddle, A @ x / (np.linalg.norm(x / sizes) or 1.0), False)
            rates.append(float(np.linalg.norm(x / sizes)))
        return _FASTER * max(rates)

    @cached_property
    def _is_orthogonal(self) -> bool:
        """Whether `P` is, in the inner product of ``M``: that takes the same columns in ``G`` and ``H``."""
        units = self.links.units
        G, H = sp.diags_array(units.left) @ self.G, sp.diags_array(units.right) @ self.Ht.T
        rest = G - H @ sp.diags_array(G.multiply(H).sum(axis=0) / H.power(2).sum(axis=0))
        parallel = np.all(abs(rest).sum(axis=0) <= _PARALLEL * abs(G).sum(axis=0))
        return bool(parallel and units.of(self.links.matrices.E).symmetric)

    def is_definite(self, matrix: sp.csr_array, weight: float) -> bool:
        """Whether the `matrix` is definite before the projection, and that projection orthogonal."""
        whole = symmetric_part(self.links.units.of(MatrixOperator(matrix)))
        return bool(weight > 0 and self._is_orthogonal and is_positive_definite(whole))


def eliminate_index_two(blocks: Blocks) -> Elimination:
    """Raises `LinAlgError` if ``H' M^-1 G`` is singular."""
    structure, k = blocks.structure, blocks.size
    A1, G, Ht, _ = blocks.parts
    # The size of H' M^-1 G, from the pivots of M alone. Its other entries count only where those leave a gap.
    guess = abs(Ht) @ sp.diags_array(1 / np.abs(structure.pivots))
    try:
        blocks, pivots = blocks.paired(guess @ abs(G)[structure.equations])
    except np.linalg.LinAlgError:
        guess = guess @ abs(blocks.E1)[structure.equations] @ sp.diags_array(1 / np.abs(structure.pivots))
        blocks, pivots = blocks.paired(guess @ abs(G)[structure.equations])
    constraints, size = _IndexTwo(blocks, pivots), len(blocks.rows)
    if not (constraints.inverse_mass.exists() and constraints.saddle.exists()):
        raise np.linalg.LinAlgError
    decay, M = constraints.decay(A1) or blocks.rate, MatrixOperator(blocks.E1)

    # The blocks of the inverse of [[M, G], [H', 0]].
    first, second = selection(np.arange(k), size), selection(np.arange(k, size), size)
    (S11, S12), (S21, S22) = ([a @ constraints.saddle @ b.H for b in (first, second)] for a in (first, second))
    equations, conditions, velocities, pressures = blocks.selections()
    shift = product(S12, -conditions)  # the velocity with which a load meets the constraints
    load, drift = total(equations, product(as_map(A1), shift)), as_map(A1)
    return Elimination(
        make_pencil(ConstrainedOperator(constraints, A1, -decay), M),
        tuple(ConstrainedOperator(constraints, N[:k, :k]) for N in blocks.noise),
        lift=product(total(velocities, product(-pressures, S21, drift)), S11, M),
        restrict=product(M, S11, load),
        direct=total(product(velocities, shift), product(-pressures, S21, load)),
        rate=product(pressures, S22, conditions),
        rows=blocks.rows[:k],
        columns=blocks.columns[:k],
        found=f"index 2 with {len(pivots):,} constraints",
        damping=ConstrainedOperator(constraints, sp.csr_array((k, k)), -decay),
    )
