"""The noise terms of a file, and what kind they are."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg._inputs import Matrix
from lowrank_lyap.readers._matrices import checked, fitted, is_empty, listing, number
from lowrank_lyap.readers._variables import KIND_NAME, Variable, Variables

KINDS = ("stochastic", "bilinear")
_TERM = re.compile(r"N_?(\d*)", re.IGNORECASE)


def noise_terms(variables: Variables, n: int, path: Path) -> dict[int, Matrix]:
    """The terms in order, by their position from 0. A number that the file skips is skipped here too."""
    found: dict[int | None, tuple[Variable, Any]] = {}
    for name, variable in variables.items():
        if not (match := _TERM.fullmatch(name)):
            continue
        value = variable.load()
        index = int(match[1]) if match[1] else None
        is_size = _is_count(value) and (n > 1 or (name.islower() and "A" in variables))
        if is_size or (index is None and is_empty(value)):
            continue
        if found and (index is None or None in found or index in found):
            other, _ = found.get(index) or next(iter(found.values()))
            raise InputError(
                f"{path} has noise terms both as {other.name} and as {variable.name}. Keep one of the two."
            )
        found[index] = variable, value
    if None in found:
        return dict(enumerate(_split(*found[None], n)))
    indices = sorted(index for index in found if index is not None)
    first = 0 if 0 in found else 1
    return {index - first: _term(found[index][1], str(found[index][0]), n) for index in indices}


def noise_kind(variables: Variables, noise: str | None, has_terms: bool, path: Path) -> str | None:
    """The kind of noise that the caller or the file states; None for a model without noise."""
    if noise and not has_terms:
        raise InputError(
            f"{path} has no noise terms N, N1, N2, ... to read as {noise}; it holds {listing(variables)}. "
            "Rename them, or leave out the noise option."
        )
    stored = variables[KIND_NAME].load() if KIND_NAME in variables else None
    if stored is not None and (not isinstance(stored, str) or stored not in (*KINDS, "none")):
        raise InputError(f"{variables[KIND_NAME]} must be the text 'stochastic', 'bilinear' or 'none'.")
    if stored is not None and (stored in KINDS) != has_terms:
        raise InputError(
            f"{variables[KIND_NAME]} is {stored!r}, but the file has {'' if has_terms else 'no '}noise "
            f"terms. Correct or remove {KIND_NAME}."
        )
    if not has_terms:
        return None
    if noise and stored and noise != stored:
        raise InputError(f"{path} holds a {stored} model, not a {noise} one. Leave out the noise option.")
    if not (noise or stored):
        raise InputError(
            f"{path} has noise terms N, but does not say what they multiply. Pass noise='stochastic' for "
            "N x dW or noise='bilinear' for N x u (on the command line: --noise stochastic or "
            "--noise bilinear)."
        )
    return noise or stored


def one_for_each_input(terms: dict[int, Matrix], n: int, inputs: int, path: Path) -> list[Matrix]:
    """The terms of a bilinear model, with zeros for the inputs that have none."""
    if max(terms) >= inputs:
        # Inventing inputs would hide the likelier causes: stochastic terms, or the wrong B.
        raise InputError(
            f"{path} has bilinear terms for {max(terms) + 1} inputs, but B has columns for {inputs}. "
            "Add a zero column to B for each input that acts only through N, or read the terms as stochastic."
        )
    return [terms[index] if index in terms else sp.csr_array((n, n)) for index in range(inputs)]


def _is_count(value: Any) -> bool:
    """Scripts call their grid sizes n, N or n1, and those are saved with the workspace."""
    count = number(value)
    return count is not None and count >= 1 and count.is_integer()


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
