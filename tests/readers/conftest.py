from types import SimpleNamespace

import numpy as np
import pytest
from pymor.algorithms.to_matrix import to_matrix
from pymor.models.iosys import BilinearModel, LinearStochasticModel


@pytest.fixture(autouse=True)
def silence(capfd, recwarn):
    """No reader prints or warns, unless the test expects it."""
    yield
    assert capfd.readouterr() == ("", "")
    assert [str(warning.message) for warning in recwarn] == []


@pytest.fixture
def m():
    """A model of order 3 in which no matrix equals its transpose."""
    return SimpleNamespace(
        A=np.array([[-4.0, 1.5, 0], [0, -5, 2], [0.25, 0, -6]]),
        B=np.array([[1.0, 0], [0, 200], [3, 0]]),
        C=np.array([[7.0, 0, -8]]),
        D=np.array([[0.5, 0]]),
        E=np.array([[2.0, 0.125, 0], [0, 3, 0], [0, 0, 4]]),
    )


@pytest.fixture
def terms():
    return [np.array([[0, 0.1 * k, 0], [0, 0, 0], [0, 0, 0.5]]) for k in range(1, 12)]


@pytest.fixture
def check():
    """Assert that a model has exactly the given matrices, and the noise terms `N`."""

    def same(operator, expected):
        np.testing.assert_array_equal(to_matrix(operator, "dense"), np.asarray(expected, float), strict=True)

    def check(model, N=(), **matrices):
        for letter, expected in matrices.items():
            same(getattr(model, letter), expected)
        stochastic, bilinear = isinstance(model, LinearStochasticModel), isinstance(model, BilinearModel)
        for term, expected in zip(model.As if stochastic else model.N if bilinear else (), N, strict=True):
            same(term, expected)

    return check
