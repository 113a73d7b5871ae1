"""What the Sylvester solver returns."""

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.model._solution import History


class SylvesterSolution:
    r"""A solution $X = U V^\top$ of `solve_sylvester`.

    Attributes
    ----------
    factors : tuple of two VectorArrays
        $U$ and $V$ as pyMOR vectors.
    method, error_estimate, residual, history
        As in `Solution`.
    """

    def __init__(
        self,
        U: VectorArray,
        V: VectorArray,
        *,
        method: str,
        error_estimate: float,
        history: History = (),
        residual: float | None = None,
    ) -> None:
        self.factors, self.method, self.error_estimate, self.history = ((U, V), method, error_estimate, tuple(history))
        self.residual = residual

    @property
    def U(self) -> np.ndarray:
        """The left factor, of shape ``(n1, rank)``."""
        return self.factors[0].to_numpy()

    @property
    def V(self) -> np.ndarray:
        """The right factor, of shape ``(n2, rank)``."""
        return self.factors[1].to_numpy()

    @property
    def rank(self) -> int:
        """The number of columns of each factor."""
        return len(self.factors[0])

    def __repr__(self) -> str:
        U, V = self.factors
        return f"SylvesterSolution({U.dim:,} x {V.dim:,}, rank {self.rank}, error {self.error_estimate:.1e})"
