import inspect

import pytest

import fem
import lowrank_lyap as ll
from lowrank_lyap import plots


@pytest.mark.parametrize("package", [fem, ll, plots])
def test_nothing_leaks_and_everything_is_documented(package):
    visible = {name for name, value in vars(package).items() if name[0] != "_" and not inspect.ismodule(value)}
    assert visible == set(package.__all__)
    assert all(getattr(package, name).__doc__ for name in visible - {"IDENTITY"})
