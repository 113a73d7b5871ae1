"""Every kind of matrix as a pyMOR operator."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from pymor.operators.constructions import IdentityOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.tools.random import new_rng
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg._inputs import Matrix, as_dense, as_matrix
from lowrank_lyap.linalg._threads import over_rows


class MatrixOperator(NumpyMatrixOperator):
    """A checked matrix, dense or CSR, whose products use every core and whose transpose is kept."""

    def __init__(self, matrix: Matrix, solver: Any = None, name: str | None = None) -> None:
        super().__init__(matrix, solver=solver, name=name)

    @classmethod
    def known_symmetric(cls, matrix: Matrix, symmetric: bool = True) -> "MatrixOperator":
        """Spare the test where the caller knows its outcome."""
        operator = cls(matrix)
        operator.__dict__["symmetric"] = symmetric
        return operator

    @cached_property
    def symmetric(self) -> bool:
        """Whether the matrix equals its transpose up to the rounding errors of an assembly."""
        M = self.matrix
        if M.shape[0] != M.shape[1]:
            return False
        if self.sparse:
            M, T = sp.csr_array(M), sp.csr_array(M.T)
            if all(np.array_equal(getattr(M, part), getattr(T, part)) for part in ("indptr", "indices", "data")):
                return True
        return bool(np.all(abs(M - M.T).sum(axis=1) <= 1e-15 * abs(M).sum(axis=1)))

    @cached_property
    def _transposed(self) -> "MatrixOperator":
        return MatrixOperator(sp.csr_array(self.matrix.T) if self.sparse else self.matrix.T)

    @property
    def H(self) -> "MatrixOperator":
        """The transpose."""
        return self if self.symmetric else self._transposed

    def rows(self, rows: slice) -> Matrix:
        """Consecutive rows of the matrix."""
        M = self.matrix
        if not self.sparse:
            return M[rows]
        if rows.stop - rows.start == M.shape[0]:
            return M
        pointers = M.indptr[rows.start : rows.stop + 1]
        entries = slice(pointers[0], pointers[-1])
        part = sp.csr_array((len(pointers) - 1, M.shape[1]))  # given the arrays, the constructor would copy them
        part.data, part.indices, part.indptr = M.data[entries], M.indices[entries], pointers - pointers[0]
        return part

    def apply(self, U: VectorArray, mu: Any = None) -> VectorArray:
        """The product with `U`."""
        X = np.ascontiguousarray(U.to_numpy())
        if X.size < 4e5:
            return self.range.make_array(self.matrix @ X)
        result = np.empty((self.range.dim, len(U)), np.result_type(X, self.matrix.dtype))

        def fill(rows: slice) -> None:
            result[rows] = self.rows(rows) @ X

        over_rows(self.range.dim, 2 * len(U), fill)
        return self.range.make_array(result)


def as_operator(value: Any, name: str, space: VectorSpace | None = None) -> Operator:
    """A square matrix of any kind as an operator on `space`."""
    if type(value).__module__.startswith("petsc4py"):
        from lowrank_lyap.linalg._petsc._operators import PetscOperator

        value = PetscOperator.copy_of(value, name)
    if isinstance(value, Operator):
        if value.parametric or not value.linear:
            raise InputError(f"{name} must be linear and without parameters. Fix them with .assemble(mu).")
        value = _matrix_inside(value.assemble())
    operator = value if isinstance(value, Operator) else MatrixOperator(as_matrix(value, name))
    shape = operator.range.dim, operator.source.dim
    if shape[0] != shape[1] or not shape[0]:
        raise InputError(f"{name} must be square and not empty, but has shape {shape}.")
    if space is not None and shape[0] != space.dim:
        raise InputError(f"{name} has shape {shape}, but the system has {space.dim} unknowns.")
    if operator.source != operator.range or (space is not None and operator.source != space):
        raise InputError(f"{name} must map the vector space of A to itself. Use one kind of operator for all.")
    if not isinstance(operator, MatrixOperator):
        image = operator.apply(_probes(operator.source))
        if not np.isfinite(image.norm()).all() or image.imag.norm().any():
            raise InputError(f"{name} must be real and finite, but gives complex values, NaN or infinity.")
    return operator


def _matrix_inside(operator: Operator) -> Any:
    if isinstance(operator, MatrixOperator) or not isinstance(operator.source, NumpyVectorSpace):
        return operator
    if isinstance(operator, NumpyMatrixOperator):
        return operator.matrix
    if isinstance(operator, IdentityOperator):
        return sp.eye_array(operator.source.dim)
    if isinstance(operator, ZeroOperator):
        return sp.csr_array((operator.range.dim, operator.source.dim))
    return operator


def _probes(space: VectorSpace) -> VectorArray:
    with new_rng(0):
        return space.random(3, distribution="normal")


def is_symmetric(operator: Operator) -> bool:
    """Whether the operator equals its transpose; tested on random vectors where there are no entries."""
    if isinstance(operator, MatrixOperator):
        return operator.symmetric
    U = _probes(operator.source)
    image = operator.apply(U)
    return bool(np.all((image - operator.apply_adjoint(U)).norm() <= 1e-14 * image.norm()))


def entries(operator: Operator) -> Matrix:
    """The matrix of an operator; a dense one unless it holds a sparse one."""
    if isinstance(operator, NumpyMatrixOperator):
        return operator.matrix
    return operator.apply(operator.source.from_numpy(np.eye(operator.source.dim))).to_numpy()


def dense(operator: Operator) -> np.ndarray:
    """The matrix of an operator as an array."""
    return as_dense(entries(operator))
