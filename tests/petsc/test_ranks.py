from pathlib import Path

import pytest

from tests import mpi

pytestmark = [
    pytest.mark.slow,
    pytest.mark.mpi,
    pytest.mark.skipif(not mpi.available(), reason="needs mpirun and petsc4py"),
]


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize(
    "case", ["mumps", "convection", "multigrid", "sources", "without_mumps", "chosen_package", "mistakes"]
)
def test_on_several_ranks(case, ranks, tmp_path):
    assert f"{ranks} ranks passed" in mpi.mpirun(ranks, Path(__file__).with_name("ranks.py"), case, tmp_path)
