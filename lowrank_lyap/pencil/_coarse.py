"""A pencil on a 1D mesh, projected on the piecewise linear functions of a coarser one."""

import numpy as np
import scipy.sparse as sp

from lowrank_lyap.linalg import MatrixOperator, symmetrized
from lowrank_lyap.pencil._kinds import make_pencil
from lowrank_lyap.pencil._pencil import Mass, Pencil

_JUMP = 2.0  # the ratio of neighbouring scales of time at which a mode has a kink, so that both nodes are kept


def coarse_pencil(pencil: Pencil, line: np.ndarray, count: int) -> tuple[Pencil, sp.csr_array]:
    """The projection of a symmetric `pencil`, whose unknowns lie at the places `line`, on about `count` of them.

    The second result interpolates from those. They are evenly spaced in wavelengths, whatever the mesh and the
    coefficients are.
    """
    assert pencil.matrices is not None
    order, (A, E) = np.argsort(line), (M.matrix for M in pencil.matrices)
    x, phases = line[order], np.sqrt(E.diagonal() / np.maximum(np.abs(A.diagonal()), np.finfo(float).tiny))[order]
    total = np.cumsum(phases)
    even = np.searchsorted(total, np.linspace(0, total[-1], count)[:-1])
    kinks = np.flatnonzero(np.abs(np.diff(np.log(phases))) > np.log(_JUMP))
    nodes = x[np.unique(np.concatenate([even, kinks, kinks + 1, [len(x) - 1]]))]
    left = np.clip(np.searchsorted(nodes, line, side="right") - 1, 0, len(nodes) - 2)
    share = (line - nodes[left]) / np.diff(nodes)[left]
    columns, weights = np.column_stack([left, left + 1]).ravel(), np.column_stack([1 - share, share]).ravel()
    P = sp.csr_array((weights, columns, np.arange(0, len(columns) + 1, 2)), shape=(len(line), len(nodes)))
    A, E = (MatrixOperator.known_symmetric(sp.csr_array(symmetrized(P.T @ M @ P))) for M in (A, E))
    return make_pencil(A, E, Mass.DEFINITE, pencil.solver), P
