"""Samples of the residual of a projected equation. It is n x n, so it is only ever multiplied with vectors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.pencil import RitzBasis
from lowrank_lyap.small import SmallSystem

_HEAVY = 1e-100  # one over the weight of a source from which the squares of its samples could overflow

# ``sample(G, extra)`` is the residual times the test vectors with the coordinates `G`, and then `extra` random vectors
# from the range of the noise term. Terms in the range of ``E V`` may be left out.
Sampler = Callable[[np.ndarray, int], VectorArray]


class Source(Protocol):
    """What a residual needs of a term such as a `GramMatrix`."""

    @property
    def factor(self) -> Any:
        """The vectors that span it if they are few, else None."""

    def add_image(self, total: VectorArray, ritz: RitzBasis, G: np.ndarray) -> VectorArray:
        """`total` plus the term times the test vectors with the coordinates `G`."""


WeightedSources = Sequence[tuple[Source, float]]


@dataclass(frozen=True)
class ResidualTerms:
    """The residual ``A X K' + K X A' + noise(X) + sources``, for ``X = V Y V'`` and ``K = E - tau A``.

    Attributes
    ----------
    excited
        The small matrix that the noise acts on, if not `Y`.
    lasting
        A small matrix and a time, if an early residual can last that long in it: see `add_adjoint_modes`.
    rate
        The rate at which the solution grows, if no source drives it.
    """

    Y: np.ndarray
    sources: WeightedSources = ()
    excited: np.ndarray | None = None
    lasting: tuple[np.ndarray, float] | None = None
    rate: float = 0.0

    def sampler(self, small: SmallSystem, rng: np.random.Generator) -> Sampler:
        """The sampler of this residual, for the `small` system in whose coordinates its terms are."""
        ritz, unit = small.ritz, max([1.0, *(weight * _HEAVY for _, weight in self.sources)])
        Y, excited = self.Y / unit, (self.Y if self.excited is None else self.excited) / unit

        def sample(G: np.ndarray, extra: int) -> VectorArray:
            padded = np.pad(G, ((0, 0), (0, extra)))
            total = ritz.pencil.A.apply(ritz.expand(Y @ small.K.T @ padded))
            for source, weight in self.sources:
                total = source.add_image(total, ritz, weight / unit * padded)
            return small.noise.add_image(total, excited, G, rng)

        return sample
