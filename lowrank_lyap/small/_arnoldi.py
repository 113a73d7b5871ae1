"""Arnoldi's method on symmetric matrices."""

from collections.abc import Callable

import numpy as np

from lowrank_lyap.linalg import sorted_schur, symmetrized

_RESERVE = 8  # matrices for which room is made at once, at least; more save copying, and may stay unused
_RESERVE_SHARE = 2  # a large basis gets room for one more part in so many
_BREAKDOWN = 1e-14  # a remainder this small beside the image is the rounding error of the orthogonalization


def orthogonalize(
    image: np.ndarray, vectors: np.ndarray, weight: Callable[[np.ndarray], np.ndarray] = lambda Y: Y
) -> tuple[np.ndarray, np.ndarray]:
    """What is new in the matrix `image`, and its coordinates in the orthonormal rows of `vectors`."""
    coordinates = np.zeros(len(vectors))
    for _ in range(2):  # Gram-Schmidt twice is enough
        overlap = vectors @ weight(image).ravel()
        image, coordinates = image - (overlap @ vectors).reshape(image.shape), coordinates + overlap
    return image, coordinates


class Arnoldi:
    """An orthonormal Krylov basis in the inner product ``<X, weight(Y)>``, and the projected map `H`."""

    def __init__(self, start: np.ndarray, weight: Callable[[np.ndarray], np.ndarray] = lambda Y: Y) -> None:
        self._weight, self._shape = weight, start.shape
        largest = np.abs(start).max()
        unit = start / largest
        length = np.sqrt(np.vdot(unit, weight(unit)))
        self.scale = float(largest * length)
        self._vectors = np.empty((_RESERVE, start.size))
        self._vectors[0] = (unit / length).ravel()
        self.H = np.zeros((0, 0))
        self.remainder = 0.0

    @property
    def newest(self) -> np.ndarray:
        """The matrix whose image `advance` takes next."""
        return self._vectors[len(self.H)].reshape(self._shape)

    def advance(self, image: np.ndarray) -> bool:
        """Take in the image of the `newest` matrix. False if the space has become invariant."""
        k = len(self.H) + 1
        self.H = np.pad(self.H, (0, 1))
        if k > 1:
            self.H[-1, -2] = self.remainder
        image, self.H[:, -1] = orthogonalize(image, self._vectors[:k], self._weight)
        image = symmetrized(image)  # else the antisymmetric rounding errors grow
        self.remainder = float(np.sqrt(np.vdot(image, self._weight(image))))
        if self.remainder <= _BREAKDOWN * np.abs(self.H[:, -1]).max():
            return False
        if k == len(self._vectors):
            self._vectors = np.concatenate([self._vectors, np.empty((max(_RESERVE, k // _RESERVE_SHARE), image.size))])
        self._vectors[k] = image.ravel() / self.remainder
        return True

    def restart(self, count: int) -> np.ndarray:
        """Keep the Ritz vectors of about the `count` rightmost values, and return their coordinates (Stewart).

        `H` is then no Hessenberg matrix any more, which `polynomials` needs. May raise `LinAlgError`.
        """
        size, least = len(self.H), np.sort(np.linalg.eigvals(self.H).real)[-count - 1 :][:2].mean()
        _, Q, count = sorted_schur(self.H, lambda values: values.real > least)
        if not 0 < count < size:
            raise np.linalg.LinAlgError("The Ritz values cannot be told apart.")
        # In these coordinates only the last of them has an image outside the basis, as before.
        Q = Q[:, :count] @ np.linalg.qr(Q[-1:, :count].T, mode="complete").Q[:, ::-1]
        Q[:, -1] *= np.copysign(1.0, Q[-1, -1])
        self._vectors[:count] = Q.T @ self._vectors[:size]
        self._vectors[count] = self._vectors[size]
        self.H, self.remainder = Q.T @ self.H @ Q, self.remainder * Q[-1, -1]
        return Q

    def combine(self, coefficients: np.ndarray) -> np.ndarray:
        """The matrix with these coordinates."""
        return (coefficients @ self._vectors[: len(coefficients)]).reshape(self._shape)

    def polynomials(self, z: np.ndarray) -> np.ndarray:
        """The values at `z` of the polynomials in the map that give each basis matrix, and the next, from the first."""
        values = np.ones((len(self.H) + 1, len(z)), complex)
        for j, below in enumerate([*self.H.diagonal(-1), self.remainder]):
            values[j + 1] = (z * values[j] - self.H[: j + 1, j] @ values[: j + 1]) / below
        return values
