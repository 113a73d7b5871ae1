"""The neighbours of the headline case. Each is checked against a value that other solves have confirmed."""

import pytest

large, FLOW = pytest.mark.large, (1, 0.5)
NAMES = {
    "running": "running sensors",
    "terminal": "terminal sensors",
    "identity": "terminal `IDENTITY`",
    "moment": "`second_moment`",
    "stability": "`stability`",
    "gramian": "Gramian",
    "reduction": "to order 10",
}


@pytest.mark.parametrize(
    ("question", "velocity", "sigma", "tol", "value", "floors"),
    [
        ("running", None, 1.5, 1e-6, 0.78304794, 6),
        ("moment", None, 1.5, 1e-6, 0.072009944, 8),
        ("terminal", None, 1.5, 1e-6, 0.54373451, 8),
        ("identity", None, 1.5, 1e-6, 0.13110861, 30),
        ("stability", None, 1.5, 1e-6, -0.73065244, 12),
        ("gramian", None, 0.9, 1e-6, 0.69288738, 12),
        ("gramian", None, 0.9, None, 0.69288738, 80),
        ("reduction", None, 0.9, 1e-6, 0.0042760054, 30),
        ("running", FLOW, 1.5, 1e-6, 0.33629497, 8),
        ("terminal", FLOW, 1.5, 1e-6, 0.00157209, 25),
        ("stability", FLOW, 1.5, 1e-6, -13.237926, 25),
    ],
)
def test_on_the_plate(run, compare, question, velocity, sigma, tol, value, floors):
    ours = run("on_plate", question, 128, velocity, sigma, tol, repeats=2 if floors < 20 else 1)
    assert ours["value"] == pytest.approx(value, rel=1e-5)
    name = NAMES[question] + (" at the default `tol`" if tol is None else " at 1e-6" if question == "gramian" else "")
    case = f"plate{' with convection' * bool(velocity)}, 16,129 unknowns, {name}"
    compare(case, ours, run("floor", 128, repeats=3), "the floor", at_most=floors)


@pytest.mark.parametrize(
    ("question", "value"),
    [("running", 0.29162572), ("terminal", 0.0011100489), pytest.param("stability", -12.828333, marks=large)],
)
def test_on_the_graded_plate(run, compare, question, value):
    ours = run("on_graded_plate", question)
    assert ours["value"] == pytest.approx(value, rel=1e-5)
    compare(f"graded plate with transport noise, 3,969 unknowns, {NAMES[question]}", ours)


@pytest.mark.parametrize(
    ("question", "masses", "value"),
    [
        ("running", 16, 0.62887733),
        ("running", 200, 0.48230337),
        ("moment", 50, 276.45483),
        ("stability", 100, -0.010008433),
        pytest.param("moment", 200, 365.83925, marks=large),
        pytest.param("stability", 200, -0.010002103, marks=large),
    ],
)
def test_on_an_oscillator(run, compare, question, masses, value):
    ours = run("on_oscillator", question, masses)
    assert ours["value"] == pytest.approx(value, rel=1e-5)
    compare(f"noisy oscillator, {2 * masses} unknowns, {NAMES[question]}", ours)


@pytest.mark.parametrize(
    ("question", "cells", "value"),
    [
        ("terminal", 11, 0.0018589922),
        ("terminal", 21, 0.0017095028),
        ("identity", 21, 0.0011358177),
        ("stability", 11, -15.033223),
        ("stability", 13, -14.984032),
        ("stability", 16, -13.989463),
        ("stability", 21, -13.582322),
    ],
)
def test_on_a_small_flow(run, compare, question, cells, value):
    ours = run("on_plate", question, cells, FLOW)
    assert ours["value"] == pytest.approx(value, rel=1e-5)
    compare(f"plate with convection, {(cells - 1) ** 2} unknowns, {NAMES[question]}", ours)


@large
def test_the_papers_figures(run, compare):
    ours = run("redraw_paper")
    assert ours["value"] == pytest.approx(0.097836020417, rel=1e-9)
    compare("`lowrank-lyap paper`", ours, seconds=180)
