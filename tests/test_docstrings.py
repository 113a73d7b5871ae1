"""Every public function and method has an example, and it prints what it says."""

import doctest
import importlib
import inspect

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import fem
import lowrank_lyap as ll
from lowrank_lyap import plots
from tests import mpi


def documented(package):
    for name in package.__all__:
        value = getattr(package, name)
        if inspect.isfunction(value) or (inspect.isclass(value) and ">>>" in value.__doc__):
            yield name, value
        for method, function in inspect.getmembers(value, callable) if inspect.isclass(value) else ():
            if method[0] != "_" and str(getattr(function, "__module__", "")).startswith(("fem", "lowrank_lyap")):
                yield f"{name}.{method}", function


PUBLIC = {name: value for package in (ll, fem, plots) for name, value in documented(package)}


def run_examples(name, value):
    names = {"np": np, "fem": fem, "ll": ll, "plots": plots}
    result = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(inspect.getdoc(value), names, name, None, 0)
    )
    assert result.attempted, f"{name} has no example"
    assert not result.failed


@pytest.mark.parametrize("name", PUBLIC)
def test_example(name, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    run_examples(name, PUBLIC[name])
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.skipif(not mpi.available(), reason="needs mpirun and petsc4py")
def test_the_examples_of_petsc():
    assert mpi.mpirun(1, __file__).split() == ["distribute", "from_local_rows", "local_rows"]


if __name__ == "__main__":
    for name, value in documented(importlib.import_module("lowrank_lyap.petsc")):
        run_examples(name, value)
        print(name)
