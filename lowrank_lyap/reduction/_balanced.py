"""Balanced truncation, by order or by tolerance."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymor.models.iosys import BilinearModel, LTIModel, SecondOrderModel
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.errors import ConvergenceError, InputError, UnstableSystemError
from lowrank_lyap.model import Model, in_first_order, reducible
from lowrank_lyap.reduction._balancing import balance_model
from lowrank_lyap.reduction._mechanical import MechanicalBalancing
from lowrank_lyap.support import positive_number, serial_blas, whole_number

_ROUND_UP = 1.005  # so that a bound printed with three digits can be passed back as tol


@dataclass(frozen=True)
class Reduction:
    r"""The result of `balanced_truncation`.

    Attributes
    ----------
    model
        The reduced model, of the class of the full one, with $E = I$. That of a `PHLTIModel` is an `LTIModel`.
        A `SecondOrderModel` keeps its matrices symmetric and definite.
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
            f"No order reaches tol={tol:g}: the best is {_ROUND_UP * known[best]:.2e}, at order {best}, where the "
            "accuracy of the Gramians ends. Raise tol, which is absolute, or pass order."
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
    model : LTIModel, LinearStochasticModel, BilinearModel or SecondOrderModel
        Real and without parameters, in continuous or discrete time. Its ``E`` may be singular, as for a `System`.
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
    order, tol = order and whole_number(order, "order"), tol and positive_number(tol, "tol")
    if not (order or tol):
        raise InputError("order or tol must be above 0.")
    mechanical, model = model if isinstance(model, SecondOrderModel) else None, reducible(in_first_order(model))
    if mechanical and (T is not None or model.sampling_time > 0):
        raise InputError("A SecondOrderModel is reduced in continuous time and without T. Reduce its .to_lti().")
    if T is not None and model.sampling_time > 0:
        raise InputError("T is for continuous time, but the model has a sampling time. Leave T out.")
    balancing: Any = balance_model(model, None if T is None else positive_number(T, "T"))
    balancing = MechanicalBalancing(mechanical, balancing) if mechanical else balancing
    if (order or 1) > balancing.resolved:
        remedy = "Lower order, or pass tol." if balancing.resolved else "The inputs do not reach the outputs."
        raise InputError(
            f"The model has only {balancing.resolved} Hankel values above rounding, too few for "
            f"order {order or 1}. {remedy}"
        )
    norm, bound = None, (balancing.hankel_bound if mechanical else balancing.tail)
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
