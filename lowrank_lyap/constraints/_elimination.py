"""What it means to eliminate constraints, and how such maps are put together."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pymor.operators.constructions import ConcatenationOperator, IdentityOperator, LowRankOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg import combine, inner
from lowrank_lyap.pencil import Pencil, with_update

_ALGEBRAIC_LOOP = 1e12  # the condition from which a feedback on an input's direct effect leaves that input open


@dataclass(frozen=True)
class Elimination:
    """A `pencil` with an invertible ``E^``, and its `noise`, that stand for a pencil with a singular ``E``.

        (s E - A)^-1 = lift (s E^ - A^)^-1 restrict + direct + s rate.

    So a load ``f`` drives the small system through `restrict`, and the whole state is ``lift x + direct f + rate f'``.

    Attributes
    ----------
    rows, columns
        The given equations and unknowns that the small system keeps.
    found
        The structure, in words.
    damping
        The term of ``A^`` that damps the states that break a constraint, if the small system has any. No load reaches
        them, and `lift` drops them.
    """

    pencil: Pencil
    noise: tuple[Operator, ...]
    lift: Operator
    restrict: Operator
    direct: Operator
    rate: Operator
    rows: np.ndarray
    columns: np.ndarray
    found: str = ""
    damping: Operator | None = None

    @cached_property
    def T(self) -> "Elimination":
        """The elimination of the transposed system."""
        maps = self.restrict.H, self.lift.H, self.direct.H, self.rate.H, self.columns, self.rows
        other = Elimination(
            self.pencil.T, tuple(N.H for N in self.noise), *maps, self.found, self.damping and self.damping.H
        )
        other.__dict__["T"] = self
        return other

    def between(self, left: tuple[Operator, Operator], right: tuple[Operator, Operator]) -> "Elimination":
        """The elimination for ``(left[0] + s left[1]) (s E - A)^-1 (right[0] + s right[1])``, if free of ``s^2``."""
        return self._after(*right).T._after(left[0].H, left[1].H).T

    def _after(self, constant: Operator, linear: Operator) -> "Elimination":
        """One side of `between`, by ``s (s E^ - A^)^-1 = E^^-1 + (s E^ - A^)^-1 A^ E^^-1``."""
        jump = product(_InverseMass(self.pencil), self.restrict, linear)
        return dataclasses.replace(
            self,
            restrict=total(product(self.restrict, constant), product(self.pencil.A, jump)),
            direct=total(product(self.direct, constant), product(self.lift, jump)),
            rate=total(product(self.rate, constant), product(self.direct, linear)),
        )

    def plus(self, direct: Operator, rate: Operator) -> "Elimination":
        """The elimination with ``direct + s rate`` added to the inverse."""
        return dataclasses.replace(self, direct=total(self.direct, direct), rate=total(self.rate, rate))

    def updated(self, U: VectorArray, V: VectorArray) -> "Elimination":
        """The elimination of ``A + U V'``, by Woodbury's formula."""
        ours, theirs = (
            [M.apply(X) for M in (side.restrict, side.direct, side.rate)] for side, X in ((self, U), (self.T, V))
        )
        loop = np.eye(len(U)) - inner([V], ours[1])
        has_rates = [X.sup_norm().any() for X in (ours[2], theirs[2])]
        if all(has_rates) or not np.linalg.cond(loop) < _ALGEBRAIC_LOOP:
            raise InputError(
                "The feedback changes the structure of the constraints: it observes what the input sets directly, or "
                "by its derivative. Let it act on the differential unknowns alone."
            )
        ours = [combine([X], np.linalg.inv(loop)) for X in ours]

        def term(i: int, j: int) -> Operator:
            if ours[i].sup_norm().any() and theirs[j].sup_norm().any():
                return LowRankOperator(ours[i], np.eye(len(U)), theirs[j])
            return ZeroOperator(ours[i].space, theirs[j].space)

        closed = regular(with_update(self.pencil, ours[0], theirs[0]), self.noise)
        closed = closed.between(
            (total(self.lift, term(1, 0)), term(2, 0)), (total(self.restrict, term(0, 1)), term(0, 2))
        )
        closed = closed.plus(total(self.direct, term(1, 1)), total(self.rate, term(2, 1), term(1, 2)))
        return dataclasses.replace(closed, rows=self.rows, columns=self.columns, found=self.found, damping=self.damping)


def regular(pencil: Pencil, noise: tuple[Operator, ...]) -> Elimination:
    """The trivial elimination of a pencil without constraints."""
    identity, zero = IdentityOperator(pencil.space), ZeroOperator(pencil.space, pencil.space)
    every = np.arange(pencil.space.dim)
    return Elimination(pencil, noise, identity, identity, zero, zero, every, every)


def product(*factors: Operator) -> Operator:
    """The product of some operators. It is a plain 0 if one is, so that no solve is spent on it."""
    if any(isinstance(factor, ZeroOperator) for factor in factors):
        return ZeroOperator(factors[0].range, factors[-1].source)
    return ConcatenationOperator(factors)


def total(*terms: Operator) -> Operator:
    """The sum of some operators, without those that are plain zeros."""
    first, *others = [term for term in terms if not isinstance(term, ZeroOperator)] or terms[:1]
    return sum(others, first)


class _InverseMass(Operator):
    linear = True

    def __init__(self, pencil: Pencil) -> None:
        self.pencil, self.source, self.range = pencil, pencil.space, pencil.space

    def apply(self, U: VectorArray, mu: Any = None) -> VectorArray:
        return self.pencil.solve(math.inf, U)

    def apply_adjoint(self, V: VectorArray, mu: Any = None) -> VectorArray:
        return self.pencil.T.solve(math.inf, V)
