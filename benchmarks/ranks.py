"""A cube under mpirun: `ranks.py POINTS [PETSc options]`. Rank 0 prints the facts of all ranks as JSON."""

import json
import runpy
import sys
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

import lowrank_lyap as ll
from lowrank_lyap.cli._report import peak_gigabytes

PETSc.Options().insertString(" ".join(sys.argv[2:]))
example = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "examples" / "distributed_cube.py"))
system, sensor, x0 = example["cube"](int(sys.argv[1]))
start = time.perf_counter()
solution = ll.solve_differential(system, running=sensor, T=1.0, steps=100, tol=1e-4)
times, peaks = np.array(MPI.COMM_WORLD.allgather((time.perf_counter() - start, peak_gigabytes()))).T.tolist()
facts = {"seconds": max(times), "peak_gb": max(peaks), "rank_seconds": times, "rank_gb": peaks, "unknowns": system.size}
facts |= {"phi": solution.functional(x0), "backend": solution.backend}
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(facts))
