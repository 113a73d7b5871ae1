"""The basis for white noise, which excites all slow modes. It takes them in their order."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp

from lowrank_lyap.linalg import MatrixOperator, symmetric_norm
from lowrank_lyap.model import Dynamics, GramMatrix
from lowrank_lyap.pencil import coarse_pencil
from lowrank_lyap.projection._krylov import FIRST_MODES, KrylovSpace
from lowrank_lyap.projection._poles import Poles
from lowrank_lyap.projection._sampler import ResidualTerms
from lowrank_lyap.small import SmallSystem

_SWEEPS = 7  # of inverse iteration, since slow modes are all that such a basis has
_SHARE = 2  # it grows by one part in so many, since its error falls only like a power of its size
_NODES_PER_MODE = 12  # of a coarse mesh; its last mode is then right to 1%, and one solve mends that
_WORTH_COARSE = 3  # the factor by which such a mesh must be coarser
_LAST_SHARE = 10  # the last modes, one in so many, stand for those that are missing
_BEST_ORDER = 4  # no error is expected to fall faster than this power of the size
_SIZE_MARGIN = 1.1  # on the size that seems needed, which leaves the compression a share of the tolerance
_LEAST_FACTOR, _MOST_FACTOR = 1.2, 3.0  # of one round on the size: enough to judge by, and not far beyond what is known


class ModalSpace(KrylovSpace):
    """The residual serves only for what a source of low rank adds to the slow modes."""

    margin = 1.5  # such a basis converges by a regular power law

    def __init__(self, system: Dynamics, poles: Poles, wanted: int | None = None) -> None:
        super().__init__(system.pencil, poles, wanted)
        self._line = system.noise.line

    def begin(self) -> None:
        self.add_next_modes(FIRST_MODES)

    def add_source(self, source: GramMatrix) -> None:
        if source.factor is not None:
            super().add_source(source)

    def enlarge(
        self, small: SmallSystem, residual: ResidualTerms, tol: float, unfactored: Sequence[GramMatrix | None] = ()
    ) -> None:
        count = max(self.block, small.size // _SHARE)
        if any(source.factor for source, _ in residual.sources):
            self.add_slow_modes(count, sweeps=_SWEEPS)
            super().enlarge(small, residual, tol)
        else:
            self.add_next_modes(count)

    def is_promising(self, tol: float) -> bool:
        size, error = self.history[-1]
        is_far = error < 1 and size * (error / tol) ** (1 / _BEST_ORDER) > self.capacity.columns
        return super().is_promising(tol) and not (is_far and self.can_become_whole)

    def add_next_modes(self, count: int) -> None:
        """Add the `count` slowest modes that are missing. On a fine mesh, they are found on a coarse one."""
        pencil, nodes = self.pencil, _NODES_PER_MODE * (len(self.basis) + count)
        if self._line is None or not (pencil.symmetric and pencil.matrices) or _WORTH_COARSE * nodes > pencil.space.dim:
            self.add_slow_modes(count, sweeps=_SWEEPS)
            return
        coarse, P = coarse_pencil(pencil, self._line, nodes)
        search = KrylovSpace(coarse, self.poles, wanted=pencil.space.dim)
        restriction = MatrixOperator(sp.csr_array(P.T @ pencil.matrices.E.matrix))
        for block in self.basis.trial:
            search.basis.extend(coarse.solve(math.inf, restriction.apply(block)))
        known = len(search.basis.trial)
        search.add_slow_modes(count, sweeps=_SWEEPS)
        for block in search.basis.trial[known:]:
            self.basis.extend(pencil.solve(self.poles[0], restriction.H.apply(block)))


class _PureModalSpace(ModalSpace):
    """A basis of nothing but slow modes, for sources that excite all modes alike. Its last modes tell the error."""

    def own_error(
        self, small: SmallSystem, values: Sequence[np.ndarray], old: Sequence[np.ndarray], new: Sequence[np.ndarray]
    ) -> float:
        return max(map(partial(_modal_error, small), values, old, new))

    def enlarge(
        self, small: SmallSystem, residual: ResidualTerms, tol: float, unfactored: Sequence[GramMatrix | None] = ()
    ) -> None:
        """Add the modes that reach `tol`, if the error falls with the square of their number."""
        size, error = self.history[-1]
        factor = np.clip(_SIZE_MARGIN * math.sqrt(error / tol), _LEAST_FACTOR, _MOST_FACTOR)
        missing = int((factor - 1) * size) if error < 1 else 0
        self.add_next_modes(min(max(self.block, missing), self.capacity.columns - size))


def new_krylov_space(
    system: Dynamics, poles: Poles, wanted: int | None = None, *, is_even: bool = False
) -> KrylovSpace:
    """An empty basis, with the rules that suit the noise of the system.

    `is_even` says that the equation's values are matrices, and that its sources excite all modes alike.
    """
    if not system.noise.is_white:
        return KrylovSpace(system.pencil, poles, wanted)
    return (_PureModalSpace if is_even and system.pencil.symmetric else ModalSpace)(system, poles, wanted)


def _modal_error(small: SmallSystem, Y: np.ndarray, old: np.ndarray, new: np.ndarray) -> float:
    """The relative error of `Y` on a basis of slow modes alone, in the coordinates of those modes.

    The missing modes hold less than the last ones do. Their effect on the others falls like a power of the size, and
    shows in the change from the `old` value to the `new` one, which are in the coordinates of the basis.
    """
    before = len(old)
    missing = np.linalg.norm(Y[:, -math.ceil(len(Y) / _LAST_SHARE) :], 2)
    gain = (max(len(Y), before + 1) / before) ** small.noise.order
    error = float(missing + ModalSpace.margin * symmetric_norm(new[:before, :before] - old) / (gain - 1))
    return error and error / max(symmetric_norm(Y), error)
