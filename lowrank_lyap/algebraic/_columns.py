"""The columns that ADI produces, and their order of importance."""

from collections.abc import Callable
from functools import partial

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.linalg import combine, descending_eigh, inner, join
from lowrank_lyap.pencil import Pencil
from lowrank_lyap.support import in_background, threaded_blas

_WIDTH = 56  # columns from which products with a block run at full speed
_RESOLVED = 1e-10  # a weight this far below the largest has few digits left, and is worth a second Gram matrix


class Columns:
    """A growing factor in wide `blocks`, with its Gram matrix: in ``-A`` for a symmetric pencil, else Euclidean.

    Sparse solves use one core, so another works on the Gram matrix meanwhile.
    """

    def __init__(self, pencil: Pencil) -> None:
        self.pencil, self.weight = pencil, pencil.A if pencil.symmetric else None
        self.blocks: list[VectorArray] = []
        self._narrow: list[VectorArray] = []
        self._gram_columns: list[Callable[[], np.ndarray]] = []

    def __len__(self) -> int:
        return sum(map(len, self.blocks + self._narrow))

    def append(self, V: VectorArray) -> None:
        """Add columns."""
        if sum(map(len, self._narrow)) >= _WIDTH:
            self._close_block(background=self.pencil.matrices is not None)
        self._narrow.append(V)

    def _close_block(self, *, background: bool) -> None:
        self.blocks.append(join(self._narrow))
        self._narrow = []
        if background:
            self._gram_columns.append(in_background(partial(self._gram_column, len(self.blocks))))
        else:
            column = inner(self.blocks, self.blocks[-1], self.weight)
            self._gram_columns.append(lambda: column)

    def _gram_column(self, count: int) -> np.ndarray:
        """In few long calls, because each must wait for Python's lock, which CHOLMOD holds while it runs."""
        arrays = [block.to_numpy() for block in self.blocks[:count]]
        image = arrays[-1] if self.weight is None else self.weight.matrix @ arrays[-1]
        return np.vstack([array.T @ image for array in arrays])

    def principal_axes(self) -> tuple[np.ndarray, np.ndarray]:
        """The rotation that orders the columns by their weight in the residual, and those weights."""
        if self._narrow:
            self._close_block(background=False)
        G = np.zeros((0, 0))
        for column in (result() for result in self._gram_columns):
            G = np.block([[G, column[: len(G)]], [column.T]])
        with threaded_blas(len(G)):
            weights, C = descending_eigh(G if self.weight is None else -G)
        faint = weights < _RESOLVED * weights[0]
        if self.weight is None and faint.any():
            # Without the weight of A, columns that matter lie below what one Gram matrix resolves.
            U = combine(self.blocks, C[:, faint])
            weights[faint], rotation = descending_eigh(inner([U], U))
            C[:, faint] = C[:, faint] @ rotation
        return C, np.minimum.accumulate(np.abs(weights))
