"""Writing a file so that it is either complete or untouched."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from lowrank_lyap.errors import InputError


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a binary file that takes the place of `path` only when the block ends without an exception.

    A replaced file keeps its permissions, and a symbolic link keeps pointing at it.

    Parameters
    ----------
    path : str or path-like
        The file to create or replace. Its folder must exist.

    Yields
    ------
    BinaryIO
        A seekable temporary file in the same folder.

    Raises
    ------
    InputError
        If `path` cannot be written. An existing file is left as it was.
    """
    target = Path(os.path.realpath(Path(path).expanduser()))
    # The name is cut so that the additions fit the file system's limit.
    temporary = target.parent / f".{target.name[:48]}.{secrets.token_hex(6)}.tmp"
    try:
        mode = _mode_to_keep(target, path)
        # Unlike tempfile, a plain open gives the permissions of the umask.
        file = temporary.open("xb")
    except OSError as error:
        raise _cannot_write(path, error) from error
    try:
        with file:
            if mode is not None:
                # Some network and FAT file systems have no permissions to set.
                with suppress(OSError):
                    temporary.chmod(mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        # An error about some other file, raised in the caller's block, is not ours to rename.
        if error.filename not in (None, str(temporary)) or error.errno is None:
            raise
        raise _cannot_write(path, error) from error
    finally:
        temporary.unlink(missing_ok=True)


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
