"""The small scheme by a series of polynomials in its generator, which needs no solves.

That suits a system that oscillates and is not stiff: it takes about one product for each radian, where a jump takes
several solves. The polynomials are those of Faber for an ellipse around the spectrum (Moret and Novati), which are
Chebyshev's for the segment between its foci.
"""

import math
from collections.abc import Sequence

import numpy as np

from lowrank_lyap.linalg import EPS, TINY
from lowrank_lyap.small._powers import scalar_flow
from lowrank_lyap.small._system import LinearScheme

_WIDTH, _HEIGHT = 2.0, 1.16  # the half axes of an ellipse that holds the rectangle with the half sides 1
_REACH = 2.5  # the real half axis times the time of one series; its terms cancel by the exponential of that
_MOST_RADIANS = 400  # of one series, which bounds the errors that its recurrence collects
_TAIL_TERMS = 25  # about so many terms follow the last radian
_LAST_TERM = 4 * EPS  # beside the largest value on the ellipse; smaller coefficients are rounding errors
_MOST_ROUNDINGS = 1e4  # terms that cancel by more show that the ellipse does not suit the system


class Series:
    """The plan for reaching the time `end`: a number of `pieces`, which take about so many `terms` in all."""

    def __init__(self, small: LinearScheme, end: float) -> None:
        self.small, self.end, tau = small, end, small.tau
        rates = small.eigenvalues / (1 - tau * small.eigenvalues)
        real = 2 * np.abs(rates.real).max() + tau * np.abs(rates).max() ** 2 + small.noise_rate
        self._width = _WIDTH * max(real, 1 / end / _MOST_RADIANS)
        self._height = max(self._width, _HEIGHT * (2 * np.abs(rates.imag).max() + small.noise_rate))
        self.pieces = float(np.ceil(end * max(self._width / _REACH, self._height / _MOST_RADIANS)))
        self.terms = end * self._height + _TAIL_TERMS * self.pieces

    def run(self, Y: np.ndarray, F: np.ndarray, times: Sequence[float]) -> tuple[list[np.ndarray], float] | None:
        """The iterates from `Y` with the source `F` at these `times`, and the number of rounding errors in them.

        None if the terms cancel too much.
        """
        small, tau = self.small, self.small.tau
        edges = np.linspace(0, self.end, int(self.pieces) + 1)
        edges = np.unique(np.round(edges / tau)) * tau if tau else edges
        owners = np.clip(np.searchsorted(edges, times) - 1, 0, len(edges) - 2)
        states, roundings = [Y] * len(times), 0.0
        for piece, start in enumerate(edges[:-1]):
            owned = np.flatnonzero(owners == piece).tolist()
            durations = [*(times[k] - start for k in owned), edges[piece + 1] - start]
            changes, reach = self._changes(small.solve_mass(small.generator(Y) + F), durations)
            for k, change in zip(owned, changes, strict=False):
                states[k] = Y + change
            Y = Y + changes[-1]
            roundings += (lost := reach / max(np.abs(Y).max(), TINY))
            if not lost < _MOST_ROUNDINGS * (1 + self._height * durations[-1]):
                return None
        return states, roundings

    def _changes(self, slope: np.ndarray, durations: list[float]) -> tuple[np.ndarray, float]:
        """What an iterate with this `slope` gains within the `durations`, and the size of the terms in that."""
        small, radius = self.small, (self._width + self._height) / 2
        flatness = (self._width - self._height) / 2 / radius
        nodes = 4 * math.ceil(self._height * durations[-1] + _TAIL_TERMS)
        circle = np.exp(2j * np.pi * np.arange(nodes) / nodes)
        ellipse = radius * (circle + flatness / circle)
        values = np.array([scalar_flow(ellipse, small.tau, time, forced=True) for time in durations])
        sizes = np.abs(values).max(axis=1, keepdims=True)
        coefficients = np.fft.fft(values).real[:, : nodes // 2] / nodes
        visible = np.abs(coefficients) > _LAST_TERM * (1 + self._height * durations[-1]) * sizes
        count = np.flatnonzero(visible.any(axis=0)).max(initial=0) + 1
        totals, before, term, largest = np.zeros((len(durations), *slope.shape)), 0 * slope, slope, 0.0
        for k in range(count):
            for total, coefficient in zip(totals, coefficients[:, k], strict=True):
                total += coefficient * term
            largest = max(largest, np.abs(term).max())
            following = small.solve_mass(small.generator(term)) / radius - flatness * (2 if k == 1 else 1) * before
            before, term = term, following
        return totals, float(largest * sizes.max() * (1 + self._height * durations[-1]))
