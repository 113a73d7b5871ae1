import pytest


@pytest.mark.parametrize(("method", "rival", "target"), [("standard", "BTReductor", 10), ("lqg", "LQGBTReductor", 5)])
def test_against_pymor(run, data, compare, method, rival, target):
    ours, theirs = (run("reduction", str(data / "rail" / "rail_20209.mat"), method, side) for side in ("ours", "pymor"))
    assert ours["gains"] == pytest.approx(theirs["gains"], rel=1e-4)
    compare(f"rail_20209 to order 20, `{method}`", ours, theirs, f"pyMOR's `{rival}`", at_least=target)
