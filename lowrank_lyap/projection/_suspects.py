"""Confirming that a mode grows, by inverse iteration next to its eigenvalue.

Far from normality, a large basis has Ritz values that belong to no mode. One that holds nothing but modes has none.
"""

from collections.abc import Sequence

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from lowrank_lyap.linalg import EPS, join, probe_vectors, rows_times
from lowrank_lyap.pencil import Pencil, shift_beside, typical_rate

_SHIFTS, _SWEEPS = 4, 6  # each shift is the Rayleigh quotient that so many sweeps with the last one have left
_MARGIN = 100.0  # guards the verdict: a real part must be so many times its error


def growing_eigenvectors(pencil: Pencil, suspects: Sequence[complex]) -> list[VectorArray]:
    """Real vectors that span the modes next to these `suspects`, as far as those surely grow."""
    found = (_eigenpair(pencil, suspect) for suspect in suspects if pencil.takes_complex_shifts or not suspect.imag)
    modes: dict[complex, VectorArray] = {}
    for value, error, x in filter(None, found):
        is_new = all(abs(value - other) > _MARGIN * error for other in modes)
        if value.real > _MARGIN * error and is_new:
            x = x * (1 / x.dofs([int(x.amax()[0][0])])[0, 0])
            if isinstance(x.space, NumpyVectorSpace):  # balanced units would blow up what is left of unrelated states
                x = rows_times(x, np.abs(x.to_numpy()[:, 0]) > EPS)
            modes[value] = join([x.real, x.imag]) if abs(value.imag) > _MARGIN * error else x.real
    return list(modes.values())


def _eigenpair(pencil: Pencil, value: complex) -> tuple[complex, float, VectorArray] | None:
    """The nearest eigenvalue, about its error, and its right eigenvector. None if the iteration does not settle."""
    x = y = probe_vectors(pencil.space, 1)
    for _ in range(_SHIFTS):
        shift = shift_beside(pencil, value)
        try:
            with pencil.borrowing(shift):
                for _ in range(_SWEEPS):
                    x, y = pencil.shift_invert(shift, x), pencil.T.shift_invert(shift.conjugate(), y)
                    x, y = x * (1 / x.norm()[0]), y * (1 / y.norm()[0])
        except InversionError:
            return None
        Ax, Ex = pencil.A.apply(x), pencil.E.apply(x)
        if not (overlap := y.inner(Ex).item()):
            return None
        value, before = complex(y.inner(Ax).item() / overlap), value
        if abs(value - before) <= abs(shift - before):
            rounding = EPS * typical_rate(pencil) * Ex.norm()[0]
            residual = (Ax - Ex * (value if value.imag else value.real)).norm()[0] + rounding
            return value, float(residual / abs(overlap)), x if np.iscomplex(shift) else x.real
    return None
