"""An algebraic Riccati equation as the solvers see it, and its true residual."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.algebraic import Residual, Side, View, dense_residual, linear_defect, source_norm
from lowrank_lyap.control._cost import Inputs
from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg import Blocks, Extended, combine, inner, join, spectral_norm, square_root, symmetric_norm
from lowrank_lyap.model import Dynamics, Square
from lowrank_lyap.pencil import Mass, with_update
from lowrank_lyap.projection import cayley
from lowrank_lyap.scaling import Scaled

_HALF = math.sqrt(0.5)


@dataclass(frozen=True)
class Regulator:
    """The equation of `running` and `inputs`. `system` is the transpose of the user's.

    Attributes
    ----------
    discrete
        Whether its time is.
    pace
        For a structure, about the rate at which the feedback moves it.
    """

    system: Dynamics
    inputs: Inputs
    running: Square | None
    discrete: bool
    pace: float = 0.0

    def in_units(self, scaled: Scaled) -> "Regulator":
        """The equation of the scaled system."""
        return Regulator(
            scaled.system, self.inputs.in_units(scaled), scaled.source(self.running), self.discrete, self.pace
        )

    @cached_property
    def continuous(self) -> Dynamics | None:
        """The system with the same linear part in continuous time. None if -1 is a pole of a discrete one."""
        try:
            return cayley(self.system) if self.discrete else self.system
        except InputError:
            return None

    @cached_property
    def linear_part(self) -> Side:
        """The Lyapunov equation in it, with `running` as its source if that has a factor."""
        factor = self.running.factor if self.running else None
        system = self.continuous or cayley(self.system, mass=Mass.INVERTIBLE)
        return Side(system, self.system.space.zeros(1) if factor is None else factor)

    @property
    def unfactored(self) -> Square | None:
        """`running`, if it has no factor."""
        return self.running if self.running and self.running.factor is None else None

    def gain(self, Z: VectorArray) -> VectorArray:
        """That of ``X = Z Z'``."""
        return self.inputs.gain(self.system, Z, discrete=self.discrete)

    def closed_loop(self, gain: VectorArray) -> Dynamics:
        """The system under this `gain`."""
        return Dynamics(with_update(self.system.pencil, -gain, self.inputs.B), self.system.noise)

    @cached_property
    def _running_norm(self) -> float:
        if self.unfactored is None:
            return source_norm([self.linear_part])
        return spectral_norm(self.unfactored.apply, self.system.space)

    def scale(self, Z: VectorArray) -> float:
        """What the residual is relative to: the norm of ``Q``, or of the quadratic term if ``Q`` is 0."""
        if self._running_norm:
            return self._running_norm
        b, G = inner([Z], self.inputs.B), self.gain(Z)
        root = square_root(inner([G], G))
        return symmetric_norm(root.T @ (np.diag(self.inputs.signs) + self.discrete * b.T @ b) @ root) or 1.0

    def dense_residual(self, Z: np.ndarray) -> np.ndarray:
        """The residual as an array."""
        vectors = self.system.space.from_numpy(Z)
        G, b = self.gain(vectors).to_numpy(), inner([vectors], self.inputs.B)
        R = dense_residual(self.linear_part, Z) - G @ (np.diag(self.inputs.signs) + self.discrete * b.T @ b) @ G.T
        return R + self.unfactored.dense() if self.unfactored else R

    def defect(self, view: View) -> np.ndarray:
        """The residual in this `view`. Written with the gain ``G``, it feels only the square of the error of that."""
        total = linear_defect([Side(self.system, self.linear_part.B)], [view], discrete=self.discrete)
        if Q := self.unfactored:
            total += Extended.of(Q.dense()) if view.tests is None else view.of(Q.apply(view.tests))
        b, R = view.along(self.inputs.B), Extended.of(np.diag(self.inputs.signs))
        F = view.images(self.system)[0 if self.discrete else 1] @ b + view.of(self.inputs.S)
        R = R + b.T @ b if self.discrete else R
        G = Extended.of(np.linalg.solve(R.rounded, F.rounded.T).T)
        return (total - G @ F.T + (G @ R - F) @ G.T).rounded

    def residual(self, blocks: Blocks, C: np.ndarray) -> "RiccatiResidual":
        """That of the leading columns of ``Z = [blocks] C``."""
        return RiccatiResidual(self, blocks, C)


class RiccatiResidual(Residual):
    """The residual of the linear part, with the quadratic term, and with a source that has no factor."""

    def __init__(self, regulator: Regulator, blocks: Blocks, C: np.ndarray) -> None:
        super().__init__([regulator.linear_part], [(blocks, C)])
        self.regulator, self.inputs = regulator, regulator.inputs
        self._b = C.T @ inner(blocks, self.inputs.B)
        self.scale = regulator._running_norm or regulator.scale(combine(blocks, C))
        self._count, self._S, self._Q = 0, np.zeros((0, 0)), np.zeros((0, 0))

    def _catch_up(self) -> None:
        """Project the data on the probes, if there are new ones."""
        probes, source = self.left.probes, self.regulator.unfactored
        if self._count != len(probes):
            self._count, self._S = len(probes), inner(probes, self.inputs.S)
            self._Q = inner(probes, source.apply(join(probes))) if source else np.zeros((len(self._S),) * 2)

    def _coupling(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """``F`` and the gain, as the probes see them."""
        self._catch_up()
        (A, E, *_), b, discrete = self.left.terms[:, :, :rank], self._b[:rank], self.regulator.discrete
        F = (_HALF * (A + E) if discrete else E) @ b + self._S
        return F, np.linalg.solve(np.diag(self.inputs.signs) + discrete * b.T @ b, F.T).T

    def between_probes(self, rank: int) -> np.ndarray:
        F, G = self._coupling(rank)
        return super().between_probes(rank) + (self._Q - F @ G.T) / self.scale

    def image(self, rank: int, G: np.ndarray) -> VectorArray:
        regulator, left, weights = self.regulator, self.left, self._coupling(rank)[1].T @ G
        M = regulator.system.A if regulator.discrete else regulator.system.E
        total = super().image(rank, G) - combine([self.inputs.S], weights)
        total -= M.apply(combine(left.blocks, left.C[:, :rank] @ self._b[:rank] @ weights))
        return total + regulator.unfactored.apply(combine(left.probes, G)) if regulator.unfactored else total
