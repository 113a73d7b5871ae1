"""Finding where the spectrum ends on the right, and saying that it ends too far right."""

import math

from lowrank_lyap.errors import UnstableSystemError
from lowrank_lyap.linalg._pencil import Pencil


def pole_above(pencil: Pencil, shift: float) -> float:
    """The positive `shift`, or a multiple of it that no eigenvalue is known to exceed."""
    if pencil.may_lie_left_of(shift):
        return shift
    high = 2 * max(shift, pencil.fastest)
    while not pencil.may_lie_left_of(high):
        high *= 4
    while high > 1.5 * shift:
        middle = math.sqrt(shift * high)
        useless = high if pencil.may_lie_left_of(middle) else middle
        shift, high = (shift, middle) if useless == high else (middle, high)
        pencil.forget(useless)
    return high


def sign_hint(pencil: Pencil) -> str:
    """The likeliest cause of an instability."""
    if pencil.coercive and pencil.mean_eigenvalue > 0:
        return "A looks positive, but it is stable when negative: if it is a stiffness matrix, pass -A."
    return "Check the sign of A: it is stable when negative, so a stiffness matrix goes in as -A."


def require_short_step(pencil: Pencil, tau: float) -> None:
    """Raise if a mode grows so fast that the implicit step would damp it or flip its sign."""
    if tau and not pencil.may_lie_left_of(1 / tau):
        raise too_long_step(pencil, tau, 2 * pole_above(pencil, 1 / tau))


def too_long_step(pencil: Pencil, tau: float, rate: float) -> UnstableSystemError:
    """The error for a growth `rate` of ``2 / tau`` or more."""
    return UnstableSystemError(
        f"The system is unstable, with a mean-square rate of roughly {rate:.1g}: steps of length {tau:.2g} cannot "
        f"follow that. {sign_hint(pencil)} If the growth is meant, take more steps.",
        rate,
    )


def overflow(pencil: Pencil, rate: float) -> UnstableSystemError:
    """The error for a solution that has left double precision, at a growth `rate` of at least this."""
    return UnstableSystemError(
        f"The solution overflows: the system is unstable, with a mean-square rate of {rate:.3g} or more. "
        f"{sign_hint(pencil)} Otherwise take a shorter T or weaker noise.",
        rate,
    )
