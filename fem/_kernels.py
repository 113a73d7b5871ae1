"""Covariance kernels, with the conventions of Rasmussen and Williams (2006)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist
from scipy.special import gammaln, kve

from fem._checks import positive_number, real_array
from fem._coefficients import call
from fem._errors import InputError

Kernel = Callable[[np.ndarray, np.ndarray], Any]

_LARGEST_NU = 30
_TABLE_START, _TABLE_END, _TABLE_STEP = -40.0, 7.0, 2.0**-9


@dataclass(frozen=True)
class _Isotropic(ABC):
    """A kernel of unit variance that depends on ``|x - y| / length`` only."""

    length: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "length", positive_number(self.length, "length"))

    def __call__(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        """``q(x, y)`` for points of shape ``(dim, ...)``, which broadcast against each other."""
        pairs = zip(np.atleast_1d(x), np.atleast_1d(y), strict=True)
        distance = np.sqrt(sum(np.subtract(a, b, dtype=float) ** 2 for a, b in pairs))
        return self._profile(distance / self.length)

    @abstractmethod
    def _profile(self, r: np.ndarray) -> np.ndarray:
        """The kernel at `r` correlation lengths."""


class GaussianKernel(_Isotropic):
    """``q(x, y) = exp(-|x - y|^2 / (2 length^2))``: smooth noise, which needs few modes."""

    def _profile(self, r: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * r * r)


class ExponentialKernel(_Isotropic):
    """``q(x, y) = exp(-|x - y| / length)``: rough noise, which needs many modes in 2D and 3D."""

    def _profile(self, r: np.ndarray) -> np.ndarray:
        return np.exp(-r)


@dataclass(frozen=True)
class MaternKernel(_Isotropic):
    """``q(x, y) = 2^(1 - nu) / Gamma(nu) s^nu K_nu(s)`` with ``s = sqrt(2 nu) |x - y| / length``.

    The smoothness `nu`, at most 30, leads from `ExponentialKernel` at 0.5 towards `GaussianKernel`.
    The values 0.5, 1.5 and 2.5 have closed forms and are the fastest.
    """

    nu: float = 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "nu", positive_number(self.nu, "nu"))
        if self.nu > _LARGEST_NU:
            raise InputError(f"nu must be at most {_LARGEST_NU}, not {self.nu}. Use its limit, GaussianKernel.")

    def _profile(self, r: np.ndarray) -> np.ndarray:
        s = np.sqrt(2 * self.nu) * r
        if self.nu == 0.5:
            return np.exp(-s)
        if self.nu == 1.5:
            return (1 + s) * np.exp(-s)
        if self.nu == 2.5:
            return (1 + s * (1 + s / 3)) * np.exp(-s)
        place = (np.log(np.clip(s, np.exp(_TABLE_START), np.exp(_TABLE_END))) - _TABLE_START) / _TABLE_STEP
        piece = place.astype(np.intp)
        t = place - piece
        a, b, c, d = (row[piece] for row in _matern_table(self.nu))
        return np.where(s == 0, 1.0, a + t * (b + t * (c + t * d)))


@lru_cache(maxsize=8)
def _matern_table(nu: float) -> np.ndarray:
    """Cubic pieces in ``log s``, good to 1e-11. The Bessel function is too slow for a fine mesh."""
    log_s = np.arange(_TABLE_START - _TABLE_STEP, _TABLE_END + 2.5 * _TABLE_STEP, _TABLE_STEP)
    s = np.exp(log_s)
    logarithm = (1 - nu) * np.log(2) - gammaln(nu) + nu * log_s + np.log(kve(nu, s)) - s
    # K_nu overflows only where the kernel is 1 to all digits.
    values = np.exp(np.minimum(logarithm, 0))
    windows = np.lib.stride_tricks.sliding_window_view(values, 4)
    return np.linalg.solve(np.vander([-1.0, 0.0, 1.0, 2.0], increasing=True), windows.T)


def covariance(kernel: Kernel, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The matrix ``q(x[:, i], y[:, j])``."""
    if isinstance(kernel, _Isotropic) and type(kernel).__call__ is _Isotropic.__call__:
        return kernel._profile(cdist(x.T / kernel.length, y.T / kernel.length))
    return _checked(kernel, x[:, :, None], y[:, None, :], (x.shape[1], y.shape[1]))


def variance(kernel: Kernel, x: np.ndarray) -> np.ndarray:
    """The vector ``q(x[:, i], x[:, i])``."""
    return _checked(kernel, x, x, x.shape[1:])


def _checked(kernel: Kernel, x: np.ndarray, y: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    values = real_array(call(kernel, "kernel", x, y), "kernel")
    try:
        return np.broadcast_to(values, (1, *shape))[0]
    except ValueError as error:
        raise InputError(
            f"kernel returned shape {values.shape} for x of shape {x.shape} and y of shape {y.shape}. "
            f"It must give one number for each pair, shape {shape}: sum over the coordinates with axis=0."
        ) from error
