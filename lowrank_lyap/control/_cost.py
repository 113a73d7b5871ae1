"""The inputs of a control problem, and their part in the cost."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg import (
    as_dense,
    as_matrix,
    as_vectors,
    combine,
    descending_eigh,
    entries,
    inner,
    product_rounding,
    rows_times,
    symmetrized,
)
from lowrank_lyap.model import Dynamics, GramMatrix, given_gram_matrix
from lowrank_lyap.scaling import Scaled
from lowrank_lyap.small import Coupling, Pair, SmallRiccati, SmallSystem, input_pair

_SINGULAR = 1e-13  # the ratio of eigenvalues from which R, with rows of a like size, counts as singular


@dataclass(frozen=True)
class Inputs:
    """`B` and `S` for the inputs ``v`` in which ``R`` is ``diag(signs)``. The user's are ``u = transform v``.

    The solvers work on the transposed system, so a solution ``X = Z Z'`` has ``F = E X B + S``.
    """

    B: VectorArray
    S: VectorArray
    signs: np.ndarray
    transform: np.ndarray

    @property
    def has_cross_term(self) -> bool:
        """Whether `S` is not 0."""
        return bool(self.S.sup_norm().any())

    @property
    def keep_cost_positive(self) -> bool:
        """Whether no input can lower a cost below 0."""
        return bool(np.all(self.signs > 0)) and not self.has_cross_term

    def in_units(self, scaled: Scaled) -> "Inputs":
        """The inputs of the scaled system."""
        B = self.B if scaled.units is None else rows_times(self.B, scaled.units.right)
        return dataclasses.replace(self, B=B, S=scaled.loads(self.S))

    def pairs(self, system: Dynamics, *, discrete: bool = False) -> list[Pair]:
        """The pairs of their `Coupling` with this `system`."""
        return [input_pair(system.A, system.E, self.B, discrete=discrete)]

    def gain(self, pairs: Sequence[Pair], Z: VectorArray) -> tuple[VectorArray, np.ndarray]:
        """``F R^-1`` and ``R`` at ``X = Z Z'``."""
        pairs = [pair._replace(M=inner([Z], pair.M)) for pair in pairs if len(Z)]
        F = sum((N.apply(combine([Z], M)) for N, M, _ in pairs), self.S)
        R = Coupling(F, np.diag(self.signs), pairs).R()
        return combine([F], np.linalg.inv(R)), R

    def feedback(self, gain: VectorArray) -> VectorArray:
        """The rows of the feedback for the user's inputs."""
        return combine([gain], self.transform.T)


def as_inputs(system: Dynamics, B: Any, running: Any, R: Any, S: Any) -> Inputs:
    """The inputs that a user passed. Where one sets a state at once through a constraint, `running` counts it too."""
    given = system.given
    B = as_vectors(B, given.space, "B")
    if not len(B):
        raise InputError("B has no columns. Without inputs, solve_lyapunov and solve_differential give the cost.")
    S = B.zeros(len(B)) if S is None else as_vectors(S, given.space, "S")
    if len(S) != len(B):
        raise InputError(f"S has {len(S)} columns and B has {len(B)}, but x' S u needs one for each input.")
    R = _as_weight(R, len(B))
    if parts := given.feedthrough(B):
        gram = given_gram_matrix(running, system, "running")
        (direct, rate), (seen, seen_rate) = parts, (gram.apply(X) if gram else X * 0.0 for X in parts)
        if seen_rate.sup_norm().any() or inner([S], rate).any():
            raise InputError(
                "The cost sees the derivative of the input: B enters a constraint of index 2, and running or S "
                "observes its multiplier, such as a pressure. Change one of them."
            )
        R, S = R + symmetrized(inner([direct], seen + S * 2.0)), S + seen
    return weighted_inputs(given.loads(B, "B"), system.T.given.loads(S, "S"), R)


def weighted_inputs(B: VectorArray, S: VectorArray, R: np.ndarray) -> Inputs:
    """The inputs of `B` and `S` with the weight `R`."""
    signs, transform = _signature(R)
    return Inputs(combine([B], transform), combine([S], transform), signs, transform)


def _as_weight(R: Any, count: int) -> np.ndarray:
    matrix = as_dense(as_matrix(1.0 if R is None else entries(R) if isinstance(R, Operator) else R, "R"))
    if matrix.size == 1:
        return matrix.item() * np.eye(count)
    if matrix.shape != (count, count):
        raise InputError(
            f"R has shape {matrix.shape}, but B has {count} columns. Pass a number, or a matrix of shape "
            f"{(count, count)}; np.diag makes one of a weight for each input."
        )
    return matrix


def _signature(R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``signs`` and ``T`` with ``T' R T = diag(signs)``. The inputs may have any units."""
    sizes = np.where(R.diagonal(), np.abs(R.diagonal()), np.abs(R).max(axis=1))
    units = np.where(sizes, sizes, 1.0) ** -0.5
    even = units[:, None] * R * units
    if np.abs(even - even.T).max() > product_rounding(R) * np.abs(even).max():
        raise InputError("R must be symmetric. Only its symmetric part enters u' R u: pass (R + R.T) / 2.")
    values, vectors = descending_eigh(even)
    if not np.abs(values).min() > _SINGULAR * np.abs(values).max():
        raise InputError("R is singular, so some input costs nothing. Give every input a weight, however small.")
    return np.sign(values), units[:, None] * vectors / np.sqrt(np.abs(values))


def small_riccati(
    small: SmallSystem,
    inputs: Inputs,
    running: GramMatrix | None,
    matrices: tuple[np.ndarray, np.ndarray] | None = None,
) -> SmallRiccati:
    """The equation on a Ritz basis. In discrete time, `matrices` are ``A`` and ``E`` there."""
    ritz = small.ritz
    Q = running.project(ritz, small.noise) if running else np.zeros_like(small.A)
    B = ritz.right.T @ inner(ritz.trial, inputs.B)
    A, E = matrices or (small.A, None)
    return SmallRiccati(small, A, E, Q, B, ritz.restrict(inputs.S), inputs.signs)
