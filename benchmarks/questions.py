"""The everyday questions, on the plate and on small models. Each gives a `value` by which its accuracy is checked."""

import tempfile
from contextlib import redirect_stdout
from functools import partial
from io import StringIO
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import skfem
from pymor.models.iosys import LinearStochasticModel
from pymor.operators.numpy import NumpyMatrixOperator

import fem
import lowrank_lyap as ll
from benchmarks.timing import facts, timed
from lowrank_lyap.cli._paper import paper
from lowrank_lyap.spde._examples import plate
from tests.rail import bilinear_rail


def ask(question, system, sensors, x0, T=1, steps=1000, tol=1e-6, order=10):
    cost = partial(ll.solve_differential, system, T=T, steps=steps, tol=tol)
    if question == "stability":
        result, seconds = timed(lambda: ll.stability(system))
        return {"seconds": seconds, "value": result.rate, "critical_scale": result.critical_scale}
    if question == "reduction":
        A, B, C, E = (NumpyMatrixOperator(M) for M in (system.A.matrix, sensors.T, sensors, system.E.matrix))
        model = LinearStochasticModel(A, tuple(NumpyMatrixOperator(N.matrix) for N in system.noise), B, C, None, E)
        result, seconds = timed(lambda: ll.balanced_truncation(model, order=order))
        return {"seconds": seconds, "value": result.hankel_values[9], "bound": result.error_bound}
    solve = {
        "running": lambda: cost(running=sensors),
        "terminal": lambda: cost(terminal=sensors),
        "identity": lambda: cost(terminal=ll.IDENTITY),
        "moment": lambda: ll.second_moment(system, np.ones(system.size), T=T, steps=steps, tol=tol),
        "gramian": lambda: ll.solve_lyapunov(system, sensors.T, tol=tol),
    }[question]
    solution, seconds = timed(solve)
    return facts(solution, seconds, value=float(np.sum((x0 @ system.E.matrix @ solution.Z) ** 2)))


def on_plate(question, cells=128, velocity=None, sigma=1.5, tol=1e-6):
    return ask(question, *plate(fem.unit_square(cells), velocity, sigma)[1:], tol=tol)


def on_graded_plate(question, cells=64, tol=1e-6, gusts=0.1):
    """The convective plate, refined towards its outflow, with noise in the velocity too."""
    ticks = np.sin(np.linspace(0, np.pi / 2, cells + 1) * 0.95) / np.sin(0.95 * np.pi / 2)
    space, system, sensors, x0 = plate(skfem.MeshTri.init_tensor(ticks, ticks), (1, 0.5), 1.0)
    transport = [gusts * space.convection(direction) for direction in ((1, 0), (0, 1))]
    noise = [*(N.matrix for N in list(system.noise)[:4]), *transport]
    return ask(question, ll.System(system.A.matrix, system.E.matrix, noise=noise), sensors, x0, tol=tol)


def on_oscillator(question, masses, tol=1e-6):
    """A chain with 1% of damping and a stiffness that fluctuates, over T = 20 without time steps."""
    K, identity = sp.diags_array([-1.0, 2.0, -1.0], offsets=(-1, 0, 1), shape=(masses, masses)), sp.eye_array(masses)
    A = sp.block_array([[None, identity], [-K, -0.01 * (identity + K)]], format="csr")
    N = sp.block_array([[None, 0 * identity], [-0.05 * K, None]], format="csr")
    sensor, x0 = np.eye(1, 2 * masses, masses // 3), np.eye(2 * masses)[masses // 3 + 1]
    return ask(question, ll.System(A, sp.eye_array(2 * masses), noise=[N]), sensor, x0, T=20, steps=None, tol=tol)


def reduce_bilinear_rail(path):
    model = bilinear_rail(Path(path), 1500)
    result, seconds = timed(lambda: ll.balanced_truncation(model, order=40))
    return {"seconds": seconds, "value": result.hankel_values[0], "last": result.hankel_values[39]}


def redraw_paper():
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(StringIO()):
        _, seconds = timed(lambda: paper(output=Path(folder)))
        errors = np.genfromtxt(Path(folder) / "errors.csv", delimiter=",", names=True)
    return {"seconds": seconds, "value": errors["lyapunov"][-1]}
