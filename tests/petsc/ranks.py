"""Runs under mpirun. Each case asserts on every rank, and rank 0 reports once all have passed."""

import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

import fem
import lowrank_lyap as ll
from lowrank_lyap.linalg.petsc import _operators
from lowrank_lyap.linalg.petsc._vectors import _Rows
from lowrank_lyap.petsc import distribute, from_local_rows, local_rows
from lowrank_lyap.spde._examples import plate
from tests.oracles import distance, residual

comm, folder = MPI.COMM_WORLD, Path(sys.argv[2])


def never_gather_a_block():
    gather = _Rows.to_numpy

    def guarded(self, ensure_copy, ind):
        assert self.len_ind(ind) <= 1
        return gather(self, ensure_copy, ind)

    _Rows.to_numpy = guarded


def gathered(solution):
    solution.save(folder / "solution.npz")
    return ll.load(folder / "solution.npz")


def compare(velocity, backend):
    never_gather_a_block()
    _, serial, sensors, x0 = plate(fem.unit_square(24), velocity)
    system = distribute(serial if comm.rank == 0 else None)
    for method, steps in (("projected", 100), ("factored", 4)):
        arguments = {"running": sensors, "terminal": sensors[0], "T": steps / 100, "steps": steps}
        solution = ll.solve_differential(
            system, method=method, tol=1e-5, checkpoint=folder / f"{method}.npz", **arguments
        )
        exact = ll.solve_differential(serial, method="projected", tol=1e-7, **arguments)
        assert backend in solution.backend
        assert len(local_rows(solution.factor)) < 0.6 * system.size
        assert len(set(comm.allgather((solution.rank, solution.error_estimate)))) == 1
        assert distance(gathered(solution), exact.Z @ exact.Z.T, serial) <= 1e-5
        resumed = ll.solve_differential(
            system, method=method, tol=1e-5, checkpoint=folder / f"{method}.npz", **arguments
        )
        assert resumed.functional(x0) == pytest.approx(exact.functional(x0), rel=1e-4)
    for side, tol in ((serial, 1e-4), (ll.System(serial.A, serial.E), 1e-9)):
        solution = ll.solve_lyapunov(distribute(side).T, sensors.T, tol=tol)
        assert residual(side.T, gathered(solution).Z, sensors.T) <= tol


def mumps():
    compare(None, "mumps")


def convection():
    compare([0.3, 0.1], "mumps")


def multigrid():
    PETSc.Options()["pc_type"] = "gamg"
    compare(None, "cg gamg")


def sources():
    never_gather_a_block()
    _, serial, sensors, x0 = plate(fem.unit_square(16))
    arguments = {"T": 1, "steps": 200, "forcing": sensors[0], "additive": sensors[1], "tol": 1e-5}
    ours, exact = (ll.second_moment(system, x0, **arguments) for system in (distribute(serial), serial))
    assert ours.mean == pytest.approx(exact.mean, abs=1e-4 * exact.mean.max())
    assert ours.variance_of(sensors) == pytest.approx(exact.variance_of(sensors), rel=1e-3)
    costs = [ll.functional(system, x0, running=sensors, **arguments) for system in (distribute(serial), serial)]
    assert costs[0] == pytest.approx(costs[1], rel=2e-5)


def without_mumps():
    # Asking for a package that PETSc does not have is what happens in a build without MUMPS.
    _operators._SOLVERS = [(*rest, "absent" if name == "mumps" else name) for *rest, name in _operators._SOLVERS]
    for velocity in (None, [0.3, 0.1]):
        _, serial, sensors, _ = plate(fem.unit_square(12), velocity)
        serial = ll.System(serial.A, serial.E)
        solution = ll.solve_lyapunov(distribute(serial), sensors.T, tol=1e-9)
        assert solution.backend == "petsc gmres redundant", solution.backend
        assert residual(serial, gathered(solution).Z, sensors.T) <= 1e-9
    with pytest.raises(ll.InputError, match="needs pivoting"):
        distribute(ll.System(-sp.eye_array(12, format="csr"), sp.csr_array(np.eye(12)[::-1])))


def chosen_package():
    serial = plate(fem.unit_square(12)).system
    PETSc.Options().insertString("-pc_type lu -pc_factor_mat_solver_type superlu_dist")
    A = distribute(serial).A
    for width in (1, 16, 3):
        x = A.source.make_array(np.random.default_rng(comm.rank).normal(size=(A.source.local_size, width)))
        assert ((A.apply_inverse(A.apply(x)) - x).norm() <= 1e-10 * x.norm()).all()
    assert A.solver.backend == "petsc superlu_dist"
    PETSc.Options()["pc_factor_mat_solver_type"] = "absent"
    with pytest.raises(ll.InputError, match="lacks the solver"):
        distribute(serial).A.apply_inverse(x)


def mistakes():
    system = distribute(plate(fem.unit_square(12)).system)
    rows = np.ones(system.A.source.local_size)
    broken = system.A.matrix.copy()
    if comm.rank == 1:
        broken.setValue(*2 * [broken.getOwnershipRange()[0]], np.nan)
    broken.assemble()
    solution = ll.solve_differential(system, running=from_local_rows(system, rows), T=1, steps=2, tol=1e-2)
    for call, error, message in (
        (lambda: from_local_rows(system, rows * (np.nan if comm.rank == 1 else 1)), ll.InputError, "On rank 1"),
        (lambda: from_local_rows(system, rows[comm.rank :]), ll.InputError, "On rank 1"),
        (lambda: distribute(None), ll.InputError, "rank 0"),
        (lambda: ll.System(broken), ll.InputError, "NaN"),
        (lambda: ll.System(system.A, 0 * system.E.matrix), ll.InputError, "singular"),
        (lambda: solution.save(folder / "missing" / "file.npz"), ll.InputError, "missing"),
        (
            lambda: ll.solve_lyapunov(ll.System(-system.A.matrix, system.E), np.ones(system.size)),
            ll.UnstableSystemError,
            "-A",
        ),
    ):
        with pytest.raises(error, match=message):
            call()
    if np.issubdtype(PETSc.ScalarType, np.complexfloating):
        with pytest.raises(ll.InputError, match="complex entries"):
            ll.System(system.A.matrix * (1 + 1e-3j))
        assert ll.System(system.A.matrix).size == system.size


if __name__ == "__main__":
    globals()[sys.argv[1]]()
    passed = comm.gather(True)
    if comm.rank == 0:
        print(f"{sum(passed)} ranks passed")
