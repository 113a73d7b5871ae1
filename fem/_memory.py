"""Refusing a job before it exhausts the memory."""

from pathlib import Path

import psutil

from fem._errors import InputError

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def available_memory() -> float:
    """The bytes that this process can still allocate, within a container's limit too."""
    available = psutil.virtual_memory().available
    try:
        limit = int(_CONTAINER_LIMIT.read_text())
    except (OSError, ValueError):
        return available
    return min(available, limit - psutil.Process().memory_info().rss)


def require_memory(nbytes: float, what: str, remedy: str) -> None:
    """Raise `InputError`, with the estimate, if `what` needs more than the available memory."""
    if nbytes > 1e7 and nbytes > (available := available_memory()):
        raise InputError(
            f"{what} needs about {nbytes / 1e9:,.1f} GB of memory, but {available / 1e9:,.1f} GB are "
            f"available. {remedy}"
        )
