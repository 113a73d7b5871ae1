"""Shifts for ADI. A factorization costs as much as dozens of solves, so we take few and reuse them."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg as la
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.linalg._blocks import inner, join
from lowrank_lyap.linalg._compress import orthonormalize
from lowrank_lyap.linalg._pencil import Pencil

_FACTORIZATION = 20  # its cost, in columns solved and compressed


def cyclic_shifts(pencil: Pencil, columns: int, tol: float) -> Iterator[float]:
    """For a real spectrum: the cheapest ladder that spans it, over and over."""
    low, high = pencil.slowest(pencil.margin), pencil.fastest
    pencil.forget(pencil.margin)
    grid = np.geomspace(low, max(high, 1.1 * low), 400)

    def ladder(count: int) -> np.ndarray:
        # The ends of the spectrum have a neighbour on one side only, so the ladder leans towards them.
        return low * (grid[-1] / low) ** ((np.arange(count) + 0.35) / (count - 0.3))

    def cost(shifts: np.ndarray) -> float:
        damping = np.abs((grid[:, None] - shifts) / (grid[:, None] + shifts)).prod(axis=1).max()
        return len(shifts) * (_FACTORIZATION + columns * math.log(tol) / min(-1e-9, 2 * math.log(damping)))

    return itertools.cycle(min(map(ladder, range(1, 11)), key=cost)[::-1].tolist())


def ritz_shifts(pencil: Pencil, W: VectorArray, recent: list[VectorArray], known: list[complex]) -> list[complex]:
    """The next few shifts, chosen to damp the residual factor `W` on the span of the `recent` columns.

    This follows the projection and residual-minimizing shifts of Benner, Kuerschner and Saak. A shift that
    is factored already wins unless a new one does far better. A complex shift stands for a pair.
    """
    V = orthonormalize(join(recent), None)
    tests = V if pencil.coercive else pencil.E.apply(V)
    E = inner([tests], V, pencil.E)
    values, vectors = la.eig(np.linalg.solve(E, inner([tests], V, pencil.A)))
    shares = np.linalg.lstsq(vectors, np.linalg.solve(E, inner([tests], W)), rcond=1e-8)[0]
    sizes = np.sum(np.abs(shares) ** 2, axis=1)
    rates = np.maximum(np.abs(values.real), 1e-8 * np.abs(values)) + 1j * values.imag
    new = np.where(pencil.has_entries & (np.abs(rates.imag) > 0.3 * rates.real), rates.real + 1j * np.abs(rates.imag), np.abs(rates))
    candidates = np.concatenate([[shift for shift in known if pencil.is_factored(shift)], new])
    paired = candidates.imag != 0
    damping = np.abs((rates[:, None] - candidates) / (rates[:, None] + candidates.conj())) ** 2
    damping *= np.where(paired, np.abs((rates[:, None] - candidates.conj()) / (rates[:, None] + candidates)) ** 2, 1)
    price = (1.0 + paired) * np.where(np.arange(len(candidates)) < len(candidates) - len(new), 1, 1 + 8 / (2 + len(W)))
    shifts = []
    for _ in range(3):
        best = int(np.argmin(np.log(np.maximum(sizes @ damping / (sizes.sum() or 1.0), 1e-4)) / price))
        sizes, price[best] = sizes * damping[:, best], 1.0 + paired[best]
        shifts.append(complex(candidates[best]) if paired[best] else float(candidates[best].real))
    return shifts
