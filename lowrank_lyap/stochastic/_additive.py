"""Samples of additive noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg import Matrix, MatrixOperator, combine, sparse_root
from lowrank_lyap.model import Given, Unfactored, given_gram_matrix
from lowrank_lyap.stochastic._sources import Sources

_SAME_NOISE = 1e-9  # the relative difference between two covariances that rounding explains


@dataclass(frozen=True)
class Additive:
    """``B dV`` for the `given` equations. ``B`` is `root`, or ``restriction @ root``."""

    given: Given
    root: VectorArray | Matrix
    restriction: Matrix | None = None

    @classmethod
    def of(cls, sources: Sources) -> "Additive | None":
        """The additive noise that a user passed."""
        given, gram = sources.system.given, given_gram_matrix(sources.additive, sources.system, "additive")
        if isinstance(sources.additive, VectorArray):
            return cls(given, sources.additive) if len(sources.additive) else None
        if not isinstance(gram, Unfactored):
            return None
        if not isinstance(gram.W, MatrixOperator):
            raise InputError("Samples of additive noise need the entries of its Gram matrix. Pass B with W = B B'.")
        return cls(given, sparse_root(gram.W.matrix))

    def __len__(self) -> int:
        return len(self.root) if isinstance(self.root, VectorArray) else self.root.shape[1]

    def sample(self, dV: np.ndarray) -> VectorArray:
        """The loads for each column of increments, for the equations of the solvers."""
        if isinstance(self.root, VectorArray):
            return self.given.loads(combine([self.root], dV), "additive")
        loads = self.root @ dV
        loads = loads if self.restriction is None else self.restriction @ loads
        return self.given.loads(self.given.space.from_numpy(loads), "additive")


def driven_like(coarse: Additive | None, fine: Additive | None, elements: tuple[Any, Any]) -> Additive | None:
    """Noise of the law of the `coarse` one that takes the Wiener processes of the `fine` one.

    A load on a mesh is a sum of loads on a finer one that is nested in it, if both spaces of `elements` are known.
    """
    if not (coarse or fine):
        return None
    if coarse and fine:
        has_columns = isinstance(coarse.root, VectorArray) and isinstance(fine.root, VectorArray)
        if len(coarse) == len(fine) and (has_columns or coarse.given.space == fine.given.space):
            return coarse
        if not isinstance(coarse.root, VectorArray) and not isinstance(fine.root, VectorArray) and all(elements):
            restriction, z = (
                elements[0].probes(elements[1].points).T.tocsr(),
                np.cos(np.arange(elements[0].size) ** 2.0),
            )
            ours, theirs = (
                coarse.root @ (coarse.root.T @ z),
                restriction @ (fine.root @ (fine.root.T @ (restriction.T @ z))),
            )
            if np.linalg.norm(ours - theirs) <= _SAME_NOISE * np.linalg.norm(ours):
                return Additive(coarse.given, fine.root, restriction)
    raise InputError(
        "The levels must share the Wiener processes of their additive noise. Give each a matrix with the same modes as "
        "columns, or IDENTITY or one weighted mass matrix on nested meshes, with systems from heat_system."
    )
