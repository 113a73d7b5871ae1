"""The Riccati ADI iteration of Benner, Bujanovic, Kuerschner and Saak, in the block form of Bertram and Fassbender.

With the closed loop ``A_c`` and the residual ``W W'`` so far, a solve gives ``A_c V = E V D - W h'``. Adding
``V P^-1 V'`` with ``D' P + P D = h h' + V' B R^-1 B' V`` leaves a residual of the same rank.
"""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np
import scipy.linalg as la
from pymor.core.exceptions import InversionError
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.algebraic import DEFAULT_LIMIT, AdiIteration, Factors, Residual, is_rounding, run_adi
from lowrank_lyap.control._regulator import Regulator
from lowrank_lyap.linalg import combine, inner, join, scaled, symmetrized
from lowrank_lyap.pencil import Pencil, is_dissipative, with_update

_PATIENCE = 30  # steps in which real shifts must gain a digit; else the feedback has moved poles away from them


class _Radi(AdiIteration):
    """ADI on the closed loop of the `gain` so far."""

    method = "radi"

    def __init__(self, regulator: Regulator, tol: float) -> None:
        side, inputs = regulator.linear_part, regulator.inputs
        W = join([side.B, inputs.S]) if inputs.has_cross_term else side.B
        super().__init__(side, W, regulator.scale(W.empty()), tol)
        self.regulator, self.inputs, self.gain = regulator, inputs, scaled(inputs.S, inputs.signs)

    def _solve(self, shift: complex) -> VectorArray:
        """``(shift E - A + gain B')^-1`` times the active part of `W`, by Woodbury's formula."""
        count, B = self._active.shape[1], self.inputs.B
        both = self.pencil.solve(shift, join([combine([self.W], self._active), self.gain]))
        seen = B.inner(both)
        return both.lincomb(
            np.vstack([np.eye(count), -np.linalg.solve(np.eye(len(B)) + seen[:, count:], seen[:, :count])])
        )

    def step(self, shift: complex) -> None:
        V, h = self._solve(shift), self._active.T
        identity = np.eye(len(h))
        D: np.ndarray = shift.real * identity
        if shift.imag:
            V, h = join([V.real, V.imag]), np.vstack([h, 0 * h])
            D = np.kron([[shift.real, shift.imag], [-shift.imag, shift.real]], identity)
        b = inner([V], self.inputs.B)
        P = la.solve_continuous_lyapunov(D.T, h @ h.T + (b * self.inputs.signs) @ b.T)
        root = np.linalg.inv(la.cholesky(symmetrized(P)))  # raises where a negative R leaves no solution
        self._append(Z := combine([V], root))
        EZ = self.pencil.E.apply(Z)
        self.gain = combine([EZ], root.T @ b * self.inputs.signs, plus=self.gain)
        self._set_residual(combine([EZ], -root.T @ h, plus=self.W))

    def steps(self) -> Iterator[None]:
        if self.pencil.symmetric and is_dissipative(self.pencil):
            residuals = deque([math.inf], maxlen=_PATIENCE)
            for _ in self._real_steps(self._active.shape[1] + len(self.gain)):
                yield
                residuals.append(self.residual)
                if residuals[-1] > residuals[0] / 10:
                    break
        yield from self._ritz_steps()

    def true_residual(self, Z: VectorArray) -> Residual:
        return self.regulator.residual([Z], np.eye(len(Z)))

    def _iterated_pencil(self) -> Pencil:
        return with_update(self.pencil, -self.gain, self.inputs.B)


def suits_radi(regulator: Regulator) -> bool:
    """Whether the residual of ``X = 0`` is semidefinite and of low rank, and stays so."""
    inputs = regulator.inputs
    definite = np.all(inputs.signs < 0) or (np.all(inputs.signs > 0) and not inputs.has_cross_term)
    has_source = regulator.running is not None or inputs.has_cross_term
    return bool(
        definite and has_source and not (regulator.discrete or regulator.unfactored or len(regulator.system.noise))
    )


def solve_radi(regulator: Regulator, tol: float) -> Factors | None:
    """The solution from ``X = 0``, which need not stabilize. None if the iteration does not get there."""
    try:
        result = run_adi(_Radi(regulator, tol))
    except (np.linalg.LinAlgError, InversionError):
        return None
    return result if result.residual <= tol or (is_rounding(result) and result.residual < DEFAULT_LIMIT) else None
