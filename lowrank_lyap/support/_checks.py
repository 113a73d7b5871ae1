"""Checks of the arguments that every solver takes."""

from typing import Any

from fem._checks import positive_number
from lowrank_lyap.errors import InputError


def as_tolerance(value: Any) -> float:
    """A relative accuracy that double precision can express."""
    tol = positive_number(value, "tol")
    if tol >= 1:
        raise InputError(f"tol is a relative error and must be below 1, not {tol:g}. Try 1e-6.")
    return tol


def as_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """The value, which must be one of the `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value
