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

from lowrank_lyap.algebraic import AdiIteration, Factors, Residual, run_adi
from lowrank_lyap.control._equation import RiccatiEquation
from lowrank_lyap.linalg import combine, descending_eigh, inner, join, norms, scaled, square_root, symmetrized
from lowrank_lyap.pencil import Pencil, is_dissipative, with_update
from lowrank_lyap.support import log

_IN_RANGE = 1e-13  # the part of S outside the range of B that rounding explains
_LAG = 0.03  # of the aim, that each solve with an earlier gain may add to the residual
_PATIENCE = 30  # steps in which real shifts must gain a digit; else the feedback has moved poles away from them


class _Radi(AdiIteration):
    """ADI on the closed loop of the `gain` so far."""

    method = "radi"

    def __init__(self, regulator: RiccatiEquation, W: VectorArray, tol: float) -> None:
        scale = regulator.scale([W.empty()])
        super().__init__(regulator.sides[0], W, scale, tol, regulator.feedback_rate, for_user=regulator.for_user)
        inputs = regulator.inputs
        self.regulator, self.inputs, self.gain = regulator, inputs, scaled(inputs.S, inputs.signs)
        self._solved: dict[complex, tuple[VectorArray, VectorArray]] = {}

    def _solve(self, shift: complex) -> VectorArray:
        """``(shift E - A + gain B')^-1`` times the active part of `W`, by Woodbury's formula.

        That needs a solve with the gain. It is kept for each shift, and only the directions in which the gain has since
        changed much are solved again. The others cost the residual the square of their change.
        """
        B, pencil, count = self.inputs.B, self.pencil, self._active.shape[1]
        self._solved = {known: pair for known, pair in self._solved.items() if pencil.is_factored(known)}
        gain, images = self._solved.get(shift) or (B.zeros(len(B)),) * 2
        change = combine([gain], -np.eye(len(B)), plus=self.gain)
        squares, Q = descending_eigh(self._gram(change))
        Q = Q[:, squares > _LAG * self.aim * self.scale]
        both = pencil.solve(shift, combine([self.W, change], la.block_diag(self._active, Q)))
        if Q.size:
            images = combine([both], np.vstack([np.zeros((count, len(B))), Q.T]), plus=images)
            self._solved[shift] = combine([change], Q @ Q.T, plus=gain), images
        weights = np.linalg.solve(np.eye(len(B)) + B.inner(images), B.inner(both)[:, :count])
        return combine([both, images], np.vstack([np.eye(len(both), count), -weights]))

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

    def _steps(self) -> Iterator[None]:
        if self.pencil.symmetric and is_dissipative(self.pencil):
            residuals = deque([math.inf], maxlen=_PATIENCE)
            for _ in self._real_steps(self._active.shape[1] + len(self.gain)):
                yield
                residuals.append(self.residual)
                if residuals[-1] > residuals[0] / 10:
                    break
        yield from self.ritz_steps()

    def true_residual(self, Z: VectorArray) -> Residual:
        return self.regulator.residual_of([Z])

    def _iterated_pencil(self) -> Pencil:
        return with_update(self.pencil, -self.gain, self.inputs.B)


def _first_residual(regulator: RiccatiEquation) -> VectorArray | None:
    """A factor of ``Q - S R^-1 S'``, the residual of ``X = 0``. None unless that is semidefinite and stays so."""
    inputs, B = regulator.inputs, regulator.sides[0].B
    if abs(inputs.signs.sum()) < len(inputs.signs) or not (regulator.running or inputs.has_cross_term):
        return None
    if not inputs.has_cross_term or inputs.signs[0] < 0:
        return join([B, inputs.S]) if inputs.has_cross_term else B
    # The cost of an output with a feedthrough has S = B K.
    K = np.linalg.lstsq(inner([B], B), inner([B], inputs.S))[0]
    is_output = norms(inputs.S - combine([B], K)).max() <= _IN_RANGE * norms(inputs.S).max()
    return combine([B], square_root(np.eye(len(K)) - K @ K.T)) if is_output and np.linalg.norm(K, 2) < 1 else None


def solve_radi(regulator: RiccatiEquation, tol: float, last: Factors | None) -> Factors | None:
    """The solution from ``X = 0``, which need not stabilize. None if the iteration does not suit, or not get there.

    It goes on from the `last` one, unless the lag of the earlier gains keeps that from `tol`.
    """
    system = regulator.system
    if regulator.discrete or regulator.unfactored or len(system.noise) or system.pencil.is_iterative:
        return None
    if not (W := _first_residual(regulator)):
        return None
    log.info("Solving to a residual of %.0e with the method radi.", tol)
    try:
        if last and isinstance(last.iteration, _Radi) and (result := run_adi(last.iteration, tol)).residual <= tol:
            return result
        result = run_adi(_Radi(regulator, W, tol), tol)
    except (np.linalg.LinAlgError, InversionError):
        return None
    return result if result.has_converged(tol) else None
