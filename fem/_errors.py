"""The error for bad input, which `lowrank_lyap` shares."""


class InputError(ValueError):
    """An argument or a file is wrong. The message names it, the cause and the remedy."""

    __module__ = "fem"  # tracebacks and pickles give the public name
