import numpy as np
import pytest


@pytest.mark.parametrize("sources", [["forcing"], ["forcing", "additive"]], ids=" and ".join)
def test_forced_plate(run, compare, sources):
    ours, unforced = run("forced_plate", 256, sources, repeats=2), run("forced_plate", 256, [], repeats=2)
    coarse = run("forced_plate", 64, sources)
    assert ours["error"] <= 1e-6
    assert np.r_[ours["mean"], ours["variance"]] == pytest.approx(np.r_[coarse["mean"], coarse["variance"]], rel=0.02)
    case = "plate with a forcing" + " and additive noise" * ("additive" in sources)
    compare(f"{case}, 65,025 unknowns", ours, unforced, "without", at_most=2, note=f"rank {ours['rank']}")
