"""A forcing as a few load vectors times a signal, ``f(t) = loads u(t)``, from the values of a function."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg import combine, inner, join, norms, orthonormalize, rows_times, scaled
from lowrank_lyap.model import Factored
from lowrank_lyap.small import Panel, Signal
from lowrank_lyap.support import on_root, require_memory

_BLOCK = 32  # values of the function that are held at once
_OUTSIDE = 1e-14  # the share of a value that may lie outside the loads: little more than its rounding errors
_DOMINANT = 16  # directions that stand for all loads; the residual finds the others

# Without steps, the signal is fitted by polynomials.
_GRID = 1024  # evenly spaced times at which it is looked at in any case, so that no wider pulse is missed
_TERMS = 9  # of a polynomial; more take fewer panels, and make each jump harder
_FIT_SHARE, _FINEST_FIT = 1e-4, 1e-12  # of tol, since the response to a quick signal is smaller than to its misfit
_BRIEF_SHARE = 1e-3  # of that accuracy: what a misfit may add to the integral of the whole signal in any case
_MISFIT_MARGIN = 2.0  # between the points of the fit, it can be larger than at them
_EDGE = 1e-14  # of T: how far inside a panel its outermost points lie, so that the signal may jump at its ends
_CLOSE = 0.05  # the share of its length to which the end of a panel is sought, and over which its polynomial holds on
_ABRUPT = 30.0  # a misfit that grows by more within that share comes from a jump or a kink
_SHORTER = 0.15  # the share that is taken off the length of the last panel, if the next cannot have it all
_MOST_PANELS = 30_000  # each costs milliseconds in every round
_TRIED_SHARE = 0.02  # of those, after which a pace that would take too many is given up


@dataclass(frozen=True)
class Forcing:
    """The `loads`, and the `signal` that combines them."""

    loads: VectorArray
    signal: Signal

    @classmethod
    def constant(cls, f: VectorArray, T: float) -> "Forcing":
        """The forcing of one constant vector, or of none."""
        return cls(f, [Panel(0.0, T, np.eye(len(f)), np.zeros(len(f)))])

    def mapped(self, change: Callable[[VectorArray], VectorArray]) -> "Forcing":
        """The forcing after a linear `change` of the equations."""
        return dataclasses.replace(self, loads=change(self.loads)) if len(self.loads) else self

    def at_step(self, n: int) -> VectorArray | None:
        """``f(t_n)``, for a forcing that was made for steps. None stands for 0."""
        if not len(self.loads):
            return None
        return combine([self.loads], self.signal[:, n - 1 : n]) if isinstance(self.signal, np.ndarray) else self.loads

    @property
    def gram(self) -> Factored | None:
        """About the mean of ``f f'`` over time, in its dominant directions."""
        if not len(self.loads):
            return None
        u = self.signal if isinstance(self.signal, np.ndarray) else np.hstack([p.coefficients for p in self.signal])
        U, sizes, _ = np.linalg.svd(u / math.sqrt(u.shape[1]), full_matrices=False)
        return Factored(combine([self.loads], (U * sizes)[:, :_DOMINANT]))


def tabulate(f: Callable[[float], VectorArray], space: VectorSpace, T: float, steps: int | None, tol: float) -> Forcing:
    """The forcing with the values of `f`: at the steps up to rounding, and without steps well within `tol`."""
    times = np.arange(1, steps + 1) * (T / steps) if steps else (np.arange(_GRID) + 0.5) * (T / _GRID)
    span = _Span(f, space, times)
    values = span.coordinates(times)
    signal = values if steps else _Fit(span, T, times, values, max(_FIT_SHARE * tol, _FINEST_FIT)).panels()
    return Forcing(span.loads, signal) if len(span) else Forcing.constant(space.empty(), T)


class _Span:
    """An orthonormal basis of the values of `f`. Each entry counts relative to its largest value at these `times`."""

    def __init__(self, f: Callable[[float], VectorArray], space: VectorSpace, times: np.ndarray) -> None:
        self._f, self._space, self._sizes, self._basis = f, space, None, space.empty()
        if isinstance(space, NumpyVectorSpace):
            sizes = np.zeros(space.dim)
            for time in times.tolist():
                np.maximum(sizes, np.abs(f(time).to_numpy()[:, 0]), out=sizes)
            self._sizes = np.where(sizes > np.finfo(float).tiny, sizes, sizes.max() or 1.0)

    def __len__(self) -> int:
        return len(self._basis)

    @property
    def loads(self) -> VectorArray:
        """The basis in the units of `f`."""
        return self._basis if self._sizes is None else rows_times(self._basis, self._sizes)

    def coordinates(self, times: np.ndarray) -> np.ndarray:
        """The coordinates of the values at these `times`, as columns. The basis grows to hold them."""
        parts = [self._take_in(times[start : start + _BLOCK]) for start in range(0, len(times), _BLOCK)]
        return np.hstack([self.padded(part) for part in parts])

    def padded(self, coordinates: np.ndarray) -> np.ndarray:
        """Earlier `coordinates`, with zeros for the vectors that have come since."""
        return np.vstack([coordinates, np.zeros((len(self) - len(coordinates), coordinates.shape[1]))])

    def _take_in(self, times: np.ndarray) -> np.ndarray:
        X = join([self._f(time) for time in times.tolist()])
        X = X if self._sizes is None else rows_times(X, 1 / self._sizes)
        lengths = X.sup_norm() if self._sizes is None else np.abs(X.to_numpy()).max(axis=0)
        X = scaled(X, 1 / np.where(lengths > np.finfo(float).tiny, lengths, math.inf))
        allowed, C = _OUTSIDE * norms(X), np.zeros((0, len(X)))
        while True:
            for _ in range(2):  # the second projection repairs the first
                change = inner([self._basis], X)
                C, X = self.padded(C) + change, combine([self._basis], -change, plus=X)
            if not (outside := norms(X) > allowed).any():
                return C * lengths
            # The longest remainder alone, so that no direction comes from rounding errors.
            new = orthonormalize(X[[int(np.argmax(outside * norms(X)))]].copy(), None, [self._basis])
            needed = 24.0 * getattr(self._space, "local_size", self._space.dim) * len(self)
            what, remedy = f"A forcing of rank {len(self):,}", "Give it fewer directions, or use a coarser mesh."
            on_root(self._space, lambda: require_memory(needed, what, remedy))  # noqa: B023
            if not len(new):
                return C * lengths
            self._basis = join([self._basis, new])


class _Fit:
    """Panels on which polynomials match a signal to this relative `accuracy`. Its `values` at `times` are known."""

    def __init__(self, span: _Span, T: float, times: np.ndarray, values: np.ndarray, accuracy: float) -> None:
        self.span, self.T, self.times, self.values, self.accuracy = span, T, times, values, accuracy
        self._brief = _BRIEF_SHARE * accuracy * T * np.linalg.norm(values, axis=0).mean()

    def panels(self) -> list[Panel]:
        """The panels of the signal, each as long as it can be."""
        panels = [self._longest(0.0)]
        while panels[-1].end < self.T:
            if len(panels) > _MOST_PANELS * max(_TRIED_SHARE, panels[-1].end / self.T):
                raise InputError(
                    "With steps=None, forcing(t) must be smooth between its jumps, and have at most a few thousand "
                    f"periods. But {len(panels):,} polynomials reach only t = {panels[-1].end:.3g}. Give a number of "
                    "steps, or raise tol."
                )
            panels.append(self._like(panels[-1]) or self._longest(panels[-1].end))
        pad = self.span.padded
        return [Panel(start, end, pad(U), pad(misfit[:, None])[:, 0]) for start, end, U, misfit in panels]

    def _like(self, last: Panel) -> Panel | None:
        """The next panel with the length of the `last`, if that suits about as well. It spares the search."""
        end = 2 * last.end - last.start
        if end >= self.T or last.coefficients.shape[1] < _TERMS - 1:
            return None
        panel, missed = self._fit(last.end, end)
        if missed > 1:
            panel, missed = self._fit(last.end, end - _SHORTER * (end - last.end))
        return panel if missed <= 1 and panel.coefficients.shape[1] >= _TERMS - 1 else None

    def _longest(self, start: float) -> Panel:
        best, excess = self._fit(start, self.T)
        low, high, found = start, self.T, excess <= 1
        while excess > 1 and not (found and high - low < _CLOSE * (low - start)) and high - low > 4 * _EDGE * self.T:
            panel, missed = self._fit(start, (low + high) / 2)
            if missed <= 1:
                best, low, found = panel, panel.end, True
            else:
                best, high, excess = best if found else panel, panel.end, missed
        if found and excess > _ABRUPT:
            panel, missed = self._fit(start, self._break(best, high))
            best = panel if missed <= 1 else best
        return best

    def _break(self, panel: Panel, high: float) -> float:
        """The time up to `high` at which the signal leaves the polynomial of this `panel`."""
        low, allowed = panel.end, self.accuracy * np.linalg.norm(panel.coefficients, axis=0).max(initial=0.0) / 4
        while high - low > _EDGE * self.T / 2:
            middle = np.array([(low + high) / 2])
            error = self.span.coordinates(middle) - self.span.padded(panel.coefficients @ panel.powers(middle))
            low, high = (middle[0], high) if np.linalg.norm(error) <= allowed else (low, middle[0])
        return float(high)

    def _fit(self, start: float, end: float) -> tuple[Panel, float]:
        """The polynomial of least degree that is accurate enough, and its misfit as a share of what is allowed."""
        inside = (start < self.times) & (self.times < end)
        times, values = self.times[inside], self.values[:, inside]
        if len(times) > 2 * _TERMS and (attempt := self._polynomial(start, end, times, values, _TERMS))[1] > 1:
            return attempt  # the known values refute it at no cost
        radius = (end - start) / 2 - _EDGE * self.T
        nodes = (start + end) / 2 + radius * np.cos(np.linspace(0, math.pi, 2 * _TERMS - 1))
        values = np.hstack([self.span.coordinates(nodes), self.span.padded(values)])
        best = self._polynomial(start, end, times := np.append(nodes, times), values, _TERMS)
        for terms in reversed(range(_TERMS if best[1] <= 1 else 0)):
            if (attempt := self._polynomial(start, end, times, values, terms))[1] > 1:
                break
            best = attempt
        return best

    def _polynomial(
        self, start: float, end: float, times: np.ndarray, values: np.ndarray, terms: int
    ) -> tuple[Panel, float]:
        powers = Panel(start, end, np.zeros((0, terms)), np.zeros(0)).powers(times)
        coefficients = np.linalg.lstsq(powers.T, values.T)[0].T
        misfit = _MISFIT_MARGIN * np.abs(values - coefficients @ powers).max(axis=1)
        allowed = max(self.accuracy * np.linalg.norm(values, axis=0).max(), self._brief / (end - start))
        return Panel(start, end, coefficients, misfit), float(np.linalg.norm(misfit) / (allowed or 1.0))
