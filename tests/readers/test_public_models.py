import pytest
import scipy.io
import scipy.sparse as sp

from lowrank_lyap.errors import InputError
from lowrank_lyap.readers._model import read_model


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("slicot/build", (48, 1, 1)),
        ("slicot/CDplayer", (120, 2, 2)),
        ("slicot/iss", (270, 3, 3)),
        ("slicot/heat-cont", (200, 1, 1)),
        ("slicot/pde", (84, 1, 1)),
        ("rail/rail_371", (371, 7, 6)),
    ],
)
def test_benchmarks(data, check, name, sizes):
    model = read_model(data / f"{name}.mat")
    assert (model.order, model.dim_input, model.dim_output) == sizes
    assert model.A.sparse and not model.B.sparse and not model.C.sparse
    stored = scipy.io.loadmat(data / f"{name}.mat", spmatrix=False)
    check(model, **{letter: sp.coo_array(stored[letter]).toarray() for letter in "ABCE" if letter in stored})


@pytest.mark.parametrize("name", ["rail_371_c60", "rail_371_c60.E"])
def test_the_rail_is_the_same_in_both_formats(data, check, name):
    A, B, C, _, E = read_model(data / "rail" / "rail_371.mat").to_matrices("dense")
    check(read_model(data / "rail" / name), A=A, B=B, C=C, E=E)


def test_the_parts_of_the_bilinear_rail_are_listed(data):
    with pytest.raises(InputError, match=r"has no A; it holds B, B_0, .* M_GAMMA_6, S\."):
        read_model(data / "rail" / "ODE_unit_matrices_371.mat")
