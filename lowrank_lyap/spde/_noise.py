"""The kinds of noise of a PDE."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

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
        """The matrices of the noise on `space`."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}(sigma={self.sigma:g})"


class _ExpandedNoise(FieldNoise):
    """A field that is a sum of modes."""

    @abstractmethod
    def _modes(self, space: fem.Space) -> Any:
        """The functions ``g_k``."""

    def _discretize(self, space: fem.Space) -> Noise:
        matrices = space.masses(self._modes(space))
        for matrix in matrices:
            matrix.data *= self.sigma
        return Modes([MatrixOperator.known_symmetric(matrix) for matrix in matrices])

    def loads(self, space: fem.Space) -> np.ndarray:
        r"""The matrix of the columns $\sigma \, \mathrm{load}(g_k)$: the field $\sigma \, dW$ as `additive` noise.

        Examples
        --------
        >>> ll.ModalNoise([1.0, lambda x: x[0]], sigma=0.5).loads(fem.Space(fem.interval(4))).shape
        (3, 2)
        """
        require_space(space)
        return self.sigma * space.loads(self._modes(space))


def require_space(space: Any) -> None:
    """Raise unless this is a `fem.Space`."""
    if not isinstance(space, fem.Space):
        raise InputError(f"space must be a fem.Space, not {type(space).__name__}. Pass fem.Space(mesh).")


class ModalNoise(_ExpandedNoise):
    r"""The noise $\sigma X \, dW$ with $W(t, x) = \sum_k g_k(x) W_k(t)$.

    Its matrices are $N_k = \sigma \, \mathrm{mass}(g_k)$.

    Parameters
    ----------
    functions : sequence of callables, numbers or dictionaries by region, or fem.KarhunenLoeve
        The modes $g_k$, which take `x` of shape ``(dim, ...)``.
    sigma : float
        The strength of the noise.
    """

    def __init__(self, functions: Iterable[Any], sigma: float = 1.0) -> None:
        super().__init__(sigma)
        if isinstance(functions, Mapping) or not isinstance(functions, Iterable):
            raise InputError("functions must be a list of modes. Put a single one in brackets.")
        self.functions = functions if isinstance(functions, fem.KarhunenLoeve) else tuple(functions)

    def _modes(self, space: fem.Space) -> Any:
        return self.functions


class ColoredNoise(_ExpandedNoise):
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

    def _modes(self, space: fem.Space) -> Any:
        return fem.karhunen_loeve(space, self.kernel, tol=self.tol)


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
