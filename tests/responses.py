"""Dense frequency responses, and models to reduce."""

import numpy as np
import scipy.linalg as la
from pymor.algorithms.to_matrix import to_matrix
from pymor.models.iosys import LTIModel

FREQUENCIES = np.geomspace(1e-2, 1e2, 150)


def arrays(model):
    return [to_matrix(getattr(model, name), format="dense") for name in "ABCDE"]


def response(model, frequencies=FREQUENCIES):
    A, B, C, D, E = arrays(model)
    points = np.exp(1j * np.asarray(frequencies)) if model.sampling_time else 1j * np.asarray(frequencies)
    return np.array([C @ np.linalg.solve(s * E - A, B) + D for s in points])


def peak(values):
    return np.linalg.norm(values, 2, axis=(1, 2)).max()


def disguised(A, B, C, D=None, discrete=False, decades=4, seed=0):
    """The model with a full E, in bad units; after a Cayley transform if it is to be `discrete`."""
    rng, n, D = np.random.default_rng(seed), len(A), np.zeros((len(C), B.shape[1])) if D is None else D
    if discrete:
        inverse = la.inv(np.eye(n) - A)
        A, B, C, D = 2 * inverse - np.eye(n), 2**0.5 * inverse @ B, 2**0.5 * C @ inverse, D + C @ inverse @ B
    L, R = np.eye(n) + rng.standard_normal((2, n, n)) * 0.3 / n**0.5
    L, R = 10 ** rng.uniform(-decades, decades, (n, 1)) * L, R * 10 ** rng.uniform(-decades, decades, n)
    return LTIModel.from_matrices(L @ A @ R, L @ B, C @ R, D, L @ R, sampling_time=float(discrete))


def passive(size=12, seed=0):
    """A, B, C and D of a strictly passive model with two ports."""
    rng = np.random.default_rng(seed)
    J, B = rng.standard_normal((size, size)), rng.standard_normal((size, 2)) / 2
    return (J - J.T) / 2 - np.diag(np.geomspace(0.3, 30, size)), B, B.T.copy(), np.array([[0.3, 0.1], [-0.2, 0.2]])
