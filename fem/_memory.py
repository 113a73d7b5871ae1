"""Refusing a job before it exhausts the memory."""

import math
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

from fem._errors import InputError

_PROCESS = Path("/proc/self")
_UNLIMITED = 2**62  # version 1 of the control groups writes "no limit" as a number near 2**63


class _Names(NamedTuple):
    """Where a version of Linux's control groups keeps its figures: two files, and entries of ``memory.stat``."""

    limit: str
    usage: str
    file_cache: tuple[str, str]


_NAMES = {
    "cgroup": _Names("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
    "cgroup2": _Names("memory.max", "memory.current", ("active_file", "inactive_file")),
}


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []


def _number(path: Path) -> int | None:
    text = "".join(_lines(path)).strip()
    return int(text) if text.isdecimal() else None


def _mounts(process: Path) -> Iterator[tuple[str, str, str]]:
    """For each tree of groups that can limit memory: its file system, the group at its top, and its folder."""
    for line in _lines(process / "mountinfo"):
        mount, _, source = line.partition(" - ")
        kind, options = source.partition(" ")[0], source.rpartition(" ")[2].split(",")
        if kind == "cgroup2" or (kind == "cgroup" and "memory" in options):
            top, folder = (re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), x) for x in mount.split()[3:5])
            yield kind, top, folder


@cache
def _control_groups(process: Path) -> list[tuple[Path, _Names]]:
    """The folders of the process's group and of all above it. Slurm, for one, limits the job and not its tasks."""
    own = {}
    for line in _lines(process / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    groups = []
    for kind, top, folder in _mounts(process):
        # A container sees only its own branch of the tree, though the path may still start at the host's root.
        group = own[kind].relative_to(top) if kind in own and own[kind].is_relative_to(top) else PurePosixPath()
        groups += [(Path(folder, level), _NAMES[kind]) for level in (group, *group.parents)]
    return groups


def _room(group: Path, names: _Names) -> float:
    """What a group's limit leaves to all its processes, once the kernel has dropped its cache of files."""
    limit = _number(group / names.limit)
    if limit is None:
        return math.inf
    statistics = dict(line.split() for line in _lines(group / "memory.stat"))
    limit = min(limit, int(statistics.get("hierarchical_memory_limit", limit)))  # that of groups out of sight
    if limit >= _UNLIMITED:
        return math.inf
    usage = _number(group / names.usage)
    if usage is None:
        return limit - psutil.Process().memory_info().rss
    return limit - usage + sum(int(statistics.get(name, 0)) for name in names.file_cache)


def _own_rooms() -> Iterator[float]:
    """What the process's own limits leave, as ``ulimit -v`` and ``ulimit -d`` set them."""
    process = psutil.Process()
    if hasattr(process, "rlimit"):  # elsewhere they are not enforced
        for resource, used in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
            if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                yield limit - getattr(process.memory_info(), used)


def available_memory() -> float:
    """The bytes that this process can still allocate, within its own limits and those of a container or batch job."""
    rooms = [_room(group, names) for group, names in _control_groups(_PROCESS)]
    return max(0, min([psutil.virtual_memory().available, *rooms, *_own_rooms()]))


def require_memory(nbytes: float, what: str, remedy: str) -> None:
    """Raise `InputError`, with the estimate, if `what` needs more than the available memory."""
    if nbytes > 1e7 and nbytes > (available := available_memory()):
        raise InputError(
            f"{what} needs about {nbytes / 1e9:,.1f} GB of memory, but {available / 1e9:,.1f} GB are "
            f"available. {remedy}"
        )
