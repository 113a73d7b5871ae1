"""Preconditioned Krylov methods for ``M X = B``. Each column has its own coefficients, and all share the products.

After each product a method yields about the relative error of each column, and has updated ``X`` in place.
"""

from collections.abc import Callable, Iterator

import numpy as np

from lowrank_lyap.support import over_rows, sum_over_rows

Map = Callable[[np.ndarray], np.ndarray]
Method = Callable[[Map, Map, np.ndarray, np.ndarray], Iterator[np.ndarray]]


class NotDefiniteError(ArithmeticError):
    """Conjugate gradients have met a direction in which the matrix is not positive."""


def _dots(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    return sum_over_rows(len(X), X.shape[1], lambda rows: np.einsum("ij,ij->j", X[rows].conj(), Y[rows]))


def column_norms(X: np.ndarray) -> np.ndarray:
    """The Euclidean norm of each column."""
    return np.sqrt(_dots(X, X).real)


def _add(Y: np.ndarray, factors: np.ndarray, X: np.ndarray, into: np.ndarray | None = None) -> None:
    """Write ``Y + factors X`` into `Y`, or `into` another array."""
    result = Y if into is None else into
    over_rows(len(X), X.shape[1], lambda rows: np.add(Y[rows], factors * X[rows], out=result[rows]))


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """``a / b``; 0 for a column that has been solved exactly."""
    return np.divide(a, b, out=np.zeros_like(a), where=b != 0)


def conjugate_gradients(M: Map, precondition: Map, X: np.ndarray, R: np.ndarray) -> Iterator[np.ndarray]:
    """The method of Hestenes and Stiefel, from the residual `R`, which it overwrites. Errors count in the energy."""
    direction = precondition(R)
    first = squares = _dots(R, direction)
    while True:
        image = M(direction)
        curvatures = _dots(direction, image)
        if np.any((squares < 0) | ((curvatures <= 0) & (squares > 0))):
            raise NotDefiniteError
        steps = _ratio(squares, curvatures)
        _add(X, steps, direction)
        _add(R, -steps, image)
        image = precondition(R)
        before, squares = squares, _dots(R, image)
        yield np.sqrt(np.abs(_ratio(squares, first)))
        _add(image, _ratio(squares, before), direction, into=direction)


def bicgstab(M: Map, precondition: Map, X: np.ndarray, R: np.ndarray) -> Iterator[np.ndarray]:
    """The method of van der Vorst. It is preconditioned from the left, so that its residual is about the error."""
    R = precondition(R)
    shadow, direction, first, overlaps = R.copy(), R.copy(), column_norms(R), _dots(R, R)
    while True:
        image = precondition(M(direction))
        steps = _ratio(overlaps, _dots(shadow, image))
        _add(X, steps, direction)
        _add(R, -steps, image)
        yield _ratio(column_norms(R), first)
        slope = precondition(M(R))
        smoothing = _ratio(_dots(slope, R), _dots(slope, slope))
        _add(X, smoothing, R)
        _add(R, -smoothing, slope)
        yield _ratio(column_norms(R), first)
        before, overlaps = overlaps, _dots(shadow, R)
        _add(direction, -smoothing, image)
        _add(R, _ratio(overlaps * steps, before * smoothing), direction, into=direction)
