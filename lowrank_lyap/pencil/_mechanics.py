"""Finding ``M q'' + D q' + K q`` in a pencil of first order."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from pymor.operators.interface import Operator

from lowrank_lyap.linalg import MOST_BORDER, MatrixOperator, Structure, is_positive_definite, without
from lowrank_lyap.support import Dense


class Layout(NamedTuple):
    """The rows `kinematic` of a pencil say that the states `positions` change as the states `velocities` are large."""

    kinematic: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray


def entry_counts(operator: MatrixOperator, axis: int) -> np.ndarray:
    """The number of nonzero entries in each column or row."""
    M = operator.matrix
    if not operator.sparse:
        return np.count_nonzero(M, axis=axis)
    M = sp.csr_array(M)
    if axis == 0:
        return np.bincount(M.indices[M.data != 0], minlength=M.shape[1])
    return np.diff(np.append(0, np.cumsum(M.data != 0))[M.indptr])


def _sparse(*operators: MatrixOperator) -> list[MatrixOperator]:
    return [M if M.sparse else MatrixOperator(sp.csr_array(M.matrix)) for M in operators]


def find_layout(A: Operator, E: Operator) -> Layout | None:
    """The layout of a mechanical pencil, in any order and any units. None if it has none."""
    if not all(isinstance(M, MatrixOperator) for M in (A, E)) or A.source.dim % 2:
        return None
    size = A.source.dim
    rows = np.flatnonzero((entry_counts(A, axis=1) == 1) & (entry_counts(E, axis=1) == 1))
    if 2 * len(rows) < size:
        return None
    rates, masses = (sp.csr_array(M.matrix[rows]) for M in (A, E))
    rates.eliminate_zeros()
    masses.eliminate_zeros()
    # The equation of a single undamped mass has that pattern too, with the other sign.
    order = np.argsort(rates.indices)
    order = order[(np.sign(rates.data) == np.sign(masses.data))[order]]
    layout = Layout(rows[order], masses.indices[order], rates.indices[order])
    splits = 2 * len(order) == size == len(np.union1d(layout.positions, layout.velocities))
    return layout if splits and entry_counts(E, axis=0)[layout.positions].sum() == len(order) else None


def mechanical_border(A: MatrixOperator, E: MatrixOperator) -> np.ndarray:
    """A mask of the few states without which a sparse pencil, or its transpose, is mechanical; else all False."""
    size = A.source.dim
    for a, e in ((A, E), (A.H, E.H)) if A.sparse and not A.symmetric and size > Dense.QUICK else ():
        rows = np.flatnonzero((entry_counts(a, axis=1) == 1) & (entry_counts(e, axis=1) == 1))
        if size - MOST_BORDER <= 2 * len(rows) < size:
            border = ~(abs(a.matrix[rows]) + abs(e.matrix[rows])).sum(axis=0).astype(bool)
            if 0 < border.sum() <= MOST_BORDER and find_layout(without(border, a), without(border, e)):
                return border
    return np.zeros(size, bool)


def energy_matrix(A: Operator, E: Operator) -> sp.csr_array | None:
    """``diag(K, M)`` in the order and the units of the states. None unless the pencil is mechanical."""
    if (layout := find_layout(A, E)) is None:
        return None
    (kinematic, q, v), (A, E) = layout, _sparse(A, E)
    forces, order = np.setdiff1d(np.arange(A.source.dim), kinematic), np.argsort(np.concatenate([q, v]))
    speed = sp.diags_array(A.matrix[kinematic, v] / E.matrix[kinematic, q])
    W = sp.csr_array(sp.block_diag([-A.matrix[forces][:, q], speed @ E.matrix[forces][:, v]], "csr"))
    return W[order][:, order]


@dataclass(frozen=True)
class Mechanics:
    """``equations (s E - A) states = [[s I, -I], [K, s M + D]]``, where both factors scale and permute.

    They make `M` and `K` symmetric, if units can.
    """

    M: MatrixOperator
    D: MatrixOperator
    K: MatrixOperator
    equations: sp.csr_array
    states: sp.csr_array

    @cached_property
    def has_energy(self) -> bool:
        """Whether `M` and `K` are symmetric, and `M` is positive definite."""
        return self.M.symmetric and self.K.symmetric and bool(is_positive_definite(self.M))

    @cached_property
    def frequency(self) -> float:
        """Roughly the highest frequency."""
        return float(np.sqrt(abs(self.K.matrix).sum() / abs(self.M.matrix).sum()))


def find_mechanics(A: MatrixOperator, E: MatrixOperator, layout: Layout) -> Mechanics:
    """The mechanical matrices of a pencil with this `layout`. Raises `LinAlgError` if ``M`` is singular by pattern."""
    (kinematic, q, v), size, (A, E) = layout, A.source.dim, _sparse(A, E)
    inertia, speed = E.matrix[kinematic, q], A.matrix[kinematic, v]
    forces, per_speed = np.setdiff1d(np.arange(size), kinematic), sp.diags_array(inertia / speed)

    def blocks(rows: np.ndarray) -> list[MatrixOperator]:
        M, D, K = E.matrix[rows][:, v] @ per_speed, -A.matrix[rows][:, v] @ per_speed, -A.matrix[rows][:, q]
        return [MatrixOperator(sp.csr_array(block)) for block in (M, D, K)]

    forces = forces[Structure(blocks(forces)[0]).equations]
    M, D, K = blocks(forces)
    structure = Structure(M, K)
    units = structure.units(0.0 if M.symmetric and K.symmetric else structure.balanced(*structure.symmetric_mass))
    left = np.concatenate([1 / (inertia * units.right), units.left])
    right, places = np.concatenate([units.right, units.right * inertia / speed]), np.arange(size)
    equations = sp.csr_array((left, (places, np.concatenate([kinematic, forces]))))
    states = sp.csr_array((right, (np.concatenate([q, v]), places)))
    return Mechanics(units.of(M), units.of(D), units.of(K), equations, states)
