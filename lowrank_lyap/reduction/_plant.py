"""A model as the reduction sees it: without constraints, and apart from its class."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.algebraic import Side
from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg import as_dense, as_vectors, inner, inner_each
from lowrank_lyap.model import Dynamics, Model, System, dynamics_of, matrix_of
from lowrank_lyap.scaling import for_steps
from lowrank_lyap.small import SmallModel


@dataclass(frozen=True)
class Plant:
    """A `system` with its inputs `B`, the rows `C` of its outputs, and its feedthrough `D`."""

    system: Dynamics
    B: VectorArray
    C: VectorArray
    D: np.ndarray
    discrete: bool

    @property
    def T(self) -> "Plant":
        """The dual plant. Its controllability Gramian is the observability Gramian of this one."""
        return Plant(self.system.T, self.C, self.B, self.D.T, self.discrete)

    @property
    def is_own_dual(self) -> bool:
        """Whether it is symmetric, with its sensors at its actuators. Its two Gramians are then the same."""
        if not (self.system.pencil.symmetric and self.system.noise.symmetric and len(self.B) == len(self.C)):
            return False
        return np.array_equal(self.D, self.D.T) and not (self.B - self.C).sup_norm().any()

    @property
    def side(self) -> Side:
        """The side of the equation for its controllability Gramian."""
        return Side(self.system, self.B)

    def on(self, system: Dynamics) -> "Plant":
        """The plant with the same inputs and outputs on another system."""
        return dataclasses.replace(self, system=system)

    def projected(self, V: VectorArray, W: VectorArray) -> SmallModel:
        """The model on bases with ``W' E V = I``."""
        A, *noise = inner_each([W], V, [self.system.A, *self.system.noise])
        return SmallModel(A, inner([W], self.B), inner([self.C], V), self.D, tuple(noise))

    def response(self, point: complex) -> np.ndarray:
        """``C (point E - A)^-1 B + D``. Raises `InversionError` at a pole."""
        scaled = for_steps(self.system)
        with scaled.system.pencil.borrowing(point):
            return self.C.inner(scaled.solve(point, self.B)) + self.D


def plant_of(model: Model) -> Plant:
    """The plant of a checked model of first order."""
    system = dynamics_of(System.from_model(model), discrete=model.sampling_time > 0)
    space = system.given.space
    B, C = as_vectors(model.B, space, "B"), as_vectors(model.C, space, "C", rows=True)
    D = as_dense(matrix_of(model.D, "D"))
    if parts := system.given.feedthrough(B):  # what the constraints pass straight from the input to the output
        if inner([C], parts[1]).any():
            raise InputError(
                "The output holds the derivative of the input, which no reduced model with E = I can: B enters a "
                "constraint of index 2, and C observes its multiplier, such as a pressure. Change one of them."
            )
        D = D + inner([C], parts[0])
    B, C = (side.given.loads(X, name) for side, X, name in ((system, B, "B"), (system.T, C, "C")))
    return Plant(system, B, C, D, model.sampling_time > 0)


def small_plant(model: SmallModel, discrete: bool) -> Plant:
    """The plant of a reduced model."""
    system = dynamics_of(System(model.A, noise=model.noise))
    return Plant(system, system.space.from_numpy(model.B), system.space.from_numpy(model.C.T), model.D, discrete)
