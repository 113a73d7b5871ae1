import gzip
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

from lowrank_lyap.errors import InputError
from lowrank_lyap.readers._formats import open_variables
from lowrank_lyap.readers._model import read_model

# Written by Octave 7.3. After the model come strings, structs, a function and an object that each hide another A or B.
WORKSPACE = Path(__file__).parent / "octave" / "workspace.mat"
TEXT = WORKSPACE.read_text(encoding="utf-8")


def variable(name):
    start = TEXT.index(f"# name: {name}\n")
    return TEXT[start : TEXT.index("\n\n\n", start) + 3]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("plant.mat", TEXT.encode()),
        ("plant", TEXT.replace("\n", "\r\n").encode()),
        ("plant.txt", TEXT.partition("\n")[2].encode("utf-16")),
        ("plant.mat", gzip.compress(TEXT.encode())),
    ],
    ids=["as saved", "crlf", "no first line", "save -zip"],
)
def test_a_workspace(tmp_path, check, m, name, content):
    (tmp_path / name).write_bytes(content)
    model = read_model(tmp_path / name, noise="stochastic")
    N = [[[0, 0.1, 0], [0, 0, 0], [0, 0, 0]], np.zeros((3, 3)), np.eye(3)[:, [1, 2, 0]]]
    check(model, N=N, **vars(m) | {"E": np.diag([2, 3, 4])})
    assert model.E.sparse
    assert model.sampling_time == float(np.float32(0.1))


def test_every_type_and_no_part_of_one_is_a_variable():
    expected = {
        "range": [[0, 0.1, 0.2, 0.3]],
        "flags": [[1, 0], [0, 0]],
        "spflags": [[0, 1]],
        "yes": [[1]],
        "cube": np.arange(1, 13).reshape((2, 3, 2), order="F"),
        "spc": [[1j, 0], [2, 3]],
        "wide": 2j * np.eye(2, 3),
        "found": [[2, 3]],
        "g": [[4]],
        "empty": np.zeros((0, 3)),
    }
    with ExitStack() as stack:
        variables = open_variables(WORKSPACE, stack)
    assert list(variables) == [*"ABCDEN", "Ts", *expected, "note", "words", "options", "runs", "f", "plant"]
    for name, numbers in expected.items():
        value = variables[name].load()
        assert value.shape == np.shape(numbers)
        np.testing.assert_allclose(value.toarray() if sp.issparse(value) else value, numbers, rtol=1e-15)
    assert variables["options"].load()["inner"].load()["B"].load() == 2
    for name in ("runs", "f", "plant"):
        with pytest.raises(InputError, match="object, function or struct array"):
            variables[name].load()


def test_a_struct_with_the_kind_of_noise(tmp_path, check, m):
    kind = "# name: noise_kind\n# type: sq_string\n# elements: 1\n# length: 8\nbilinear\n\n\n"
    fields = variable("A") + variable("B") + variable("E").replace(": E", ": N2") + kind
    (tmp_path / "plant.mat").write_text(f"# name: sys\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 4\n{fields}")
    check(read_model(tmp_path / "plant.mat"), N=[np.zeros((3, 3)), np.diag([2, 3, 4])], A=m.A, B=m.B)


def test_a_cut_inside_a_variable_is_an_error(tmp_path):
    start, last = variable("A") + variable("B"), variable("D").replace(": D", ": unused") + variable("E")
    for length in range(1, len(last) - 2, 4):
        (tmp_path / "plant.mat").write_text(start + last[:length])
        if not last[:length].rstrip("\n").endswith("(0,0)"):  # which is a cut between two variables
            with pytest.raises(InputError, match=r"plant\.mat .*cut off"):
                read_model(tmp_path / "plant.mat")
