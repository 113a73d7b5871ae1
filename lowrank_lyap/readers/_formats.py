"""Telling the file formats apart."""

from contextlib import ExitStack
from pathlib import Path

from lowrank_lyap.errors import InputError
from lowrank_lyap.readers._file_sets import file_set_variables
from lowrank_lyap.readers._matlab import version_4_variables, version_5_variables
from lowrank_lyap.readers._matlab_hdf5 import version_7_3_variables
from lowrank_lyap.readers._npz import npz_variables
from lowrank_lyap.readers._variables import Variables, damaged, reading


def open_variables(path: Path, stack: ExitStack) -> Variables:
    """The variables at `path`, which can be loaded until `stack` closes.

    The content decides where it can, because downloads and temporary files lose their extensions.
    """
    with reading(path):
        if not path.is_file():
            return file_set_variables(path)
        file = stack.enter_context(path.open("rb"))
        start = file.read(128)
        file.seek(0)
        if start[124:] in (b"\0\1IM", b"\1\0MI"):
            return version_5_variables(file, path)
        if start[124:] in (b"\0\2IM", b"\2\0MI"):
            return version_7_3_variables(file, path, stack)
        if start.startswith(b"PK"):
            return npz_variables(file, path, stack)
        if path.suffix.lower() == ".npz":
            raise damaged(path, "it does not start like a NumPy archive")
        if path.suffix.lower() != ".mat":
            return file_set_variables(path)
        if 0 in start[:4]:  # version 4 has no mark, but starts with a small number
            return version_4_variables(file, path)
        if start.startswith((b"\x89HDF", b"Octave")):
            raise InputError(f"{path} is not in one of MATLAB's formats. In Octave, write it with save -v7.")
        if start and start.isascii() and 0 not in start and not start.startswith(b"MATLAB"):
            raise InputError(
                f"{path} holds text, not MATLAB's binary format. In Octave or MATLAB, write it with "
                "save -v7; if it was downloaded, check that the download is the file itself."
            )
        raise damaged(path, "it does not start like a MATLAB file")
