"""Starting MPI ranks that stay on this machine."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path


def available():
    required = bool(os.environ.get("LOWRANK_LYAP_REQUIRE_EXTRAS"))
    return required or bool(shutil.which("mpirun") and importlib.util.find_spec("petsc4py"))


def mpirun(ranks, *arguments, timeout=600, cwd=None):
    """The output of Python with these arguments. Through mpi4py, an uncaught error aborts all ranks."""
    local = ["--oversubscribe", "--mca", "btl", "self,vader", "--mca", "oob_tcp_if_include", "lo"]
    local += ["--bind-to", "none", "--mca", "mpi_yield_when_idle", "1"]  # there may be more ranks than cores
    local += ["--allow-run-as-root"] * (os.geteuid() == 0)
    command = ["mpirun", *local, "-n", str(ranks), sys.executable, "-m", "mpi4py", *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1]), "OPENBLAS_NUM_THREADS": "1"}
    environment.setdefault("PETSC_DIR", "/usr/lib/petsc")
    result = subprocess.run(command, capture_output=True, text=True, timeout=timeout, env=environment, cwd=cwd)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout
