"""What the solvers see of a `System`."""

from functools import cached_property
from typing import Any

from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorSpace

from lowrank_lyap.model._noise import Modes, Noise
from lowrank_lyap.pencil import Pencil


class Dynamics:
    """A `pencil` with its `noise`: ``E dx = A x dt + sum_k N_k x dW_k``.

    Attributes
    ----------
    proved : set of str
        Such as "stable". The transpose shares it.
    cache : dict
        What later packages have worked out about this system, such as its units.
    """

    def __init__(self, pencil: Pencil, noise: Noise | None = None, proved: set[str] | None = None) -> None:
        self.pencil, self.noise = pencil, Modes(()) if noise is None else noise
        self.proved = set() if proved is None else proved
        self.cache: dict[str, Any] = {}

    @property
    def A(self) -> Operator:
        """That of the pencil."""
        return self.pencil.A

    @property
    def E(self) -> Operator:
        """That of the pencil."""
        return self.pencil.E

    @property
    def space(self) -> VectorSpace:
        """That of the states."""
        return self.pencil.space

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self.space.dim

    @cached_property
    def T(self) -> "Dynamics":
        """The transposed system, on the same factorizations."""
        other = Dynamics(self.pencil.T, self.noise.T, self.proved)
        other.__dict__["T"] = self
        return other
