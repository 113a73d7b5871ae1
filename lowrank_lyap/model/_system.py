"""The linear stochastic system that every solver takes."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from pymor.models.iosys import LinearStochasticModel, LTIModel
from pymor.operators.constructions import IdentityOperator, LowRankOperator, VectorArrayOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.numpy import NumpyVectorSpace

from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg import MatrixOperator, UpdatedOperator, as_operator, as_vectors, dense
from lowrank_lyap.model._dynamics import Dynamics
from lowrank_lyap.model._models import noise_of
from lowrank_lyap.model._noise import Modes, Noise
from lowrank_lyap.pencil import make_pencil, with_update
from lowrank_lyap.support import Dense, warn


class System:
    r"""A linear system with multiplicative noise, in the sense of Ito.

    $$E \, dx = A x \, dt + \sum_k N_k x \, dW_k$$

    `A` is stable when it is negative: for a PDE, pass minus the stiffness matrix. The matrices are checked
    and copied once, and their factorizations are kept for later solves.

    Parameters
    ----------
    A : matrix
        A NumPy array, a SciPy sparse matrix of any format, or a pyMOR operator.
    E : matrix, optional
        Any invertible matrix; the identity by default.
    noise : sequence of matrices, optional
        The $N_k$, or the `noise` of another system.
    """

    _sampling_time = 0.0  # that of the model that it came from

    def __init__(self, A: Any, E: Any = None, noise: Any = ()) -> None:
        A = as_operator(A, "A")
        E = as_operator(IdentityOperator(A.source) if E is None else E, "E", A.source)
        noise = _as_noise(noise, A)
        self._dynamics = Dynamics(make_pencil(A, E), noise)

    @property
    def A(self) -> Operator:
        """$A$ as a pyMOR operator. If it came from an array or a sparse matrix, that is its `.matrix`."""
        return self._dynamics.A

    @property
    def E(self) -> Operator:
        """$E$ as a pyMOR operator."""
        return self._dynamics.E

    @property
    def noise(self) -> Noise:
        """The $N_k$, as a sequence of pyMOR operators."""
        return self._dynamics.noise

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self._dynamics.size

    @cached_property
    def T(self) -> "System":
        r"""The system of $A^\top$, $E^\top$ and $N_k^\top$. It shares the factorizations."""
        other = copy.copy(self)
        other._dynamics, other.__dict__["T"] = self._dynamics.T, self
        return other

    @classmethod
    def from_model(cls, model: Any) -> "System":
        """The `A`, `E` and noise or bilinear terms of a pyMOR model.

        Parameters
        ----------
        model : LTIModel, LinearStochasticModel or BilinearModel
            For a discrete-time model, the result is the system that `solve_stein` takes. The other solvers are
            for continuous time, and warn if they get it.
        """
        _, noise = noise_of(model)
        system = cls(model.A, model.E, noise)
        system._sampling_time = model.sampling_time
        return system

    def to_model(self, B: Any, C: Any) -> LTIModel | LinearStochasticModel:
        r"""The pyMOR model $E \, dx = (A x + B u) \, dt + \sum_k N_k x \, dW_k$, $y = C x$.

        It is an `LTIModel` without noise, and a `LinearStochasticModel` with it. A system from a discrete-time
        model keeps its sampling time.

        Parameters
        ----------
        B : (n, m) matrix
            The inputs, one a column.
        C : (p, n) matrix
            The outputs, one a row.
        """
        space = self._dynamics.space
        B, C = as_vectors(B, space, "B"), as_vectors(C, space, "C", rows=True)
        if isinstance(space, NumpyVectorSpace):
            B, C = NumpyMatrixOperator(B.to_numpy()), NumpyMatrixOperator(C.to_numpy().T)
        else:
            B, C = VectorArrayOperator(B), VectorArrayOperator(C, adjoint=True)
        A, E, *noise = map(_for_pymor, (self.A, self.E, *self.noise))
        common = {"E": E, "sampling_time": self._sampling_time}
        return LinearStochasticModel(A, tuple(noise), B, C, **common) if noise else LTIModel(A, B, C, **common)

    def with_feedback(self, B: Any, feedback: Any) -> "System":
        r"""The closed loop $E \, dx = (A - B K) x \, dt + \sum_k N_k x \, dW_k$ of the input $u = -K x$.

        A large sparse $A$ stays sparse, and the closed loop shares its factorizations.

        Parameters
        ----------
        B : (n, m) matrix
            The inputs, one a column.
        feedback : (m, n) matrix
            $K$.
        """
        system = self._dynamics
        B, rows = as_vectors(B, system.space, "B"), as_vectors(feedback, system.space, "feedback", rows=True)
        if len(B) != len(rows):
            raise InputError(f"B has {len(B)} columns and feedback has {len(rows)} rows. It needs one for each input.")
        pencil = with_update(system.pencil, -B, rows)
        if (matrices := system.pencil.matrices) and (not matrices.A.sparse or Dense.QUICK.holds(system.space)):
            pencil = make_pencil(MatrixOperator(dense(pencil.A)), MatrixOperator(dense(system.E)), pencil.mass)
        closed = system_of(Dynamics(pencil, system.noise))
        closed._sampling_time = self._sampling_time
        return closed

    def __repr__(self) -> str:
        kind = "symmetric" if self._dynamics.pencil.symmetric and self.noise.symmetric else "nonsymmetric"
        return f"System({self.size:,} unknowns, {len(self.noise):,} noise modes, {kind})"


def _for_pymor(operator: Operator) -> Operator:
    """The operator as one of pyMOR's own, which its algorithms know."""
    if isinstance(operator, UpdatedOperator):
        base = _for_pymor(operator.base)
        if getattr(base, "sparse", False):  # pyMOR adds SciPy's sparse arrays to its other operators wrongly
            base = NumpyMatrixOperator(sp.csc_matrix(base.matrix))
        return base + LowRankOperator(operator.left, np.eye(len(operator.left)), operator.right)
    return NumpyMatrixOperator(operator.matrix.copy()) if isinstance(operator, MatrixOperator) else operator


def _as_noise(noise: Any, A: Operator) -> Noise:
    if isinstance(noise, Noise):
        if len(noise):
            as_operator(noise[0], "noise", A.source)
        return noise
    if sp.issparse(noise) or isinstance(noise, Operator) or getattr(noise, "ndim", None) == 2:
        noise = [noise]
    try:
        matrices = [] if noise is None else list(noise)
    except TypeError:
        raise InputError(
            f"noise must be a list of matrices, not {type(noise).__name__}. The noise of a PDE goes to heat_system."
        ) from None
    return Modes([as_operator(N, f"noise[{k}]", A.source) for k, N in enumerate(matrices)])


def system_of(dynamics: Dynamics) -> System:
    """The public form of these `dynamics`."""
    system = System.__new__(System)
    system._dynamics = dynamics
    return system


def dynamics_of(value: Any, name: str = "system", *, continuous: bool = True) -> Dynamics:
    """Those of a `value` that a user passed as a system. `continuous` says that the caller takes its time to be so."""
    if not isinstance(value, System):
        raise InputError(
            f"{name} must be a System, not {type(value).__name__}. Build one with System(A, E, noise) or "
            "System.from_model(model)."
        )
    if continuous and value._sampling_time:
        warn(
            f"{name} comes from a discrete-time model, but this call takes its matrices to be in continuous time. "
            "solve_stein gives its Gramians, and raises if it is unstable."
        )
    return value._dynamics
