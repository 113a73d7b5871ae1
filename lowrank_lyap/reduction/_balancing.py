"""The square root method of balanced truncation. Its variants differ only in the Gramians and the bound."""

import math
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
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
from lowrank_lyap.linalg._inputs import as_vectors
from lowrank_lyap.linalg._operators import MatrixOperator
from lowrank_lyap.model._system import System
from lowrank_lyap.reduction._gramians import gramian, in_continuous_time

Model: TypeAlias = LTIModel | LinearStochasticModel | BilinearModel


class Balancing:
    """The Gramians ``P`` and ``Q`` of a model, and its truncations.

    Attributes
    ----------
    imbalance
        ``|E Z_c| |Z_o|`` over the largest Hankel value. Each Gramian is accurate relative to its own norm, so
        this tells how much of their accuracy the Hankel values lose.
    units
        None, or a unit for each state: everything but `bases` then works on ``x / units``.
    """

    def __init__(self, model: Model, T: float | None, units: np.ndarray | None = None) -> None:
        system = self.original = System.from_model(model)
        self.model, self.units, self.discrete = model, units, model.sampling_time > 0
        space = system.A.source
        self.B, self.C = as_vectors(model.B, space, "B"), as_vectors(model.C, space, "C", rows=True)
        self._ports = self.B, self.C
        if units is not None:
            A, E, *noise = (
                sp.diags_array(1 / units) @ M.matrix @ sp.diags_array(units)
                for M in (system.A, system.E, *system.noise)
            )
            system, self.B, self.C = System(A, E, noise), _rows_times(self.B, 1 / units), _rows_times(self.C, units)
        self.aim = 1e-8 if isinstance(model, BilinearModel) else 1e-10 if len(system.noise) else 1e-12
        with in_continuous_time(system, self.discrete) as self.twin:
            self.P = self._gramian(as_side(self.twin, self.B), T)
            self.Q = self._gramian(as_side(self.twin.T, self.C, "C"), T)
        reached, observed = system.E.apply(self.P.factors[0]), self.Q.factors[0]
        self.left, self.values, self.right = np.linalg.svd(inner([observed], reached), full_matrices=False)
        largest = self.values.max(initial=0.0)
        self.resolved = int(np.count_nonzero(self.values > 100 * EPS * largest))
        self.imbalance = largest and float(norms(reached).max() * norms(observed).max() / largest)

    @classmethod
    def of(cls, model: Model, T: float | None) -> "Balancing":
        """The balancing, in better units if those of the model differ widely between its states."""
        first = cls(model, T)
        matrices = first.original.A, first.original.E, *first.original.noise
        if first.imbalance < 30 or not all(isinstance(M, MatrixOperator) for M in matrices):
            return first
        P, Q = (np.sum(G.factors[0].to_numpy() ** 2, axis=1) for G in (first.P, first.Q))
        P, Q = P / P.max() + 1e-24, Q / Q.max() + 1e-24
        units = 2 ** np.round(np.log2(P / Q) / 4)
        if np.sum(np.sqrt(P * Q)) > 0.1 * math.sqrt(P.sum() * Q.sum()):  # no units would help
            return first
        try:
            return min(first, cls(model, T, units), key=lambda balancing: balancing.imbalance)
        except (ConvergenceError, InputError, UnstableSystemError):
            return first

    def _gramian(self, side: Side, T: float | None) -> Factors:
        if T is None:
            return gramian([side], self.aim)
        solution = solve_differential(side.system.T, T=T, steps=None, running=side.B, tol=1e-10)
        return Factors([solution.factor], solution.error_estimate)

    def bases(self, order: int) -> tuple[VectorArray, VectorArray]:
        scale = self.values[:order] ** -0.5
        V = combine(self.P.factors, self.right[:order].T * scale)
        W = combine(self.Q.factors, self.left[:, :order] * scale)
        return (V, W) if self.units is None else (_rows_times(V, self.units), _rows_times(W, 1 / self.units))

    def truncate(self, order: int) -> Model:
        model, (V, W) = self.model, self.bases(order)
        A, *noise = map(NumpyMatrixOperator, inner_each([W], V, [self.original.A, *self.original.noise]))
        changes = {"A": A, "E": None, "error_estimator": None, "visualizer": None, "name": f"{model.name}_reduced"}
        changes |= {
            "B": NumpyMatrixOperator(inner([W], self._ports[0])),
            "C": NumpyMatrixOperator(inner([self._ports[1]], V)),
        }
        changes["D"] = NumpyMatrixOperator(np.array(to_matrix(model.D, format="dense"), dtype=float))
        if not isinstance(model, LTIModel):
            return model.with_(**changes, **{"N" if isinstance(model, BilinearModel) else "As": tuple(noise)})
        if model.initial_data is not None:
            x0 = inner([W], model.initial_data.as_range_array(), self.original.E)
            changes["initial_data"] = VectorOperator(A.source.from_numpy(x0))
        return model.with_(**changes, presets=None, shifted_system_solver=None, ast_pole_data=None)

    def tail(self, order: int) -> float:
        """Twice the dropped Hankel values, with an allowance for those that the Gramians miss."""
        missed = 100 * max(1.0, self.imbalance) ** 2 * (self.P.residual + self.Q.residual + 10 * EPS)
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
        duals = [float(np.linalg.norm(norms(G.factors[0]))) for G in (self.Q, Q)]
        doubt = (
            self.P.residual * source_norm([full]) * duals[0] ** 2 + P.residual * source_norm([small]) * duals[1] ** 2
        )
        doubt += 2 * mixed.residual * source_norm([full, small]) * duals[0] * duals[1]
        return math.sqrt(max(square, 0.0) + doubt + 100 * EPS * np.sum(outputs[0] ** 2))


def _rows_times(U: VectorArray, factors: np.ndarray) -> VectorArray:
    return U.space.from_numpy(factors[:, None] * U.to_numpy())
