"""The square root method of balanced truncation. Its variants differ only in the Gramians and the bound."""

import copy
import math
from contextlib import suppress

import numpy as np
from pymor.algorithms.to_matrix import to_matrix
from pymor.models.iosys import BilinearModel, LTIModel
from pymor.operators.constructions import VectorOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.algebraic._residual import Side
from lowrank_lyap.algebraic._solve import as_side
from lowrank_lyap.algebraic._stable import require_stable
from lowrank_lyap.errors import ConvergenceError, InputError, UnstableSystemError
from lowrank_lyap.linalg._blocks import combine, inner, inner_each
from lowrank_lyap.linalg._compress import EPS
from lowrank_lyap.linalg._inputs import as_vectors
from lowrank_lyap.model._models import Model
from lowrank_lyap.model._system import System
from lowrank_lyap.reduction._gramians import Gramian, gramian, in_continuous_time, time_limited_gramian
from lowrank_lyap.scaling import Scaled, for_gramians

_IMBALANCE = 100.0  # up to which the Hankel values keep enough digits
_PASSES = 3  # each resolves states that are about a million times fainter


class Balancing:
    """The Gramians ``P`` and ``Q`` of a model, and its truncations.

    Attributes
    ----------
    imbalance
        ``|E Z_c| |Z_o|`` over the largest Hankel value. Each Gramian is accurate relative to its own norm, so
        this tells how much of their accuracy the Hankel values lose.
    """

    def __init__(self, model: Model, T: float | None) -> None:
        system = self.system = System.from_model(model)
        self.model, self.discrete = model, model.sampling_time > 0
        space = system.A.source
        self.B, self.C = as_vectors(model.B, space, "B"), as_vectors(model.C, space, "C", rows=True)
        self.aim = 1e-8 if isinstance(model, BilinearModel) else 1e-10 if len(system.noise) else 1e-12
        with in_continuous_time(system, self.discrete) as self.twin:
            self._balance(T, None)
        for _ in range(_PASSES):
            if not (self.imbalance > _IMBALANCE and self._improve(T)):
                break

    def _balance(self, T: float | None, scaled: Scaled | None) -> None:
        self.P = self._gramian(as_side(self.twin, self.B), T, scaled)
        self.Q = self._gramian(as_side(self.twin.T, self.C, "C"), T, scaled and scaled.T)
        reached, observed = self.P.factors[0], self.Q.factors[0]
        products = inner([observed], reached, self.system.E)
        self.left, self.values, self.right = np.linalg.svd(products, full_matrices=False)
        largest = self.values.max(initial=0.0)
        self.resolved = int(np.count_nonzero(self.values > 100 * EPS * largest))
        self.imbalance = largest and max(self.P.reach(observed), self.Q.reach(reached)) / largest

    def _improve(self, T: float | None) -> bool:
        """Solve again in units that suit both Gramians, and keep the result if it is better."""
        level = self.imbalance * self.values[0] / 10
        scaled, other = for_gramians(self.twin, self.P.factors[0], self.Q.factors[0], level), copy.copy(self)
        if scaled is not None:
            with suppress(ConvergenceError, InputError, UnstableSystemError):
                other._balance(T, scaled)
        if improved := other.imbalance < self.imbalance:
            vars(self).update(vars(other))
        return improved

    def _gramian(self, side: Side, T: float | None, scaled: Scaled | None) -> Gramian:
        if T is None:
            return gramian([side], self.aim, [scaled] if scaled else [])
        return time_limited_gramian(side, T, scaled)

    def bases(self, order: int) -> tuple[VectorArray, VectorArray]:
        scale = self.values[:order] ** -0.5
        V = combine(self.P.factors, self.right[:order].T * scale)
        return V, combine(self.Q.factors, self.left[:, :order] * scale)

    def truncate(self, order: int) -> Model:
        model, (V, W) = self.model, self.bases(order)
        A, *noise = map(NumpyMatrixOperator, inner_each([W], V, [self.system.A, *self.system.noise]))
        changes = {"A": A, "E": None, "error_estimator": None, "visualizer": None, "name": f"{model.name}_reduced"}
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
        missed = 100 * max(1.0, self.imbalance) ** 2 * (self.P.error + self.Q.error + 10 * EPS)
        return float(2 * self.values[order:].sum() + missed * self.values[0])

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
        observed, reduced_observed = self.Q.factors[0], Q.factors[0]
        doubt = self.P.trace_error(observed) + P.trace_error(reduced_observed)
        doubt += 2 * mixed.trace_error(observed, reduced_observed)
        return math.sqrt(max(square, 0.0) + doubt + 100 * EPS * np.sum(outputs[0] ** 2))
