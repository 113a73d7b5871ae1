"""Balanced truncation by the square root method. Its variants differ only in the Gramians and the bound."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from pymor.algorithms.to_matrix import to_matrix
from pymor.models.iosys import BilinearModel, LinearStochasticModel, LTIModel
from pymor.operators.constructions import VectorOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.algebraic._residual import Factors, Side, source_norm
from lowrank_lyap.algebraic._solve import as_side
from lowrank_lyap.algebraic._stable import require_stable
from lowrank_lyap.differential._solve import solve_differential
from lowrank_lyap.errors import ConvergenceError, InputError, UnstableSystemError
from lowrank_lyap.linalg._blocks import combine, inner, inner_each, norms
from lowrank_lyap.linalg._compress import EPS
from lowrank_lyap.linalg._inputs import as_count, as_positive, as_vectors
from lowrank_lyap.linalg._threads import serial_blas
from lowrank_lyap.model._system import System
from lowrank_lyap.reduction._gramians import gramian, in_continuous_time

Model: TypeAlias = LTIModel | LinearStochasticModel | BilinearModel


@dataclass(frozen=True)
class Reduction:
    r"""The result of `balanced_truncation`.

    Attributes
    ----------
    model
        The reduced model, of the class of the full one, with $E = I$.
    hankel_values : ndarray
        All that the Gramians resolve, largest first.
    error_bound : float or None
        A bound on the output error for a zero initial state, or None where none is implemented.
    error_norm : str or None
        ``"H-infinity"``: $\|y - y_r\|_{L^2} \le$ bound $\cdot \|u\|_{L^2}$.
        ``"H2"``: $\sup_t \mathbb{E} |y(t) - y_r(t)| \le$ bound $\cdot \|u\|_{L^2}$.
    V, W : VectorArray
        The bases: $x \approx V x_r$ and $x_r = W^\top E x$.
    """

    model: Model
    hankel_values: np.ndarray
    error_bound: float | None
    error_norm: str | None
    V: VectorArray
    W: VectorArray

    @property
    def order(self) -> int:
        """The number of states of the reduced model."""
        return len(self.V)

    def __repr__(self) -> str:
        bound = "no error bound" if self.error_bound is None else f"{self.error_norm} error <= {self.error_bound:.2e}"
        return f"Reduction({type(self.model).__name__}, order {self.V.dim:,} to {self.order}, {bound})"


class _Balancing:
    """The Gramians ``P`` and ``Q`` of a model, and its truncations."""

    def __init__(self, model: Model, T: float | None) -> None:
        self.model, self.system, self.discrete = model, System.from_model(model), model.sampling_time > 0
        space = self.system.A.source
        self.B, self.C = as_vectors(model.B, space, "B"), as_vectors(model.C, space, "C", rows=True)
        self.aim = 1e-8 if isinstance(model, BilinearModel) else 1e-10 if len(self.system.noise) else 1e-12
        with in_continuous_time(self.system, self.discrete) as self.twin:
            self.P, self.Q = (
                self._gramian(side, T) for side in (as_side(self.twin, self.B), as_side(self.twin.T, self.C, "C"))
            )
        product = inner(self.Q.factors, self.P.factors[0], self.system.E)
        self.left, self.values, self.right = np.linalg.svd(product, full_matrices=False)
        self.resolved = int(np.count_nonzero(self.values > 100 * EPS * self.values.max(initial=0.0)))

    def _gramian(self, side: Side, T: float | None) -> Factors:
        if T is None:
            return gramian([side], self.aim)
        solution = solve_differential(side.system.T, T=T, steps=None, running=side.B, tol=1e-10)
        return Factors([solution.factor], solution.error_estimate)

    def bases(self, order: int) -> tuple[VectorArray, VectorArray]:
        scale = self.values[:order] ** -0.5
        return combine(self.P.factors, self.right[:order].T * scale), combine(
            self.Q.factors, self.left[:, :order] * scale
        )

    def truncate(self, order: int) -> Model:
        model, (V, W) = self.model, self.bases(order)
        A, *noise = map(NumpyMatrixOperator, inner_each([W], V, [self.system.A, *self.system.noise]))
        changes = {
            "A": A,
            "E": None,
            "error_estimator": None,
            "visualizer": None,
            "name": f"{model.name}_reduced",
        }
        changes |= {
            "B": NumpyMatrixOperator(inner([W], self.B)),
            "C": NumpyMatrixOperator(inner([self.C], V)),
        }
        changes["D"] = NumpyMatrixOperator(np.array(to_matrix(model.D, format="dense"), dtype=float))
        if not isinstance(model, LTIModel):
            return model.with_(**changes, **{"N" if isinstance(model, BilinearModel) else "As": tuple(noise)})
        if model.initial_data is not None:
            x0 = inner([W], model.initial_data.as_range_array(), self.system.E)
            changes["initial_data"] = VectorOperator(A.source.from_numpy(x0))
        return model.with_(**changes, presets=None, shifted_system_solver=None, ast_pole_data=None)

    def tail(self, order: int) -> float:
        """Twice the dropped Hankel values, with an allowance for those that the Gramians miss."""
        allowance = 20 * (self.P.residual + self.Q.residual + 10 * EPS) * self.values[0]
        return float(2 * self.values[order:].sum() + allowance)

    def hankel_bound(self, order: int) -> float:
        """The bound of Enns and Glover. It presumes that rounding has left the reduced model stable."""
        with in_continuous_time(System.from_model(self.truncate(order)), self.discrete) as twin:
            require_stable(twin)
        return self.tail(order)

    def h2_bound(self, order: int) -> float:
        """The bound of Benner and Redmann: the H2 norm of the error system, through the mixed Gramian."""
        reduced = self.truncate(order)
        with in_continuous_time(System.from_model(reduced), self.discrete) as twin:
            full, small = Side(self.twin, self.B), as_side(twin, reduced.B)
            C = as_side(twin.T, reduced.C.matrix.T, "C")
            P, Q, mixed = gramian([small]), gramian([C]), gramian([full, small], self.aim)
        outputs = [
            inner([rows], Z)
            for rows, Z in zip((self.C, C.B) * 2, (*self.P.factors, *P.factors, *mixed.factors), strict=True)
        ]
        square = np.sum(outputs[0] ** 2) + np.sum(outputs[1] ** 2) - 2 * np.vdot(outputs[2], outputs[3])
        # The three terms nearly cancel. A residual R changes each by trace(Q R), so we add what that can be.
        duals = [float(np.linalg.norm(norms(G.factors[0]))) for G in (self.Q, Q)]
        doubt = (
            self.P.residual * source_norm([full]) * duals[0] ** 2 + P.residual * source_norm([small]) * duals[1] ** 2
        )
        doubt += 2 * mixed.residual * source_norm([full, small]) * duals[0] * duals[1]
        return math.sqrt(max(square, 0.0) + doubt + 100 * EPS * np.sum(outputs[0] ** 2))


def _least_order(bound: Callable[[int], float], top: int, tol: float) -> tuple[int, float]:
    """An order whose `bound` is within `tol` while that of the one below is not: doubling, then bisection."""
    known: dict[int, float] = {}
    low, high, order = 0, top + 1, 1
    while high - low > 1:
        try:
            known[order] = bound(order)
        except UnstableSystemError:
            known[order] = math.inf
        low, high = (low, order) if known[order] <= tol else (order, high)
        order = min(2 * order, top) if high > top else (low + high) // 2
    if high > top:
        best = min(known, key=known.__getitem__)
        raise ConvergenceError(
            f"No order reaches tol={tol:g}: the best is {known[best]:.2e}, at order {best}, where the accuracy of "
            "the Gramians ends. Raise tol, which is absolute, or pass order."
        )
    return high, known[high]


@serial_blas()
def balanced_truncation(
    model: Model, *, order: int | None = None, tol: float | None = None, T: float | None = None
) -> Reduction:
    r"""Reduce a pyMOR model to the states that are both reachable and observable.

    With the Gramians $P = Z_c Z_c^\top$ and $Q = Z_o Z_o^\top$ of the model, noise or bilinear terms included,
    the Hankel values are the singular values of $Z_o^\top E Z_c$.

    Parameters
    ----------
    model : LTIModel, LinearStochasticModel or BilinearModel
        In continuous or discrete time.
    order : int, optional
        The order of the reduced model.
    tol : float, optional
        In place of `order`: the least order whose `error_bound` is at most this absolute value. Bilinear and
        time-limited reductions have no bound; there it limits twice the sum of the dropped Hankel values,
        which is only a guide to the error.
    T : float, optional
        Use the Gramians of the times up to `T`. The model need not be stable, nor need the reduced one be.

    Raises
    ------
    ConvergenceError
        If no order reaches `tol`.
    UnstableSystemError
        If the model has no Gramians.
    """
    if (order is None) == (tol is None):
        raise InputError("Pass either order or tol.")
    order, tol = order and as_count(order, "order"), tol and as_positive(tol, "tol")
    if not (order or tol):
        raise InputError("order or tol must be above 0.")
    if T is not None and getattr(model, "sampling_time", 0) > 0:
        raise InputError("T is for continuous time, but the model has a sampling time. Leave T out.")
    balancing = _Balancing(model, None if T is None else as_positive(T, "T"))
    if (order or 1) > balancing.resolved:
        remedy = "Lower order, or pass tol." if balancing.resolved else "The inputs do not reach the outputs."
        raise InputError(
            f"The model has only {balancing.resolved} Hankel values above rounding, too few for "
            f"order {order or 1}. {remedy}"
        )
    norm, bound = None, balancing.tail
    if T is None and not isinstance(model, BilinearModel):
        norm, bound = (
            ("H-infinity", balancing.hankel_bound) if isinstance(model, LTIModel) else ("H2", balancing.h2_bound)
        )
    if tol:
        order, error = _least_order(bound, balancing.resolved, tol)
    else:
        order, error = _bound_at(bound, order or 0)
    return Reduction(
        balancing.truncate(order), balancing.values, error if norm else None, norm, *balancing.bases(order)
    )


def _bound_at(bound: Callable[[int], float], order: int) -> tuple[int, float]:
    try:
        return order, bound(order)
    except UnstableSystemError as error:
        raise ConvergenceError(
            f"The reduced model of order {order} is unstable: the order cuts between equal Hankel values, or "
            "reaches those that the Gramians do not resolve. Change order, or pass tol."
        ) from error
