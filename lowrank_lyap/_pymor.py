"""Importing pyMOR without MPI.

Where mpi4py is installed, pyMOR starts MPI and PETSc on import, and under ``mpirun`` it keeps every rank but
the first in an event loop of its own. We need all ranks to run the user's program, and serial programs need
no MPI at all. A program that wants pyMOR's own MPI classes imports pyMOR before this package.
"""

import importlib
import sys
from typing import Any


def _import_without_mpi() -> None:
    modules: dict[str, Any] = sys.modules
    hidden = {name: modules.get(name) for name in ("mpi4py", "mpi4py.MPI")}
    modules.update(dict.fromkeys(hidden))  # None makes an import fail
    try:
        importlib.import_module("pymor")
    finally:
        for name, module in hidden.items():
            if module is None:
                del modules[name]
            else:
                modules[name] = module


_import_without_mpi()
