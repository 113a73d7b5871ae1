"""Writing a file so that it is either complete or untouched."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from fem._errors import InputError


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a binary file that takes the place of `path`, as with `draft_of`."""
    with draft_of(path) as draft, draft.open("wb") as file:
        yield file


@contextmanager
def draft_of(path: str | os.PathLike[str]) -> Iterator[Path]:
    """An empty file that takes the place of `path` only when the block ends without an exception.

    A replaced file keeps its permissions, and a symbolic link keeps pointing at it. If `path` cannot be
    written, that is an `InputError`, and an existing file is left as it was.
    """
    target = Path(os.path.realpath(Path(path).expanduser()))
    # The name is cut so that the additions fit the file system's limit.
    temporary = target.parent / f".{target.name[:48]}.{secrets.token_hex(6)}.tmp"
    try:
        mode = _mode_to_keep(target, path)
        temporary.touch(exist_ok=False)  # unlike tempfile, this gives the permissions of the umask
    except OSError as error:
        raise _cannot_write(path, error) from error
    try:
        _set_mode(temporary, mode and mode | stat.S_IRUSR | stat.S_IWUSR)
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        _set_mode(temporary, mode)
        temporary.replace(target)
    except OSError as error:
        # An error about some other file, raised in the caller's block, is not ours to rename.
        if error.filename not in (None, str(temporary)) or error.errno is None:
            raise
        raise _cannot_write(path, error) from error
    finally:
        temporary.unlink(missing_ok=True)


def _set_mode(path: Path, mode: int | None) -> None:
    if mode is not None:
        with suppress(OSError):  # some network and FAT file systems have no permissions to set
            path.chmod(mode)


def _mode_to_keep(target: Path, shown: str | os.PathLike[str]) -> int | None:
    """The permissions of the file that will be replaced; None if there is none."""
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {shown}: the folder {target.parent} does not exist. Create it first.")
    if not target.exists():
        return None
    if not target.is_file():
        kind = "a folder" if target.is_dir() else "not a regular file"
        raise InputError(f"Cannot write {shown}: it is {kind}. Give the name of a file.")
    # Renaming needs only the folder's permission, and would override a deliberate write protection.
    if not os.access(target, os.W_OK):
        raise InputError(f"Cannot write {shown}: it is read-only. Change its permissions or use another name.")
    return stat.S_IMODE(target.stat().st_mode)


def _cannot_write(shown: str | os.PathLike[str], error: OSError) -> InputError:
    return InputError(f"Cannot write {shown}: {error.strerror}. Choose another place.")
