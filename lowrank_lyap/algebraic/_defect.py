"""The residual between given test vectors, with more digits than the solution has.

In double precision, the rounding errors of a residual are as large as those of the solution that it is to show.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from lowrank_lyap.algebraic._residual import Side
from lowrank_lyap.linalg import Extended, extended_product, inner, inner_each, take
from lowrank_lyap.model import Dynamics

_COLUMNS = 32  # of a large factor at a time, since an extended product holds about eight arrays of that size


@dataclass(frozen=True)
class View:
    """A factor `Z` as the `tests` see it; all of it if there are none. Unless `precise`, it has ordinary digits."""

    Z: VectorArray
    tests: VectorArray | None
    precise: bool
    _known: dict[Dynamics, list[Extended]] = field(default_factory=dict)

    def of(self, U: VectorArray) -> Extended:
        """The vectors `U` as the tests see them."""
        return Extended.of(U.to_numpy() if self.tests is None else inner([self.tests], U))

    def along(self, U: VectorArray) -> Extended:
        """``Z' U``."""
        if self.tests is None:
            return Extended.of(self.Z.to_numpy()).T @ self.of(U)
        return Extended.of(inner([self.Z], U))

    def images(self, system: Dynamics) -> list[Extended]:
        """``A Z``, ``E Z`` and each ``N_k Z``. White noise has too many of those."""
        if system not in self._known:
            is_plain = self.tests is not None and not (self.precise and isinstance(self.Z.space, NumpyVectorSpace))
            used = system.T if is_plain else system
            operators = [used.A, used.E, *(() if system.noise.is_white else used.noise)]
            self._known[system] = (
                [Extended.of(M.T) for M in inner_each([self.Z], self.tests, operators)]
                if is_plain
                else [self._image(operator) for operator in operators]
            )
        return self._known[system]

    def image(self, system: Dynamics, operator: Operator) -> Extended:
        """The image of `Z` under this `operator` of the system."""
        return self.images(system)[[system.A, system.E, *system.noise].index(operator)]

    def _image(self, operator: Operator) -> Extended:
        if self.tests is None:
            return extended_product(operator, self.Z)
        parts = (take(self.Z, slice(start, start + _COLUMNS)) for start in range(0, len(self.Z), _COLUMNS))
        images = (self.Z.space.make_array(extended_product(operator, part).rounded) for part in parts)
        return Extended.of(np.hstack([inner([self.tests], image) for image in images]))


def linear_defect(sides: Sequence[Side], views: Sequence[View], *, discrete: bool = False) -> Extended:
    """The residual of the Lyapunov or Sylvester equation, or of the Stein equation if `discrete`."""
    (A1, E1, *N1), (A2, E2, *N2) = (views[k].images(sides[k].system) for k in (0, -1))
    total = A1 @ A2.T - E1 @ E2.T if discrete else A1 @ E2.T
    if not discrete:
        total += total.T if len(sides) == 1 else E1 @ A2.T
    noises = [side.system.noise for side in sides]
    if any(noise.is_white for noise in noises):
        U, V = (views[k].Z for k in (0, -1))
        if len(sides) == 1:
            total += Extended.of(noises[0].apply_dense(U.to_numpy() @ V.to_numpy().T))
        N1, N2 = ([views[k].of(N.apply(views[k].Z)) for N in noises[k] if len(sides) > 1] for k in (0, -1))
    for ours, theirs in zip(N1, N2, strict=True):
        total += ours @ theirs.T
    return total + views[0].of(sides[0].B) @ views[-1].of(sides[-1].B).T
