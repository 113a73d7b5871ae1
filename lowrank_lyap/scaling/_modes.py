"""Units in which the slowest mode and its adjoint live on the same states.

Convection carries the mode downstream and its adjoint upstream, and the eigenvalue is as ill-conditioned as they are
far apart. Balancing the sizes of the entries undoes that only in part, because finite elements also convect through
pairs of entries that differ in nothing but their sign.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp
from pymor.core.exceptions import InversionError

from lowrank_lyap.linalg import TINY, Structure, Units, couplings, subspace_iteration
from lowrank_lyap.model import Dynamics
from lowrank_lyap.pencil import Pencil, least_pole, pole_above
from lowrank_lyap.scaling._scaled import Scaled

_SWEEPS, _ROUNDS = 5, 20  # of inverse iteration between two looks at the condition, and the most such looks
_SETTLED = 1.2  # a condition that grows by less in those iterations has been found
_FAINTEST = 1e-60  # beside the largest entry of a mode; it stands for 0, and keeps the units in range
_WORTH_UNITS = 10.0  # the condition from which other units repay the symmetry that E loses
# Couplings that grow by more show units that suit this mode alone, as for an oscillator, or a loop through the noise.
_MOST_GROWTH, _MOST_PEAK = 4.0, 30.0  # of their sum, and of the largest


def align_modes(system: Dynamics) -> Dynamics:
    """The `system` after the similarity ``sqrt(|v| / |w|)`` of its slowest right and left eigenvectors.

    No diagonal similarity gives that eigenvalue a smaller condition. Where little is gained, nothing changes.
    The noise must consist of matrices.
    """
    pencil, matrices, noise = system.pencil, system.pencil.matrices, system.noise
    if pencil.symmetric or not (matrices and matrices.E.matrix.diagonal().all()):
        return system
    structure = Structure(matrices.E, matrices.A, list(noise), definite=True)
    try:
        right, left, condition = _slowest_modes(pencil, structure.units().right, structure.drift[1])
    except InversionError:
        return system
    if not condition > _WORTH_UNITS:
        return system
    logarithms, before = np.log(right / left) / 2, structure.couplings()
    after = couplings.in_units(before, logarithms)
    if not (after.sum() < _MOST_GROWTH * before.sum() and after.max() < _MOST_PEAK * before.max()):
        return system
    return Scaled(system, Units(np.exp(-logarithms), np.exp(logarithms))).system


def _slowest_modes(pencil: Pencil, sizes: np.ndarray, drift: sp.csr_array) -> tuple[np.ndarray, np.ndarray, float]:
    """The magnitudes of both eigenvectors in units of these `sizes`, and the condition that they show."""
    pole, condition = pole_above(pencil, least_pole(pencil)), 1.0
    modes = [pencil.space.from_numpy(sizes[:, None]) for _ in range(2)]
    links = drift + drift.T
    mean = sp.diags_array(1 / np.maximum(links.sum(axis=1), TINY)) @ links
    for _ in range(_ROUNDS):
        sides = zip((pencil, pencil.T), modes, strict=True)
        modes = [subspace_iteration(partial(side.shift_invert, pole), U, _SWEEPS) for side, U in sides]
        right, left = (np.abs(U.to_numpy()[:, 0]) / sizes for U in modes)
        # Where a mode changes its sign, the neighbours tell its size.
        right, left = (np.maximum((x + mean @ x) / x.max(), _FAINTEST) for x in (right, left))
        before, condition = condition, np.linalg.norm(right) * np.linalg.norm(left) / (right @ left)
        if not condition > _SETTLED * before:
            break
    return right, left, condition
