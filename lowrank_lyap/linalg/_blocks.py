"""Products with a tall matrix that is stored as a list of blocks of columns.

A growing basis is such a list, so it is never copied. Any `VectorArray` works. NumPy's take a short cut
that keeps the C order, in which sparse products are several times faster, and uses every core.
"""

from collections.abc import Sequence

import numpy as np
from pymor.operators.interface import Operator
from pymor.tools.random import new_rng
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from lowrank_lyap.linalg._operators import MatrixOperator
from lowrank_lyap.linalg._threads import over_rows

Blocks = Sequence[VectorArray]


def combine(blocks: Blocks, C: np.ndarray, plus: VectorArray | None = None) -> VectorArray:
    """``[blocks] C + plus``."""
    space = blocks[0].space
    parts = np.split(C, np.cumsum([len(block) for block in blocks])[:-1])
    terms = [(block, part) for block, part in zip(blocks, parts, strict=True) if part.size]
    if not isinstance(space, NumpyVectorSpace):
        total = space.zeros(C.shape[1]) if plus is None else plus.copy()
        for block, part in terms:
            total += block.lincomb(part)
        return total
    arrays = [(block.to_numpy(), np.ascontiguousarray(part)) for block, part in terms]
    result = np.zeros((space.dim, C.shape[1]))

    def fill(rows: slice) -> None:
        if plus is not None:
            result[rows] = plus.to_numpy()[rows]
        for array, part in arrays:
            result[rows] += array[rows] @ part

    over_rows(space.dim, fill)
    return space.make_array(result)


def inner(blocks: Blocks, U: VectorArray, operator: Operator | None = None) -> np.ndarray:
    """``[blocks]' operator U``."""
    blocks = [block for block in blocks if len(block)]
    if not blocks or not len(U):
        return np.zeros((sum(map(len, blocks)), len(U)))
    if operator is not None and not isinstance(operator, MatrixOperator):
        U, operator = operator.apply(U), None
    if not isinstance(U.space, NumpyVectorSpace):
        return np.vstack([block.inner(U) for block in blocks])
    arrays = [block.to_numpy() for block in blocks]
    right = U.to_numpy() if operator is None else np.ascontiguousarray(U.to_numpy())

    def partial(rows: slice) -> np.ndarray:
        image = right[rows] if operator is None else operator.rows(rows) @ right
        return np.vstack([array[rows].T @ image for array in arrays])

    return np.sum(over_rows(U.dim, partial), axis=0)


def join(blocks: Blocks) -> VectorArray:
    """The blocks side by side."""
    space = blocks[0].space
    if isinstance(space, NumpyVectorSpace):
        whole = np.empty((space.dim, sum(map(len, blocks))))
        return space.make_array(np.concatenate([block.to_numpy() for block in blocks], axis=1, out=whole))
    joined = space.empty(reserve=sum(map(len, blocks)))
    for block in blocks:
        joined.append(block)
    return joined


def norms(U: VectorArray) -> np.ndarray:
    """The Euclidean norm of each column."""
    if isinstance(U.space, NumpyVectorSpace):
        return np.sqrt(np.einsum("ij,ij->j", U.to_numpy(), U.to_numpy()))
    return U.norm()


def random_vectors(space: VectorSpace, count: int, rng: np.random.Generator) -> VectorArray:
    """Standard normal vectors, drawn without touching pyMOR's global generator."""
    if isinstance(space, NumpyVectorSpace):
        return space.make_array(rng.standard_normal((space.dim, count)))
    with new_rng(int(rng.integers(2**63))):
        return space.random(count, distribution="normal")
