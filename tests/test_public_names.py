import inspect
import pickle
import traceback

import pytest

import fem
import lowrank_lyap as ll
from lowrank_lyap import plots


@pytest.mark.parametrize("package", [fem, ll, plots])
def test_nothing_leaks_and_everything_is_documented(package):
    visible = {name for name, value in vars(package).items() if name[0] != "_" and not inspect.ismodule(value)}
    assert visible == set(package.__all__)
    assert all(getattr(package, name).__doc__ for name in visible - {"IDENTITY"})


@pytest.mark.parametrize(
    ("error", "name"),
    [
        (ll.InputError("why"), "fem.InputError"),
        (ll.UnstableSystemError("why", rate=2.0), "lowrank_lyap.UnstableSystemError"),
        (ll.ConvergenceError("why", solution=[1.0]), "lowrank_lyap.ConvergenceError"),
        (ll.MonteCarloWarning("why"), "lowrank_lyap.MonteCarloWarning"),
    ],
)
def test_errors_show_their_public_name_and_pickle(error, name):
    assert traceback.format_exception_only(error) == [f"{name}: why\n"]
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), copy.args, vars(copy)) == (type(error), error.args, vars(error))
