"""Checking that an initial value meets the constraints."""

import numpy as np
import scipy.sparse as sp
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.constraints._find import any_shifted, zero_rows
from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg import UpdatedOperator, own_units

_VIOLATION = 1e-8  # beside the state; a solver that made the value can leave so much, and it changes a cost no more


def require_on_constraints(
    A: Operator, E: Operator, X: VectorArray, name: str, forcing: VectorArray | None = None
) -> None:
    """Raise unless ``A X + forcing`` is 0 in the rows where ``E`` is, whatever the units are."""
    rows, matrix = np.flatnonzero(zero_rows(E.matrix)), (A.base if isinstance(A, UpdatedOperator) else A).matrix
    sides = A.apply(X) if forcing is None else A.apply(X) + forcing
    defects, terms, sizes = np.abs(sides.to_numpy()[rows]), abs(sp.csr_array(matrix)[rows]), np.abs(X.to_numpy())
    if np.all(defects <= _VIOLATION * (terms @ sizes)):
        return
    # All terms of a constraint may be rounded zeros, as on a boundary. So they are held against the whole state.
    units = own_units(any_shifted(sp.csr_array(matrix), sp.csr_array(E.matrix))).right
    excess = defects > _VIOLATION * np.outer(terms @ units, (sizes / units[:, None]).max(axis=0))
    if broken := rows[excess.any(axis=1)].tolist():
        plus, argument = ("", "") if forcing is None else (" + forcing", ", forcing")
        raise InputError(
            f"{name} breaks {len(broken):,} of the {len(rows):,} constraints: row {broken[0]} of E is 0, but that of "
            f"A {name}{plus} is not. system.consistent({name}{argument}) gives the state that meets them."
        )
