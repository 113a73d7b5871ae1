import pytest

SIZES = {"stokes": (33, 106), "chain": (10_000, 100_000)}
NAMES = {"stokes": "Stokes flow", "chain": "chain of masses", "gramian": "Gramian", "differential": "1000 steps"}


@pytest.mark.parametrize("question", ["gramian", "differential"])
@pytest.mark.parametrize("model", [pytest.param("stokes", marks=pytest.mark.large), "chain"])
def test_ten_times_the_unknowns(run, compare, model, question):
    coarse, fine = (run("structured", model, size, question) for size in SIZES[model])
    assert max(coarse["error"], fine["error"]) <= 1e-6
    # The flow converges with its mesh, and a wave does not reach the walls in time. Only in the long run they matter.
    if (model, question) != ("chain", "gramian"):
        assert fine["value"] == pytest.approx(coarse["value"], rel=1e-3)
    against = f"{coarse['unknowns']:,} unknowns, {coarse['peak_gb']:.2f} GB"
    case = f"{NAMES[model]}, {fine['unknowns']:,} unknowns, {NAMES[question]}"
    compare(case, fine, coarse | {"smaller": True}, against, note=f"rank {fine['rank']}")


@pytest.mark.parametrize("question", ["gramian", "regulator", "truncation"])
@pytest.mark.parametrize(
    ("name", "cells"), [("strip", (480, 25)), pytest.param("bar", (100, 7, 9), marks=pytest.mark.large)]
)
def test_a_steel_cantilever(run, compare, name, cells, question):
    ours = run("steel", cells, question)
    assert ours["missed"] <= (1 if question == "truncation" else 1e-5)
    note = f"order 6, within {ours['bound']:.0e} of the peak" if question == "truncation" else f"rank {ours['rank']}"
    compare(f"steel {name}, {ours['unknowns']:,} unknowns, {question.replace('gramian', 'Gramian')}", ours, note=note)
