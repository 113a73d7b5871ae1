"""The kinds of noise of a PDE."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any

import fem
from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg import MatrixOperator
from lowrank_lyap.model import Modes, Noise
from lowrank_lyap.spde._white import WhiteModes
from lowrank_lyap.support import as_tolerance


class FieldNoise(ABC):
    """The noise ``sigma X(t, x) dW(t, x)``, apart from any mesh."""

    def __init__(self, sigma: float) -> None:
        if not isinstance(sigma, Real) or not 0 <= float(sigma) < math.inf:
            raise InputError(f"sigma must be a finite number of at least 0, not {sigma!r}.")
        self.sigma: float = float(sigma)

    @abstractmethod
    def _discretize(self, space: fem.Space) -> Noise:
        """Its matrices on `space`."""

    def _weighted_masses(self, space: fem.Space, weights: Any) -> Modes:
        matrices = space.masses(weights)
        for matrix in matrices:
            matrix.data *= self.sigma
        return Modes([MatrixOperator.known_symmetric(matrix) for matrix in matrices])

    def __repr__(self) -> str:
        return f"{type(self).__name__}(sigma={self.sigma:g})"


class ModalNoise(FieldNoise):
    r"""The noise $\sigma X \, dW$ with $W(t, x) = \sum_k g_k(x) W_k(t)$.

    Its matrices are $N_k = \sigma \, \mathrm{mass}(g_k)$.

    Parameters
    ----------
    functions : sequence of callables or numbers, or fem.KarhunenLoeve
        The modes $g_k$, which take `x` of shape ``(dim, ...)``.
    sigma : float
        The strength of the noise.
    """

    def __init__(self, functions: Iterable[Callable[..., Any] | float], sigma: float = 1.0) -> None:
        super().__init__(sigma)
        if not isinstance(functions, Iterable):
            raise InputError("functions must be a list of modes. Put a single one in brackets.")
        self.functions = functions if isinstance(functions, fem.KarhunenLoeve) else tuple(functions)

    def _discretize(self, space: fem.Space) -> Noise:
        return self._weighted_masses(space, self.functions)


class ColoredNoise(FieldNoise):
    r"""The noise $\sigma X \, dW$ with $\mathbb{E}[W(t, x) W(t, y)] = t \, q(x, y)$.

    It becomes modal noise through a truncated Karhunen-Loeve expansion. `fem.karhunen_loeve` gives that
    expansion, with the variance that it dropped.

    Parameters
    ----------
    kernel : callable
        The covariance $q(x, y)$, such as a `fem.MaternKernel`.
    sigma : float
        The strength of the noise.
    tol : float
        The share of the variance that the expansion may drop. It defines the system, and is not part of any
        solver's error estimate.
    """

    def __init__(self, kernel: Callable[..., Any], sigma: float = 1.0, tol: float = 1e-2) -> None:
        super().__init__(sigma)
        self.kernel, self.tol = kernel, as_tolerance(tol)

    def _discretize(self, space: fem.Space) -> Noise:
        return self._weighted_masses(space, fem.karhunen_loeve(space, self.kernel, tol=self.tol))


class WhiteNoise(FieldNoise):
    r"""Space-time white noise $\sigma X \, dW$, in one dimension.

    Its term in the Lyapunov equation is $\sigma^2 \, \mathrm{mass}(l)$ with
    $l(x) = \sum_{ij} L_{ij} \varphi_i(x) \varphi_j(x)$, integrated exactly.

    Parameters
    ----------
    sigma : float
        The strength of the noise.
    """

    def __init__(self, sigma: float = 1.0) -> None:
        super().__init__(sigma)

    def _discretize(self, space: fem.Space) -> Noise:
        if space.dim != 1:
            raise InputError(
                f"Multiplicative white noise is ill-posed in {space.dim}D: the mean square grows without bound "
                "as the mesh is refined. Use ColoredNoise with a short correlation length."
            )
        return WhiteModes.on(space, self.sigma)
