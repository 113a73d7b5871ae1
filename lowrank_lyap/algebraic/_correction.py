"""The error of an algebraic solution, from one step of Newton's method, or of iterative refinement.

The residual can be far larger than the error, as for a stiff structure, and far smaller, as beside a slow mode. The
solution of the linearized equation with the residual as its source is the error, to first order. A large equation is
projected for this: on the columns of the solution, and on what slow solves make of its residual.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.algebraic._defect import View
from lowrank_lyap.algebraic._equation import AlgebraicEquation, Balanced, Vectors
from lowrank_lyap.algebraic._galerkin import weighted_factors
from lowrank_lyap.algebraic._residual import Factors
from lowrank_lyap.linalg import EPS, inner, join, rows_times, symmetrized, take, truncate
from lowrank_lyap.model import Dynamics
from lowrank_lyap.pencil import Basis, Pencil, RitzBasis, WholeSpace
from lowrank_lyap.projection import stationary_poles
from lowrank_lyap.small import SmallSystem, solve_small_stationary
from lowrank_lyap.support import threaded_blas

_ACCURACY = 1e-4  # of a correction with noise, and of iterative solves for its basis; it is small itself
_LEADING = 8  # columns that a quick look takes. They hold the modes that last longest, and rounding harms those most
_QUICK_SAMPLES, _SAMPLES = 3, 16  # of the residual, for a quick look and for a thorough one
_SOLVES = 2  # with each sample; a mode that is slow enough to hide an error stands out after so many


@dataclass(frozen=True)
class Correction:
    """What the factors `Zs` of a `balanced` equation lack: `D`, in the coordinates of the `smalls`."""

    balanced: Balanced
    Zs: Vectors
    smalls: Sequence[SmallSystem]
    D: np.ndarray

    @property
    def ritz_bases(self) -> list[RitzBasis]:
        """The Ritz bases of the `smalls`."""
        return [small.ritz for small in self.smalls]

    @cached_property
    def coordinates(self) -> list[np.ndarray]:
        """The coordinates of the factors in those Ritz bases."""
        return [
            ritz.restrict(ritz.pencil.E.apply(Z))
            if ritz.size >= len(Z)
            else ritz.left @ inner([Z], join(ritz.test), ritz.pencil.T.E).T
            for ritz, Z in zip(self.ritz_bases, self.Zs, strict=True)
        ]

    @cached_property
    def size(self) -> float:
        """The norm of the solution in balanced units; for a structure, in its energy."""
        return _norm([C.T @ C for C in self.coordinates])

    @property
    def has_two_norms(self) -> bool:
        """Whether the user's units measure an error differently. An energy does not depend on them."""
        pairs = zip(self.balanced.scalings, self.ritz_bases, strict=True)
        return not all(scaled.keeps_norm or ritz.basis.energy for scaled, ritz in pairs)

    @cached_property
    def error(self) -> float:
        """The relative error of the factors, in balanced units and in the user's."""
        unstable = (
            not self.balanced.equation.is_linear and self.ritz_bases[0].basis.whole and self.smalls[0].drift_rate >= 0
        )
        if unstable or not np.isfinite(self.D).all():
            return math.inf
        error = float(np.linalg.norm(self.D / self.size))
        return max(error, self._given_error()) if self.has_two_norms else error

    def _given_error(self) -> float:
        def grams(blocks: Vectors) -> list[np.ndarray]:
            pairs = zip(self.balanced.in_given_units(blocks), self.balanced.scalings, strict=True)
            return [inner([U], U, scaled.given.pencil.product) for U, scaled in pairs]

        G = grams([ritz.expand(np.eye(ritz.size)) for ritz in self.ritz_bases])
        D = self.D / _norm(grams(self.Zs))
        return math.sqrt(abs(np.vdot(G[0] @ D, D @ G[-1])))

    def corrected(self) -> list[VectorArray]:
        """The factors of the solution plus its correction."""
        ritz_bases = self.ritz_bases
        with threaded_blas(ritz_bases[0].size):
            if len(ritz_bases) == 1 and ritz_bases[0].basis.whole and not ritz_bases[0].basis.energy:
                Z, right = self.Zs[0].to_numpy(), ritz_bases[0].right
                return [self.Zs[0].space.from_numpy(_graded_factor(Z @ Z.T + right @ self.D @ right.T))]
            Y = self.coordinates[0] @ self.coordinates[-1].T + self.D
            factors, weights = weighted_factors([np.ones(ritz.size) for ritz in ritz_bases], Y)
        rank = np.count_nonzero(weights > EPS * weights.max(initial=0.0))
        return [ritz.expand(C[:, :rank]) for ritz, C in zip(ritz_bases, factors, strict=True)]


def _graded_factor(X: np.ndarray) -> np.ndarray:
    """A factor in which each row is accurate relative to its own size, whatever the units."""
    sizes = np.sqrt(np.maximum(np.abs(X.diagonal()), EPS**2 * X.diagonal().max()))[:, None]
    Z = sizes * truncate(X / sizes / sizes.T, EPS)[0]
    return Z @ np.linalg.svd(Z, full_matrices=False).Vh.T


def _norm(grams: Sequence[np.ndarray]) -> float:
    """The spectral norm of ``U V'``, from the Gram matrices of its one or two factors."""
    if len(grams) == 1:
        return float(np.linalg.eigvalsh(grams[0])[-1])
    return math.sqrt(np.abs(np.linalg.eigvals(grams[0] @ grams[1])).max())


def correction(balanced: Balanced, result: Factors, *, thorough: bool) -> Correction:
    """The correction of a `result`. Unless `thorough`, it is cheap, and shows only an error far above the residual."""
    equation = balanced.equation
    Zs, systems = result.factors, equation.linearized(result.factors)
    known = result.ritz_bases if equation.is_linear else ()
    if result.method == "dense":
        with threaded_blas(Zs[0].dim):
            ritz_bases = known or [
                WholeSpace(system.pencil, feedback_rate=equation.feedback_rate).ritz() for system in systems
            ]
    else:
        ritz_bases = _bases_around(equation, systems, Zs, thorough, known if thorough else ())
    views, lefts = [], []
    for scaled, ritz, Z in zip(balanced.scalings, ritz_bases, Zs, strict=True):
        if ritz.basis.whole:
            views.append(View(scaled.states(Z), None, precise=True))
            lefts.append(ritz.left * (scaled.units.left if scaled.units else 1.0))
        else:
            tests = ritz.expand_test(np.eye(ritz.size))
            views.append(
                View(scaled.states(Z), rows_times(tests, scaled.units.left) if scaled.units else tests, thorough)
            )
            lefts.append(np.eye(ritz.size))
    with threaded_blas(ritz_bases[0].size), np.errstate(all="ignore"):
        F = lefts[0] @ balanced.given.defect(views) @ lefts[-1].T
        smalls = [SmallSystem(ritz, system.noise) for ritz, system in zip(ritz_bases, systems, strict=True)]
        D = (
            solve_small_stationary(smalls[0], smalls[-1], F if len(Zs) > 1 else symmetrized(F), _ACCURACY)
            if F.any()
            else F
        )
    return Correction(balanced, Zs, smalls, D)


def _bases_around(
    equation: AlgebraicEquation, systems: Sequence[Dynamics], Zs: Vectors, thorough: bool, known: Sequence[RitzBasis]
) -> list[RitzBasis]:
    """Bases that hold the factors, as any `known` ones do already, and what slow solves make of their residual."""
    shifts = [_slow_shift(side.system.pencil) for side in equation.sides]
    bases = [ritz.basis for ritz in known] or [
        Basis(system.pencil, max(shift, 0.0), equation.feedback_rate)
        for system, shift in zip(systems, shifts, strict=True)
    ]
    seen = equation.residual_of(Zs)
    for basis, Z, side in zip(bases, Zs, (seen.left, seen.right), strict=False):
        if not known:
            # One pass over all columns loses the faintest directions.
            for U in (take(Z, slice(_LEADING)), *([Z, Z] if thorough else [])):
                basis.extend(U)
        if thorough:
            side.add(take(basis.test[0], slice(_LEADING)))
    samples = seen.samples(len(Zs[0]), _SAMPLES if thorough else _QUICK_SAMPLES)
    for basis, shift, U in zip(bases, shifts, samples, strict=True):
        for _ in range(_SOLVES):
            U = basis.pencil.E.apply(basis.extend(basis.pencil.solve(shift, U, _ACCURACY)))
    return [basis.ritz() for basis in bases]


def _slow_shift(pencil: Pencil) -> float:
    """One near the slowest mode. The shifts of a symmetric pencil reach down to that, which saves a factorization."""
    shifts = [shift.real for shift in pencil.factored if pencil.symmetric and not shift.imag]
    return min(shifts) if shifts and min(shifts) < math.inf else stationary_poles(pencil)[0]
