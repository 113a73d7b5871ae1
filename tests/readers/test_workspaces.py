"""Variables whose names have several meanings."""

from contextlib import nullcontext

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from pymor.models.iosys import LTIModel

from lowrank_lyap.errors import InputError
from lowrank_lyap.readers._model import read_model

# By the kind of time in which they are stable.
DISCRETE, CONTINUOUS = np.array([[1.0, 0.1], [0, 0.5]]), np.array([[0.0, 1], [-4, -0.1]])
BOTH, NEITHER = np.array([[-0.5, 0.2], [0, -0.3]]), np.array([[0.0, 1], [9, 0]])
SKEW, EYE = np.array([[0, 0.3], [-0.3, 0]]), np.eye(2)


@pytest.fixture(params=["mat", "npz"])
def save(request, tmp_path):
    def save(A=CONTINUOUS, B=EYE, **rest):
        path, variables = tmp_path / f"model.{request.param}", {"A": A, "B": B, **rest}
        scipy.io.savemat(path, variables) if request.param == "mat" else np.savez(path, **variables)
        return path

    return save


def warns(message):
    return pytest.warns(UserWarning, match=message) if message else nullcontext()


@pytest.mark.parametrize(
    ("A", "rest", "time", "warning"),
    [
        *((DISCRETE, {name: 0.1}, 0.1, None) for name in ("dt", "dT", "ts", "T_s", "delta_t")),
        *((CONTINUOUS, {name: 0.1}, 0.1, None) for name in ("Ts", "tsam", "SampleTime", "sampling_period")),
        (DISCRETE, {"fs": 10}, 0.1, None),
        (DISCRETE, {"dt": True}, 1, None),
        (DISCRETE, {"dt": -1}, 1, None),
        (DISCRETE, {"Ts": 0.1, "dt": np.float32(0.1), "Fs": 10}, 0.1, None),
        (NEITHER, {"dt": 0}, 0, None),
        (BOTH, {"ts": np.arange(3.0), "dt": np.zeros((0, 0))}, 0, None),
        (BOTH, {"dt": 0.1}, 0.1, "dt in .* is taken for the sampling time"),
        (CONTINUOUS, {"dt": 0.1}, 0, "dt in .* is ignored"),
        (CONTINUOUS, {"dt": "auto"}, 0, "dt in .* is ignored"),
        (DISCRETE, {"dt": 0.1, "E": -0.1 * EYE}, 0, "dt in .* is ignored"),
        (CONTINUOUS, {"Ts": 0.1, "Ad": DISCRETE}, 0, "Ts in .* is ignored"),
        (DISCRETE, {"Ts": 0.1, "dt": 0.001}, 0.1, "dt in .* is ignored: Ts gives the sampling time 0.1"),
        (DISCRETE, {"Ts": 0.1, "sampling_time": 0}, 0, "Ts in .* is ignored"),
    ],
)
def test_sampling_time(save, A, rest, time, warning):
    with warns(warning):
        assert read_model(save(A, **rest)).sampling_time == time


@pytest.mark.parametrize(
    ("A", "rest", "message"),
    [
        (NEITHER, {"dt": 0.1}, "dt in .* may be the sampling time"),
        (DISCRETE, {"dt": 0.1, "ts": 0.2}, "ts and dt in .* different sampling times"),
        (DISCRETE, {"dt": np.nan}, "dt in .* must be one number"),
        (DISCRETE, {"tsam": "0.1 s"}, "tsam in .* must be one number"),
    ],
)
def test_the_caller_settles_an_unclear_sampling_time(save, A, rest, message):
    with pytest.raises(InputError, match=f"{message}.*sampling_time="):
        read_model(save(A, **rest))
    assert [read_model(save(A, **rest), sampling_time=time).sampling_time for time in (0, 0.5)] == [0, 0.5]
    with pytest.raises(InputError, match="sampling_time must be"):
        read_model(save(A), sampling_time=-1)


def test_the_time_step_of_a_large_model(tmp_path):
    heat = sp.diags_array([1.0, -2, 1], offsets=(-1, 0, 1), shape=(1000, 1000))
    graded = sp.diags_array(-np.geomspace(1e-6, 2, 1000))
    step = sp.eye_array(1000) + 0.2 * heat + 0.1 * sp.eye_array(1000, k=1)
    for A, time, warning in [(1e6 * heat, 0, "is ignored"), (graded, 0, "is ignored"), (step, 0.1, None)]:
        scipy.io.savemat(tmp_path / "model.mat", {"A": A, "B": np.ones((1000, 1)), "dt": 0.1})
        with warns(warning):
            assert read_model(tmp_path / "model.mat").sampling_time == time


def test_none_in_an_archive_is_the_default(tmp_path, check):
    np.savez(tmp_path / "model.npz", A=BOTH, B=EYE, E=None, dt=None)
    check(model := read_model(tmp_path / "model.npz"), E=EYE)
    assert model.sampling_time == 0


@pytest.mark.parametrize(
    ("rest", "warning"),
    [
        ({"N": 0}, None),
        ({"B": [[1], [0]], "Q": EYE, "R": 0.5, "N": [[0.1], [0.2]]}, None),
        ({"B": [[1], [0]], "J": SKEW, "R": EYE, "N": [[0.0]]}, None),
        ({"J": SKEW, "R": EYE, "N": 0 * EYE}, None),
        ({"J": SKEW, "R": EYE, "N": SKEW}, "taken for the skew-symmetric feedthrough"),
        ({"Q": EYE, "R": EYE, "N": 0.1 * EYE}, "taken for the cross weight"),
        *(({"N": value}, "N in .* is ignored") for value in (0.5, [[10, 20, 30]], np.eye(3), "north")),
        ({"n1": [[0.6, 0.8]]}, "n1 in .* is ignored"),
    ],
)
def test_an_n_that_is_no_noise(save, rest, warning):
    with warns(warning):
        assert type(read_model(save(**rest))) is LTIModel


@pytest.mark.parametrize(
    "rest",
    [
        {"N": SKEW},
        {"N": 0.1 * EYE, "J": SKEW, "R": EYE},
        {"N": 2 * EYE, "Q": EYE, "R": EYE},
        {"N": 0.1 * EYE, "Q": EYE, "R": 1, "B": [[1], [0]]},
        {"N1": 0.1 * EYE, "N": [[0.1], [0.2]], "Q": EYE, "R": 1, "B": [[1], [0]]},
        {"N": [[2]], "A": [[-3]], "B": [[1]]},
    ],
)
def test_noise_beside_look_alikes_is_kept(save, check, rest):
    path = save(**rest)
    with pytest.raises(InputError, match="has noise terms"):
        read_model(path)
    check(read_model(path, noise="stochastic"), N=[rest.get("N1", rest["N"])])
    assert type(read_model(path, noise="none")) is LTIModel


def test_the_caller_can_declare_a_look_alike_noise(save, check):
    check(read_model(save(Q=EYE, R=EYE, N=0.1 * EYE), noise="stochastic"), N=[0.1 * EYE])


@pytest.mark.parametrize("rest", [{"N1": np.eye(3)}, {"N1": EYE, "N2": [[1, 2]]}, {"N": np.vstack([EYE, EYE])}])
def test_a_misshapen_term_is_an_error(save, rest):
    with pytest.raises(InputError, match="needs to be 2 x 2"):
        read_model(save(**rest))
