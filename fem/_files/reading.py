"""Choosing the reader of a file, and turning its failures into one kind of error."""

import warnings
from pathlib import Path

import skfem

from fem._errors import InputError
from fem._files import abaqus, gmsh, medit, vtk, vtu, xdmf
from fem._files.build import build
from fem._files.cells import Contents
from fem._files.text import cut_off, without_mark
from fem._memory import require_memory

_READERS = {
    ".msh": gmsh.read,
    ".vtk": vtk.read,
    ".vtu": vtu.read,
    ".xdmf": xdmf.read,
    ".xmf": xdmf.read,
    ".mesh": medit.read,
    ".inp": abaqus.read,
}


def read(path: Path) -> skfem.Mesh:
    """The mesh in the file `path`."""
    try:
        return build(_contents(path))
    except InputError as error:
        cause = str(error)
        raise InputError(f"Cannot read {path}. {'The ' * cause[0].islower()}{cause}") from error.__cause__


def _contents(path: Path) -> Contents:
    if not path.is_file():
        raise InputError("There is no such file. Check the path.")
    if path.suffix.lower() not in _READERS:
        raise InputError(f"Its extension is none of {', '.join(_READERS)}. Convert it to one of those formats.")
    require_memory(8 * path.stat().st_size, "It", "Use a coarser mesh.")
    try:
        data = without_mark(path.read_bytes())
        if not data.strip():
            raise cut_off("it is empty")
        with warnings.catch_warnings():
            # Before NumPy 2.3, text that is no number ends an array with only this warning.
            warnings.filterwarnings("error", "string or file could not be read")
            return _READERS[path.suffix.lower()](data, path)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"It or a file that it names cannot be opened ({error}). Check that file.") from error
    except MemoryError as error:
        raise InputError(f"It needs more memory than there is ({error}). Check its header.") from error
    except Exception as error:
        # Whether the fault is the file's is not known here. The readers say so themselves where it is.
        raise InputError(
            f"Parsing stopped with {type(error).__name__}({str(error)[:120]}). If the program that wrote it "
            "can open it, it uses a feature that is not supported: export it as a plain .vtu or Gmsh file."
        ) from error
