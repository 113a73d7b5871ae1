"""The units of a system for each purpose: its solves, its spectrum, a right-hand side, or a solution."""

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.model import Dynamics, GramMatrix
from lowrank_lyap.scaling._choice import UnitChoice
from lowrank_lyap.scaling._scaled import Scaled

_UNSEEN = 1e-14  # the size, relative to the largest, that stands in for a state that a Gramian lacks


def scale(
    system: Dynamics,
    source: GramMatrix | None,
    initial: GramMatrix | None = None,
    lowest: float | None = None,
    found: VectorArray | None = None,
) -> Scaled:
    """The system in units that give all states a like size, for this `source` and `initial` value.

    `lowest` is the slowest rate that matters; by default that of the slowest mode. `found` is the factor of a rough
    solution. It shows the states that grow, which the solves with the right-hand side cannot.
    """
    choice = UnitChoice.of(system)
    if choice is None:
        return Scaled(system)
    if choice.trend.any() and (source or initial):
        choice = choice.for_loads([gram for gram in (source, initial) if gram], lowest)
    if not (source or initial) or not choice.parts.any():
        return choice.scaled
    changes = choice.even_sizes(source, initial, lowest, found)
    return choice.apply(choice.similarity + changes) if changes.any() else choice.scaled


def has_free_sizes(system: Dynamics) -> bool:
    """Whether a right-hand side can change the units. It cannot on a mesh, whose states go together."""
    choice = UnitChoice.of(system)
    return choice is not None and bool(choice.parts.any() or choice.trend.any())


def for_steps(system: Dynamics) -> Scaled:
    """The system in units that suit its linear solves."""
    return scale(system, None)


def for_spectrum(system: Dynamics) -> Dynamics:
    """A system with the same growth rates, in which they are as well conditioned as units can make them.

    Couplings that act one way only change no rate, and are left out. A flow gets the units of `align_modes`.
    """
    choice = UnitChoice.of(system)
    return system if choice is None else choice.for_spectrum


def for_gramians(system: Dynamics, reached: VectorArray, observed: VectorArray, level: float) -> Scaled | None:
    """The system in the units that give the Gramians with these factors the same diagonal.

    Each Gramian is accurate relative to its own norm. Where they live on different states, as up and down a flow,
    the Hankel values lie far below the product of those norms. None unless the units bring that below `level`.
    """
    choice = UnitChoice.of(system)
    if choice is None:
        return None
    right = choice.structure.units(choice.similarity).right
    p = np.linalg.norm(reached.to_numpy(), axis=1) / right
    q = np.linalg.norm(system.E.apply_adjoint(observed).to_numpy(), axis=1) * right
    if not p @ q < level:
        return None
    p, q = (sizes / sizes.max() + _UNSEEN for sizes in (p, q))
    return Scaled(system, choice.structure.final_units(choice.similarity + np.log(p / q) / 2))


def for_sizes(system: Dynamics, sizes: np.ndarray) -> Scaled:
    """The system in units that give all states a like size, where a solution has shown these `sizes`."""
    choice = UnitChoice.of(system)
    return Scaled(system) if choice is None else choice.for_sizes(sizes)


def for_factor(scaled: Scaled, Z: VectorArray) -> Scaled:
    """The system in units that give all states a like size in a factor that was found in those of `scaled`."""
    sizes = np.linalg.norm(Z.to_numpy(), axis=1)
    return for_sizes(scaled.given, (sizes + _UNSEEN * sizes.max()) * (scaled.units.right if scaled.units else 1.0))
