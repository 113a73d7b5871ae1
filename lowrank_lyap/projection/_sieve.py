"""Showing that modes decay without finding them: if ADI makes a vector vanish, it had no share of a mode that lasts.

A random vector has a share of every mode. One from the inputs has a share of those that they reach, which can be few
where thousands ring. Shifts that are factored already come first, since such a step costs only one solve.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.linalg import combine, norms, probe_vectors
from lowrank_lyap.pencil import Pencil
from lowrank_lyap.projection._adi import DIVERGED, AdiFilter, has_adi_stalled
from lowrank_lyap.support import log

# Guards tol. A mode with this share of the inputs counts as reached, and a random vector misses one by this chance.
_FAINTEST = 1e-6
# These trade speed.
_WORTH_A_SWEEP = 10.0  # the factor by which the factored shifts must change the residual, to be taken once more
_RITZ_WORK = 20  # the cost of a set of Ritz values, in solves


class Sifted(NamedTuple):
    """Whether the vector has `vanished`. If it has grown, `suspects` are about the eigenvalues to blame."""

    vanished: bool
    suspects: Sequence[complex] = ()


def sift(
    pencil: Pencil, line: float, work: float, loads: VectorArray | None = None, shifts: Sequence[complex] = ()
) -> Sifted:
    """Whether all modes lie left of the `line`, or all that these `loads` reach, as far as so much `work` shows.

    For that, see `Pencil.work`. A caller who knows of modes next to the line passes the `shifts` that damp them.
    """
    if loads is None:
        W, aim = probe_vectors(pencil.space, 1), _FAINTEST**2 / pencil.space.dim
    else:
        sizes = norms(loads)
        if not sizes.any():
            return Sifted(vanished=True)
        # Random weights, so that the shares of a mode cancel only by that rare chance.
        weights = np.random.default_rng(0).uniform(1, 2, len(loads)) / np.where(sizes, sizes, 1.0)
        W, aim = combine([loads], weights[:, None]), _FAINTEST**2
    # The share of a mode in a random vector is known in the plain norm only.
    adi = _Sieve(pencil, W, aim, None if loads is None else pencil.energy(), line)
    levels, before = [1.0], pencil.work
    for shift in adi.shifts(shifts):
        adi.step(shift)
        levels.append(adi.level)
        spent = pencil.work - before + _RITZ_WORK * adi.projections
        if not aim < adi.level < DIVERGED or has_adi_stalled(levels) or (spent > work and not adi.is_growing):
            break
    log.info("ADI leaves %.0e of a vector after %d steps.", math.sqrt(adi.level), len(levels) - 1)
    return Sifted(adi.level <= aim, adi.suspects())


class _Sieve(AdiFilter):
    """A filter that counts its `projections`, and knows whether the last sweep of shifts `is_growing`."""

    projections, is_growing = 0, False
    accuracy = _FAINTEST  # the error of an iterative solve is one more vector to be damped

    def _factored(self) -> list[complex]:
        return [shift for shift in self.pencil.factored if self.line < shift.real < math.inf]

    def shifts(self, first: Sequence[complex]) -> Iterator[complex]:
        """The shift of each step: those that are factored, in sweeps for as long as they act, and then a few new."""
        yield from first
        while True:
            change = math.inf
            while not 1 / _WORTH_A_SWEEP < change < _WORTH_A_SWEEP:
                before = self.level
                yield from self._factored()
                change = self.level / before
                self.is_growing = change > _WORTH_A_SWEEP
            self.projections += 1
            yield from self.next_shifts(self._factored())
