"""Many equal steps of a small linear recursion at once, by repeated squaring."""

import math

import numpy as np
import scipy.linalg as la

from lowrank_lyap.linalg import EPS

_SHORT = 64  # a first step has a norm below one over this; a shorter one takes more squarings, and fewer terms
_TAYLOR_TERMS = 9  # which leave a remainder below rounding at that norm
_DECAYED = 0.5  # the size of a power below which it is smaller than its increment, and is squared itself
_CANCELLED = 1e-3  # the size of a power below which adding I to the increment has cost too many digits


def flow_without_noise(A: np.ndarray, F: np.ndarray, tau: float, time: float) -> tuple[np.ndarray, np.ndarray]:
    """``(P, S)`` such that the scheme for ``Y' = A Y + Y A' + F`` takes ``Y`` to ``P Y P' + S`` over `time`.

    We square the increment ``D = P - I``, because ``P`` itself would round short steps away.
    """
    identity = np.eye(len(A))
    if tau:
        count, inverse = round(time / tau), np.linalg.inv(identity - tau * A)
        # The product would cancel in the stiff columns, and the difference in the others.
        stiff = tau * np.abs(A.diagonal()) > 1
        step = np.where(stiff, inverse - identity, tau * inverse @ A), tau * inverse @ F @ inverse.T
    else:
        count = 2 ** max(0, math.ceil(math.log2(_SHORT * time * np.abs(A).sum(axis=0).max() + 1)))
        step = _short_flow(A * (time / count), F * (time / count))
    D, S = step
    power = identity + D
    for bit in bin(count)[3:]:
        S = power @ S @ power.T + S
        # Once everything has decayed, it is the increment that would round the power away.
        decayed = np.abs(power).max() < _DECAYED
        D = 2 * D + D @ D
        power = power @ power if decayed else identity + D
        if bit == "1":
            S = power @ step[1] @ power.T + S
            D, power = D + power @ step[0], power + power @ step[0]
    return power, S


def _short_flow(A: np.ndarray, F: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``D`` and ``S`` over a time 1, by its Taylor series for a small `A`."""
    D, S = np.zeros_like(A), np.zeros_like(A)
    power, source = A, F
    for k in range(2, _TAYLOR_TERMS + 2):
        D, S = D + power, S + source
        product = A @ source
        power, source = A @ power / k, (product + product.T) / k
    return D, S


def scalar_flow(rates: np.ndarray, tau: float, time: float, *, forced: bool) -> np.ndarray:
    """Euler's scheme for ``y' = rate y`` from 1, or for ``y' = rate y + 1`` from 0 if `forced`."""
    z = tau * rates.astype(complex)
    # NumPy's complex log1p is inaccurate near 0. A step factor of 0 would have an infinite logarithm.
    logarithm = 0.5 * np.log1p(np.maximum(2 * z.real + np.abs(z) ** 2, EPS / 2 - 1)) + 1j * np.angle(1 + z)
    exponent = round(time / tau) * logarithm if tau else time * rates
    if not forced:
        return np.exp(exponent)
    return np.where(rates == 0, time, np.expm1(exponent) / np.where(rates == 0, 1, rates))


def vector_flow(H: np.ndarray, tau: float, time: float, *, forced: bool) -> np.ndarray:
    """Euler's scheme for ``y' = H y`` from the first unit vector, or with that source, without diagonalizing `H`."""
    k = len(H)
    augmented = np.zeros((k + 1, k + 1))
    augmented[:k, :k], augmented[0, k] = H, 1.0
    if tau:
        D = step = tau * augmented
        for bit in bin(round(time / tau))[3:]:
            D = 2 * D + D @ D
            if bit == "1":
                D = D + step + D @ step
        power = np.eye(k + 1) + D
        if not forced and np.abs(power[:k, 0]).max() < _CANCELLED:
            power = np.linalg.matrix_power(np.eye(k + 1) + step, round(time / tau))
    else:
        power = la.expm(time * augmented)
    return power[:k, k if forced else 0]
