"""The values of a basis at the quadrature points of a 1D mesh, compressed panel by panel.

On a stretch of about one wavelength, all functions of the basis lie in a space of a dozen dimensions. Sums
over its points then become small tensors, and the cost of the small equation no longer depends on the mesh.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from lowrank_lyap.linalg import unit_of
from lowrank_lyap.pencil import RitzBasis
from lowrank_lyap.support import in_parallel

_RANK = 12  # of each panel; a higher one allows longer panels, and its tensors grow with the fourth power
_OVERSAMPLING = 4  # further columns of a sketch, which show whether that rank is enough
_COLUMNS_PER_PANEL = 9  # of the basis, in the first division; a panel that is too long costs a sketch and is halved
_RUN = 1024  # points whose products stay in the cache
_PAIRS = np.triu_indices(_RANK)


def _localize(C: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """``C_p Y C_p'`` for each panel."""
    shape = -1, _RANK, len(Y)
    return (C @ Y).reshape(shape) @ C.reshape(shape).mT


def _gather(C: np.ndarray, local: np.ndarray) -> np.ndarray:
    """``sum_p C_p' local_p C_p``."""
    return C.T @ (local @ C.reshape(len(local), _RANK, -1)).reshape(C.shape)


@dataclass(frozen=True, eq=False)
class Panels:
    """The values are ``U_p C_p`` on each panel ``p`` of consecutive `points`. `C` stacks the ``C_p``."""

    points: Sequence[slice]
    U: Sequence[np.ndarray]
    C: np.ndarray

    def field(self, Y: np.ndarray) -> np.ndarray:
        """``sum_ij Y_ij v_i v_j`` at each point."""
        return np.concatenate(
            [np.sum(U @ local * U, axis=1) for U, local in zip(self.U, _localize(self.C, Y), strict=True)]
        )

    def mass(self, weights: np.ndarray) -> np.ndarray:
        """``sum_q weights_q v_i(x_q) v_j(x_q)``."""
        return _gather(
            self.C, np.array([U.T * weights[points] @ U for U, points in zip(self.U, self.points, strict=True)])
        )

    def mass_of_field(self, weights: np.ndarray) -> "MassOfField":
        """The map ``Y -> mass(weights * field(Y))``, which no longer visits the points."""
        i, j = _PAIRS
        tensors = np.zeros((len(self.U), len(i), len(i)))

        def fill(share: slice) -> None:
            for tensor, U, points in zip(tensors[share], self.U[share], self.points[share], strict=True):
                for start in range(0, len(U), _RUN):
                    run = slice(start, start + _RUN)
                    scaled = np.ascontiguousarray(U[run].T * weights[points][run] ** 0.25)
                    products = scaled[i] * scaled[j]
                    tensor += products @ products.T

        in_parallel(fill, len(tensors))
        return MassOfField(self.C, tensors * np.where(i == j, 1, 2))


@dataclass(frozen=True, eq=False)
class MassOfField:
    """The map of this module, in the precision of its `tensors`, which act on the upper triangle of ``C_p Y C_p'``."""

    C: np.ndarray
    tensors: np.ndarray
    scale: float = 1.0

    def __call__(self, Y: np.ndarray) -> np.ndarray:
        (i, j), size = _PAIRS, unit_of(Y)
        local = _localize(self.C, (Y / size).astype(self.C.dtype, copy=False))
        local[:, i, j] = local[:, j, i] = (self.tensors @ local[:, i, j, None])[..., 0]
        return _gather(self.C, local).astype(float, copy=False) * self.scale * size

    def in_single_precision(self) -> "MassOfField":
        """The map in single precision, which is twice as fast."""
        first, second = unit_of(self.C), unit_of(self.tensors)
        C, tensors = (self.C / first).astype(np.float32), (self.tensors / second).astype(np.float32)
        return MassOfField(C, tensors, first**2 * second * first**2)


def compress_panels(values: sp.csr_array, ritz: RitzBasis, accuracy: float) -> Panels:
    """``values V`` for the trial vectors ``V`` of the Ritz basis, to a relative `accuracy` on each panel."""
    blocks = [block.to_numpy() for block in ritz.trial]
    sketch = np.random.default_rng(0).standard_normal((ritz.size, _RANK + _OVERSAMPLING))
    edges = np.linspace(0, values.shape[0], math.ceil(ritz.size / _COLUMNS_PER_PANEL) + 1).astype(int)

    def compress(start: int, stop: int) -> list[tuple[slice, np.ndarray, np.ndarray]]:
        # The rows of the basis are fewer than the points, so they meet the dense matrices first.
        rows = values[start:stop]
        touched, local = np.unique(rows.indices, return_inverse=True)
        rows = sp.csr_array((rows.data, local, rows.indptr), shape=(stop - start, len(touched)))
        V = np.hstack([block[touched] for block in blocks])
        Q = la.qr(rows @ (V @ sketch), mode="economic", check_finite=False)[0]
        left, sizes, right = np.linalg.svd((rows.T @ Q).T @ V, full_matrices=False)
        if len(sizes) > _RANK and sizes[_RANK] > accuracy * sizes[0]:
            return compress(start, (start + stop) // 2) + compress((start + stop) // 2, stop)
        missing = max(0, _RANK - len(sizes))
        U = np.pad(Q @ left[:, :_RANK], ((0, 0), (0, missing)))
        return [(slice(start, stop), U, np.pad(sizes[:_RANK, None] * right[:_RANK], ((0, missing), (0, 0))))]

    def compress_share(share: slice) -> list[tuple[slice, np.ndarray, np.ndarray]]:
        return [part for k in range(share.start, share.stop) for part in compress(edges[k], edges[k + 1])]

    points, U, C = zip(*itertools.chain(*in_parallel(compress_share, len(edges) - 1)), strict=True)
    return Panels(points, U, np.vstack(C) @ ritz.right)
