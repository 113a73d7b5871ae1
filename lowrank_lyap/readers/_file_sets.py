"""Finding the Matrix Market files that make up one model."""

import re
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import NamedTuple

from lowrank_lyap.errors import InputError
from lowrank_lyap.readers._matrix_market import read_matrix_market
from lowrank_lyap.readers._variables import Variable, Variables

_NAME = r"(?P<name>[A-E]|N(?:_?\d+)?|(?-i:M))"  # name.m is a MATLAB script
_PATTERNS = (
    re.compile(rf"(?:(?P<stem>.+?)[._-])??{_NAME}\.(?:mtx|mm)(?:\.gz)?", re.IGNORECASE),
    re.compile(rf"(?P<stem>.+)\.{_NAME}(?:\.gz)?", re.IGNORECASE),
)


class _Member(NamedTuple):
    stem: str
    name: str
    path: Path


def file_set_variables(path: Path) -> Variables:
    """The matrices of the set that `path` gives by its folder, its stem or one of its members."""
    members = _in_folder(path) if path.is_dir() else _beside(path)
    variables: Variables = {}
    for _, name, file in members:
        if name in variables:
            raise InputError(f"Both {variables[name].path} and {file} hold {name}. Move one of them away.")
        variables[name] = Variable(name, file, partial(read_matrix_market, file, name))
    return variables


def _member(path: Path) -> _Member | None:
    for pattern in _PATTERNS:
        if match := pattern.fullmatch(path.name):
            return _Member(match["stem"] or "", match["name"], path)
    return None


def _sets(folder: Path) -> dict[str, list[_Member]]:
    """The sets in a folder, by their stem in lower case: files from Windows mix the cases."""
    sets = defaultdict(list)
    for path in sorted(folder.iterdir()) if folder.is_dir() else []:
        # macOS leaves a hidden "._" twin of each file on foreign disks.
        if not path.name.startswith(".") and (member := _member(path)) and not path.is_dir():
            sets[member.stem.lower()].append(member)
    return dict(sets)


def _in_folder(folder: Path) -> list[_Member]:
    starts = [member for members in _sets(folder).values() for member in members if member.name in "Aa"]
    if not starts:
        raise InputError(
            f"The folder {folder} has no Matrix Market file named like A.mtx, name_A.mtx or name.A. "
            "Give the name of a model file."
        )
    if len({member.stem for member in starts}) > 1:
        names = ", ".join(member.path.name for member in starts)
        raise InputError(f"The folder {folder} holds several models. Give one of {names}.")
    return _beside(starts[0].path)


def _beside(path: Path) -> list[_Member]:
    sets = _sets(path.parent)
    given = _member(path) if path.exists() else None
    stem = given.stem if given else path.name.rstrip("._-")
    if members := sets.get(stem.lower()):
        # Stems that differ only in case are separate models if each has its own A.
        several = len({member.stem for member in members if member.name in "Aa"}) > 1
        return [member for member in members if member.stem == stem or not several]
    if not path.exists():
        raise InputError(f"Cannot read {path}: no file or set of files has that name. Check the path.")
    raise InputError(
        f"{path} is not a model file. Give a .mat or .npz file, or Matrix Market files named like "
        "name.A, name.B or A.mtx, B.mtx."
    )
