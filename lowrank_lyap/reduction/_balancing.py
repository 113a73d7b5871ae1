"""The square root method of balanced truncation. Its variants differ only in the Gramians and the bound."""

import math
from dataclasses import dataclass

import numpy as np
from pymor.algorithms.to_matrix import to_matrix
from pymor.models.iosys import BilinearModel, LTIModel
from pymor.operators.constructions import VectorOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.algebraic import Side, as_side, in_continuous_time, require_stable
from lowrank_lyap.errors import ConvergenceError, InputError, UnstableSystemError
from lowrank_lyap.linalg import EPS, as_vectors, combine, inner, inner_each
from lowrank_lyap.model import Dynamics, Model, System, dynamics_of
from lowrank_lyap.reduction._gramians import AIM, Gramian, gramian, time_limited_gramian
from lowrank_lyap.scaling import Scaled, for_gramians
from lowrank_lyap.support import log

_NOISY_AIM, _BILINEAR_AIM = 1e-10, 1e-8  # in place of AIM, since with noise terms each digit costs far more columns
_WORTH_A_PASS = 10.0  # the factor by which new units must promise to lower the imbalance
_IMBALANCE = 100.0  # up to which the Hankel values keep enough digits
_PASSES = 3  # each resolves states that are about a million times fainter
_ROUNDINGS = 100  # so many rounding errors of the largest Hankel value, or of a squared norm, cannot be told from 0
_GRAMIAN_ROUNDINGS = 10  # that the Gramians are taken to have, however small their residuals are
_MISSED_MARGIN = 100  # from their errors to the Hankel values that they miss; more is safer, and loosens the bound


@dataclass(frozen=True)
class _Pair:
    """The Gramians `P` and `Q`, and the singular value decomposition of ``Z_o' E Z_c``.

    `imbalance` is ``|E Z_c| |Z_o|`` over the largest Hankel value. Each Gramian is accurate relative to its own norm,
    so this tells how much of their accuracy the Hankel values lose.
    """

    P: Gramian
    Q: Gramian
    left: np.ndarray
    values: np.ndarray
    right: np.ndarray
    imbalance: float


def _pair(P: Gramian, Q: Gramian, E: Operator) -> _Pair:
    reached, observed = P.factors[0], Q.factors[0]
    left, values, right = np.linalg.svd(inner([observed], reached, E), full_matrices=False)
    largest = values.max(initial=0.0)
    return _Pair(P, Q, left, values, right, largest and max(P.reach(observed), Q.reach(reached)) / largest)


def balance_model(model: Model, T: float | None) -> "Balancing":
    """Solve for the Gramians up to the time `T`; again, in units that suit both, if they live on different states."""
    system = _dynamics(model)
    B, C = as_vectors(model.B, system.given.space, "B"), as_vectors(model.C, system.given.space, "C", rows=True)
    D = np.array(to_matrix(model.D, format="dense"), dtype=float) + _feedthrough(system, B, C)
    aim = _BILINEAR_AIM if isinstance(model, BilinearModel) else _NOISY_AIM if len(system.noise) else AIM

    def solve(side: Side, scaled: Scaled | None) -> Gramian:
        return gramian([side], aim, [scaled] if scaled else []) if T is None else time_limited_gramian(side, T, scaled)

    with in_continuous_time(system, model.sampling_time > 0) as continuous:
        inputs, outputs = as_side(continuous, B), as_side(continuous.T, C, "C")
        pair = _pair(solve(inputs, None), solve(outputs, None), system.E)
    for _ in range(_PASSES if pair.imbalance > _IMBALANCE else 0):
        level = pair.imbalance * pair.values[0] / _WORTH_A_PASS
        if not (scaled := for_gramians(continuous, pair.P.factors[0], pair.Q.factors[0], level)):
            break
        log.info("The Gramians have the imbalance %.1e. Solving again in units that suit both.", pair.imbalance)
        try:
            other = _pair(solve(inputs, scaled), solve(outputs, scaled.T), system.E)
        except (ConvergenceError, InputError, UnstableSystemError):
            break
        pair = min(pair, other, key=lambda candidate: candidate.imbalance)
        if pair is not other or pair.imbalance <= _IMBALANCE:
            break
    return Balancing(
        **vars(pair), model=model, system=system, continuous=continuous, B=inputs.B, C=outputs.B, D=D, aim=aim
    )


def _feedthrough(system: Dynamics, B: VectorArray, C: VectorArray) -> np.ndarray | float:
    """What the constraints pass straight from the input to the output."""
    if not (parts := system.given.feedthrough(B)):
        return 0.0
    if inner([C], parts[1]).any():
        raise InputError(
            "The output holds the derivative of the input, which no reduced model with E = I can: B enters a "
            "constraint of index 2, and C observes its multiplier, such as a pressure. Change one of them."
        )
    return inner([C], parts[0])


def _dynamics(model: Model) -> Dynamics:
    return dynamics_of(System.from_model(model), discrete=model.sampling_time > 0)


@dataclass(frozen=True)
class Balancing(_Pair):
    """The Gramians of a `model`, and its truncations. `continuous` is its `system` in continuous time."""

    model: Model
    system: Dynamics
    continuous: Dynamics
    B: VectorArray
    C: VectorArray
    D: np.ndarray
    aim: float

    @property
    def discrete(self) -> bool:
        """Whether the model's time is."""
        return self.model.sampling_time > 0

    @property
    def resolved(self) -> int:
        """The number of Hankel values above rounding."""
        return int(np.count_nonzero(self.values > _ROUNDINGS * EPS * self.values.max(initial=0.0)))

    def bases(self, order: int) -> tuple[VectorArray, VectorArray]:
        """``V`` and ``W`` in the model's unknowns."""
        V, W = self._bases(order)
        return self.system.given.states(V), self.system.T.given.states(W)

    def _bases(self, order: int) -> tuple[VectorArray, VectorArray]:
        scale = self.values[:order] ** -0.5
        V = combine(self.P.factors, self.right[:order].T * scale)
        return V, combine(self.Q.factors, self.left[:, :order] * scale)

    def truncate(self, order: int) -> Model:
        model, (V, W) = self.model, self._bases(order)
        A, *noise = map(NumpyMatrixOperator, inner_each([W], V, [self.system.A, *self.system.noise]))
        changes = {"A": A, "E": None, "error_estimator": None, "visualizer": None, "name": f"{model.name}_reduced"}
        changes |= {
            "B": NumpyMatrixOperator(inner([W], self.B)),
            "C": NumpyMatrixOperator(inner([self.C], V)),
        }
        changes["D"] = NumpyMatrixOperator(self.D)
        if not isinstance(model, LTIModel):
            return model.with_(**changes, **{"N" if isinstance(model, BilinearModel) else "As": tuple(noise)})
        if model.initial_data is not None:
            x0 = inner([W], self.system.given.coordinates(model.initial_data.as_range_array()), self.system.E)
            changes["initial_data"] = VectorOperator(A.source.from_numpy(x0))
        return model.with_(**changes, presets=None, shifted_system_solver=None, ast_pole_data=None)

    def tail(self, order: int) -> float:
        """Twice the dropped Hankel values, with an allowance for those that the Gramians miss."""
        error = self.P.error + self.Q.error + _GRAMIAN_ROUNDINGS * EPS
        missed = _MISSED_MARGIN * max(1.0, self.imbalance) ** 2 * error
        return float(2 * self.values[order:].sum() + missed * self.values[0])

    def hankel_bound(self, order: int) -> float:
        """The bound of Enns and Glover. It presumes that rounding has left the reduced model stable."""
        with in_continuous_time(_dynamics(self.truncate(order)), self.discrete) as continuous:
            require_stable(continuous)
        return self.tail(order)

    def h2_bound(self, order: int) -> float:
        """The bound of Benner and Redmann: the H2 norm of the error system, through the mixed Gramian."""
        reduced = self.truncate(order)
        with in_continuous_time(_dynamics(reduced), self.discrete) as continuous:
            full, small = Side(self.continuous, self.B), as_side(continuous, reduced.B)
            C = as_side(continuous.T, reduced.C.matrix.T, "C")
            P, Q, mixed = gramian([small]), gramian([C]), gramian([full, small], self.aim)
        outputs = [
            inner([rows], Z)
            for rows, Z in zip((self.C, C.B) * 2, (*self.P.factors, *P.factors, *mixed.factors), strict=True)
        ]
        square = np.sum(outputs[0] ** 2) + np.sum(outputs[1] ** 2) - 2 * np.vdot(outputs[2], outputs[3])
        # The three terms nearly cancel. A residual R changes each by trace(Q R), so we add what that can be.
        observed, reduced_observed = self.Q.factors[0], Q.factors[0]
        allowance = self.P.trace_error(observed) + P.trace_error(reduced_observed)
        allowance += 2 * mixed.trace_error(observed, reduced_observed)
        return math.sqrt(max(square, 0.0) + allowance + _ROUNDINGS * EPS * np.sum(outputs[0] ** 2))
