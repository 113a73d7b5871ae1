import json
from pathlib import Path

import pytest

from tests import mpi

pytestmark = pytest.mark.skipif(not mpi.available(), reason="needs mpirun and petsc4py")
MULTIGRID = ("-ksp_type", "cg", "-pc_type", "gamg")


@pytest.fixture(scope="module")
def costs():
    """The first cost that was found on each mesh."""
    return {}


@pytest.mark.parametrize(
    ("points", "ranks", "options"),
    [
        (31, 1, ()),
        (31, 2, ()),
        (31, 1, MULTIGRID),
        (31, 2, MULTIGRID),
        pytest.param(63, 2, (), marks=pytest.mark.large),
        pytest.param(63, 2, MULTIGRID, marks=pytest.mark.large),
        pytest.param(101, 2, MULTIGRID, marks=pytest.mark.large),
    ],
)
def test_cube(compare, costs, points, ranks, options):
    output = mpi.mpirun(ranks, Path(__file__).with_name("ranks.py"), points, *options, timeout=3600)
    facts = json.loads(output.splitlines()[-1])
    assert facts["phi"] == pytest.approx(costs.setdefault(points, facts["phi"]), rel=2e-4)
    assert facts["phi"] == pytest.approx(0.129, rel=0.01)  # the meshes differ by O(h^2)
    note = "; ".join(f"{s:.0f} s, {gb:.2f} GB" for s, gb in zip(facts["rank_seconds"], facts["rank_gb"], strict=True))
    case = f"unit cube, {facts['unknowns']:,} unknowns, {facts['backend']}, {ranks} rank{'s' * (ranks > 1)}"
    compare(case, facts, note=f"by rank: {note}")
