"""The noise terms of a file, what kind they are, and what else goes by the letter N."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg import Matrix
from lowrank_lyap.readers._matrices import bystander, checked, fitted, is_empty, listing, number
from lowrank_lyap.readers._variables import KIND_NAME, Variable, Variables
from lowrank_lyap.support import warn

KINDS = ("stochastic", "bilinear", "none")
_TERM = re.compile(r"N_?(\d*)", re.IGNORECASE)
# Matrices that were computed, or saved in single precision, meet an identity only so well.
_ROUNDING = 1e-6
_OPTIONS = (
    "Pass noise='stochastic' for N x dW, noise='bilinear' for N x u, or noise='none' to leave N out "
    "(on the command line: --noise stochastic, and so on)."
)


def read_noise(
    variables: Variables, noise: str | None, n: int, inputs: int, path: Path
) -> tuple[str, dict[int, Matrix]]:
    """The kind of noise that the caller or the file states, and the terms in order, by their position from 0.

    A number that the file skips is skipped here too.
    """
    stored = variables[KIND_NAME].load() if KIND_NAME in variables else None
    if stored is not None and (not isinstance(stored, str) or stored not in KINDS):
        raise InputError(f"{variables[KIND_NAME]} must be the text 'stochastic', 'bilinear' or 'none'.")
    if noise and stored not in (None, "none", noise):
        raise InputError(f"{path} holds a {stored} model, but noise is {noise!r}. Leave out the noise option.")
    if noise == "none":
        return noise, {}
    kind = noise or stored
    terms = _terms(_candidates(variables, n, inputs, expected=kind not in (None, "none")), n, path)
    if noise and not terms:
        raise InputError(
            f"{path} has no noise terms N, N1, N2, ... to read as {noise}; it holds {listing(variables)}. "
            "Rename them, or leave out the noise option."
        )
    if stored and (stored != "none") != bool(terms):
        raise InputError(
            f"{variables[KIND_NAME]} is {stored!r}, but the file has {'' if terms else 'no '}noise "
            f"terms. Correct or remove {KIND_NAME}."
        )
    if terms and not kind:
        raise InputError(f"{path} has noise terms N, but does not say what they multiply. {_OPTIONS}")
    return kind or "none", terms


class _Candidate(NamedTuple):
    position: int | None  # None for a plain N
    variable: Variable
    value: Any


def _candidates(variables: Variables, n: int, inputs: int, expected: bool) -> list[_Candidate]:
    """The variables to read as terms. One that may be a term is never left out without a warning."""
    named = []
    for name, variable in variables.items():
        if match := _TERM.fullmatch(name):
            index, value = int(match[1]) if match[1] else None, _load(variable)
            is_size = _is_size(value) and (n > 1 or (name.islower() and "A" in variables))
            if not is_size and not (index is None and is_empty(value)):
                named.append(_Candidate(index, variable, value))
    kept, doubtful = [], []
    for candidate in named:
        index, variable, value = candidate
        role = _other_role(value, variables, n, inputs) if index is None else None
        fits = _may_hold_terms(value, n, numbered=index is not None)
        if fits and not role:
            kept.append(candidate)
        elif fits or not role:
            doubtful.append((candidate, role))
    if expected and not kept:  # then they are meant as terms, and a wrong shape is an error
        return [candidate for candidate, _ in doubtful]
    for (index, variable, value), role in doubtful:
        if index is not None and any(other.position is not None for other in kept):  # a misfit in a series of terms
            kept.append(_Candidate(index, variable, value))
        elif not role:
            warn(f"{variable} is ignored, since a noise term would be {n} x {n}. Pass noise='none' if that is right.")
        elif abs(value).sum():
            warn(f"{variable} is taken for {role} and ignored, but has the shape of a noise term. {_OPTIONS}")
    return kept


def _load(variable: Variable) -> Any:
    try:
        return variable.load()
    except InputError as error:
        raise InputError(f"{error} If {variable.name} is no noise term, pass noise='none'.") from error


def _is_size(value: Any) -> bool:
    """Scripts call their grid sizes n, N or n1, and those are saved with the workspace."""
    count = number(value)
    return count is not None and count >= 1 and count.is_integer()


def _may_hold_terms(value: Any, n: int, numbered: bool) -> bool:
    """Whether `value` has the shape of one or more terms, or so nearly that a mistake is likelier than another use."""
    if isinstance(value, list):
        return any(_may_hold_terms(item, n, numbered=True) for item in value) or not value
    shape = getattr(value, "shape", None)
    if shape is None:  # text or a struct
        return False
    if len(shape) < 2:
        return n == math.prod(shape) == 1
    if len(shape) > 2:
        return shape.count(n) >= 2
    if numbered and (0 in shape or shape[0] == shape[1] > 1):
        return True
    return min(shape) == n and max(shape) % n == 0


def _other_role(value: Any, variables: Variables, n: int, inputs: int) -> str | None:
    """What else a plain N is, going by its entries and by the variables beside it."""
    if number(value) == 0 and n > 1:
        return "a matrix of zeros"
    shape = _matrix_shape(value)
    if shape not in ((inputs, inputs), (n, inputs)):
        return None
    N = sp.coo_array(value.reshape(shape).astype(complex))
    J, Q, R = (bystander(variables, name) for name in "JQR")
    has_form = shape == (inputs, inputs) and _matrix_shape(J) == _matrix_shape(R) == (n, n)
    if has_form and abs(N + N.T).max() <= _ROUNDING * abs(N).max():
        return "the skew-symmetric feedthrough of a port-Hamiltonian form"
    if shape == (n, inputs) and _matrix_shape(Q) == (n, n) and _matrix_shape(R) == (inputs, inputs):
        # The weight [[Q, N], [N', R]] is semidefinite, and so is each of its 2 x 2 principal blocks.
        q, r = (abs(M.reshape(_matrix_shape(M)).diagonal()).astype(float) for M in (Q, R))
        if np.all(abs(N.data) ** 2 <= (1 + _ROUNDING) * q[N.row] * r[N.col]):
            return "the cross weight of a regulator"
    return None


def _matrix_shape(value: Any) -> tuple[int, ...]:
    """The shape of a numeric array, in which a vector is a column; () for anything else."""
    if not hasattr(value, "dtype") or value.dtype.kind not in "biufc":
        return ()
    return value.shape + (1,) * (2 - value.ndim)


def _terms(candidates: list[_Candidate], n: int, path: Path) -> dict[int, Matrix]:
    for place, (index, variable, _) in enumerate(candidates):
        for other in candidates[:place]:
            if None in (index, other.position) or index == other.position:
                raise InputError(
                    f"{path} has noise terms both as {other.variable.name} and as {variable.name}. Keep one of the two."
                )
    if candidates and candidates[0].position is None:
        return dict(enumerate(_split(candidates[0].variable, candidates[0].value, n)))
    numbered = {index or 0: (value, str(variable)) for index, variable, value in candidates}
    first = 0 if 0 in numbered else 1
    return {index - first: _term(*numbered[index], n) for index in sorted(numbered)}


def one_for_each_input(terms: dict[int, Matrix], n: int, inputs: int, path: Path) -> list[Matrix]:
    """The terms of a bilinear model, with zeros for the inputs that have none."""
    if max(terms) >= inputs:
        # Inventing inputs would hide the likelier causes: stochastic terms, or the wrong B.
        raise InputError(
            f"{path} has bilinear terms for {max(terms) + 1} inputs, but B has columns for {inputs}. "
            "Add a zero column to B for each input that acts only through N, or read the terms as stochastic."
        )
    return [terms[index] if index in terms else sp.csr_array((n, n)) for index in range(inputs)]


def _term(value: Any, label: str, n: int) -> Matrix:
    return sp.csr_array((n, n)) if is_empty(value) else fitted(value, label, n, n)


def _split(variable: Variable, value: Any, n: int) -> list[Matrix]:
    """The terms in one variable: a cell array, a 3D array, or one or more matrices side by side."""
    if isinstance(value, np.ndarray) and value.ndim == 3:
        if value.shape == (n, n, n) and n > 1:
            raise InputError(
                f"{variable} is {n} x {n} x {n}, so either its first or its last axis may count the terms. "
                "Store them as N1, N2, ..."
            )
        value = list(np.moveaxis(value, 2, 0) if value.shape[:2] == (n, n) else value)
    if isinstance(value, list):
        return [_term(item, f"Term {index} of {variable}", n) for index, item in enumerate(value, 1)]
    matrix = checked(value, str(variable))
    rows, columns = matrix.shape
    if rows == n and columns > n and columns % n == 0:
        return [matrix[:, start : start + n].copy() for start in range(0, columns, n)]
    return [fitted(matrix, str(variable), n, n)]
