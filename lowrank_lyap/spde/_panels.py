"""The values of a basis at the quadrature points of a 1D mesh, compressed panel by panel.

On a stretch of about one wavelength, all functions of the basis lie in a space of a dozen dimensions. Sums
over its points then become small tensors, and the cost of the small equation no longer depends on the mesh.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lowrank_lyap.pencil import Frame

_RANK = 12  # of each panel; a higher one allows longer panels, and its tensors grow with the fourth power
_OVERSAMPLING = 4  # further columns of a sketch, which show whether that rank is enough
_COLUMNS_PER_PANEL = 9  # of the basis, in the first division; a panel that is too long costs a sketch and is halved


@dataclass(frozen=True, eq=False)
class Panels:
    """The values are ``U_p C_p`` on each panel ``p`` of consecutive `points`. `C` stacks the ``C_p``."""

    points: list[slice]
    U: list[np.ndarray]
    C: np.ndarray

    def _localize(self, Y: np.ndarray) -> np.ndarray:
        """``C_p Y C_p'`` for each panel."""
        shape = len(self.U), _RANK, len(Y)
        return (self.C @ Y).reshape(shape) @ self.C.reshape(shape).mT

    def _gather(self, local: np.ndarray) -> np.ndarray:
        """``sum_p C_p' local_p C_p``."""
        return self.C.T @ (local @ self.C.reshape(len(self.U), _RANK, -1)).reshape(self.C.shape)

    def field(self, Y: np.ndarray) -> np.ndarray:
        """``sum_ij Y_ij v_i v_j`` at each point."""
        return np.concatenate(
            [np.sum(U @ local * U, axis=1) for U, local in zip(self.U, self._localize(Y), strict=True)]
        )

    def mass(self, weights: np.ndarray) -> np.ndarray:
        """``sum_q weights_q v_i(x_q) v_j(x_q)``."""
        return self._gather(
            np.array([U.T * weights[points] @ U for U, points in zip(self.U, self.points, strict=True)])
        )

    def mass_of_field(self, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The map ``Y -> mass(weights * field(Y))``, which no longer visits the points."""
        i, j = np.triu_indices(_RANK)
        tensors = np.empty((len(self.U), len(i), len(i)))
        for tensor, U, points in zip(tensors, self.U, self.points, strict=True):
            scaled = np.ascontiguousarray(U.T * weights[points] ** 0.25)
            products = scaled[i] * scaled[j]
            tensor[:] = products @ products.T * np.where(i == j, 1, 2)

        def apply(Y: np.ndarray) -> np.ndarray:
            local = self._localize(Y)
            local[:, i, j] = local[:, j, i] = (tensors @ local[:, i, j, None])[..., 0]
            return self._gather(local)

        return apply


def compress_panels(values: sp.csr_array, frame: Frame, accuracy: float) -> Panels:
    """``values V`` for the trial vectors ``V`` of the `frame`, to a relative `accuracy` on each panel."""
    blocks = [block.to_numpy() for block in frame.trial]
    sketch = np.random.default_rng(0).standard_normal((frame.size, _RANK + _OVERSAMPLING))
    edges = np.linspace(0, values.shape[0], math.ceil(frame.size / _COLUMNS_PER_PANEL) + 1).astype(int)
    pending = [slice(start, stop) for start, stop in zip(edges[-2::-1], edges[:0:-1], strict=True)]
    panels, U, C = [], [], []
    while pending:
        points = pending.pop()
        rows = values[points]
        panel = np.hstack([rows @ block for block in blocks])
        Q = np.linalg.qr(panel @ sketch).Q
        left, sizes, right = np.linalg.svd(Q.T @ panel, full_matrices=False)
        if len(sizes) > _RANK and sizes[_RANK] > accuracy * sizes[0]:
            middle = (points.start + points.stop) // 2
            pending += [slice(middle, points.stop), slice(points.start, middle)]
            continue
        missing = max(0, _RANK - len(sizes))
        panels.append(points)
        U.append(np.pad(Q @ left[:, :_RANK], ((0, 0), (0, missing))))
        C.append(np.pad(sizes[:_RANK, None] * right[:_RANK], ((0, missing), (0, 0))))
    return Panels(panels, U, np.vstack(C) @ frame.right)
