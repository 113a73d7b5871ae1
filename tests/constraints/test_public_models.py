"""A power grid, two flows and a chain, against values from dense solves after an elimination."""

import numpy as np
import pytest
import scipy.linalg as la

import lowrank_lyap as ll
from lowrank_lyap.cli._app import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*(has no B|lightly damped modes)")]


def load(data, name):
    """The system, B and C."""
    if name == "chain":
        system = ll.System.from_model(ll.read_model(data / "second_order" / "M_301.mtx"))
        return system, np.repeat([0.0, 1.0], 301)[:, None], np.repeat([1.0, 0.0], 301)[None]
    model = ll.read_model(data / "descriptor" / name)
    A, E, B, C = (getattr(model, letter).matrix for letter in "AEBC")
    return ll.System(A - 0.05 * name.startswith("bips") * E, E), B, C


@pytest.mark.parametrize(
    ("name", "norm", "values"),
    [
        ("chain", 1187.719193, [43612.62126, 5841.711972, 7.703266706e-3]),
        ("bips98_606.mat", 176.8062618, [78.26235016, 77.68754584, 41.59173508]),
        ("NSE_RE_100_lvl1", 10.07087388, [9.202953468, 8.656777698, 0.4602523527]),
    ],
)
def test_gramians(data, name, norm, values):
    system, B, C = load(data, name)
    assert la.norm(C @ ll.solve_lyapunov(system, B).Z) == pytest.approx(norm, rel=1e-6)
    reduction = ll.balanced_truncation(system.to_model(B, C), order=10)
    assert reduction.hankel_values[[0, 1, 9]] == pytest.approx(values, rel=1e-6)


@pytest.mark.parametrize(("name", "abscissa"), [("NSE_RE_100_lvl1", -0.92540968), ("NSE_RE_300_lvl1", 0.14456859)])
def test_the_rightmost_pole(data, name, abscissa):
    assert ll.stability(load(data, name)[0]).rate / 2 == pytest.approx(abscissa, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "trace", "abscissa"),
    [
        ("chain", 16.97020606, None),
        ("bips98_606.mat", 201.1684622, -0.0457898),
        ("NSE_RE_300_lvl1", 24.92004058, -0.26533972),
    ],
)
def test_regulators(data, name, trace, abscissa):
    system, B, C = load(data, name)
    solution = ll.solve_riccati(system, B, running=C)
    assert la.norm(B.T @ solution.Z) ** 2 == pytest.approx(trace, rel=1e-6)
    if abscissa:
        assert ll.stability(solution.closed_loop).rate / 2 == pytest.approx(abscissa, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "found"), [("descriptor/mna1.mat", "singular even"), ("second_order/g600.mat", "index is 3")]
)
def test_other_structures_are_named(data, name, found):
    with pytest.raises(ll.InputError, match=found):
        ll.System.from_model(ll.read_model(data / name))


def test_the_command_line_takes_a_beam(data, tmp_path):
    beam = str(data / "second_order" / "LF10.mat")
    assert main(["reduce", beam, "--order", "3", "-o", str(tmp_path / "small.mat")]) == 0
    full, small = (ll.read_model(path).transfer_function.eval_tf(10j) for path in (beam, tmp_path / "small.mat"))
    assert small == pytest.approx(full, rel=1e-5)
