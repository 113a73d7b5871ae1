"""Blocks of vectors whose rows are spread over MPI ranks."""

from typing import Any

import numpy as np
from mpi4py import MPI
from pymor.tools.random import get_rng
from pymor.vectorarrays.interface import VectorArray, VectorArrayImpl, VectorSpace


class _Rows(VectorArrayImpl):
    """The rows of a block on this rank. `ind` selects columns, and None all of them."""

    def __init__(self, array: np.ndarray, space: "DistributedSpace") -> None:
        self.array, self.space = array, space

    def __len__(self) -> int:
        return self.array.shape[1]

    def local(self, ind: Any) -> np.ndarray:
        return self.array if ind is None else self.array[:, ind]

    def _summed(self, part: np.ndarray) -> np.ndarray:
        total = np.ascontiguousarray(part)
        self.space.comm.Allreduce(MPI.IN_PLACE, total)
        return total

    def to_numpy(self, ensure_copy: bool, ind: Any) -> np.ndarray:
        return np.vstack(self.space.comm.allgather(self.local(ind)))

    def append(self, other: "_Rows", remove_from_other: bool, oind: Any) -> None:
        self.array = np.hstack([self.array, other.local(oind)])
        if remove_from_other:
            other.delete(oind)

    def delete(self, ind: Any) -> None:
        self.array = np.delete(self.array, slice(None) if ind is None else ind, axis=1)

    def copy(self, deep: bool, ind: Any) -> "_Rows":
        return _Rows(self.local(ind).copy(order="F"), self.space)

    def scal(self, alpha: Any, ind: Any) -> None:
        self.array[:, slice(None) if ind is None else ind] *= alpha

    def axpy(self, alpha: Any, x: "_Rows", ind: Any, xind: Any) -> None:
        term = x.local(xind) if np.all(alpha == 1) else alpha * x.local(xind)
        self.array[:, slice(None) if ind is None else ind] += term

    def inner(self, other: "_Rows", ind: Any, oind: Any) -> np.ndarray:
        return self._summed(self.local(ind).T @ other.local(oind))

    def pairwise_inner(self, other: "_Rows", ind: Any, oind: Any) -> np.ndarray:
        return self._summed(np.einsum("ij,ij->j", self.local(ind), other.local(oind)))

    def lincomb(self, coefficients: np.ndarray, ind: Any) -> "_Rows":
        # Every rank solves the small problems. Should rounding flip an eigenvector on one, rank 0 prevails.
        agreed = np.array(coefficients, dtype=float, order="C")
        self.space.comm.Bcast(agreed)
        return _Rows(np.matmul(self.local(ind), agreed, order="F"), self.space)

    def norm2(self, ind: Any) -> np.ndarray:
        return self.pairwise_inner(self, ind, ind)

    def dofs(self, dof_indices: np.ndarray, ind: Any) -> np.ndarray:
        rows, local = self.space.rows, self.local(ind)
        values, mine = (
            np.zeros((len(dof_indices), local.shape[1])),
            (rows.start <= dof_indices) & (dof_indices < rows.stop),
        )
        values[mine] = local[dof_indices[mine] - rows.start]
        return self._summed(values)

    def amax(self, ind: Any) -> tuple[np.ndarray, np.ndarray]:
        sizes = np.pad(np.abs(self.local(ind)), ((0, 1), (0, 0)), constant_values=-1)  # a rank may own no rows
        found = self.space.comm.allgather((sizes.argmax(axis=0) + self.space.rows.start, sizes.max(axis=0)))
        rows, values = (np.array(part) for part in zip(*found, strict=True))
        return rows[values.argmax(axis=0), np.arange(sizes.shape[1])], values.max(axis=0)

    def real(self, ind: Any) -> "_Rows":
        return self.copy(True, ind)

    conj = real

    def imag(self, ind: Any) -> "_Rows":
        return _Rows(np.zeros_like(self.local(ind)), self.space)


class DistributedArray(VectorArray):
    """Real vectors in a `DistributedSpace`."""

    impl_type = _Rows

    @property
    def local(self) -> np.ndarray:
        """The rows on this rank."""
        return self.impl.local(self.ind)


class DistributedSpace(VectorSpace):
    """Rank ``r`` of `comm` owns the rows from ``ranges[r]`` up to ``ranges[r + 1]``."""

    def __init__(self, comm: Any, ranges: tuple[int, ...]) -> None:
        self.comm, self.ranges, self.dim = comm, ranges, ranges[-1]
        self.rows = slice(ranges[comm.rank], ranges[comm.rank + 1])
        self.local_size = self.rows.stop - self.rows.start

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DistributedSpace) and other.ranges == self.ranges

    def __hash__(self) -> int:
        return hash(self.ranges)

    def make_array(self, local: np.ndarray) -> DistributedArray:
        return DistributedArray(self, _Rows(local, self))

    def zeros(self, count: int = 1, reserve: int = 0) -> DistributedArray:
        return self.make_array(np.zeros((self.local_size, count), order="F"))

    def random(
        self, count: int = 1, distribution: str = "uniform", reserve: int = 0, **kwargs: Any
    ) -> DistributedArray:
        rng = np.random.default_rng([int(get_rng().integers(2**63)), self.comm.rank])
        return self.make_array(getattr(rng, distribution)(size=(count, self.local_size), **kwargs).T)

    def from_numpy(self, data: np.ndarray, ensure_copy: bool = False) -> DistributedArray:
        return self.make_array(np.array(np.reshape(data, (self.dim, -1))[self.rows], dtype=float, order="F"))
