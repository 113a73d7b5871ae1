"""The sizes of a matrix's entries off the diagonal, as a graph, and the similarity that evens them out.

In the units ``exp(t)`` of the states, the entry ``m_ij`` becomes ``m_ij exp(t_j - t_i)``. Every fit here asks for
certain differences ``t_j - t_i``, in the sense of least squares, which is one solve with a graph Laplacian. Unlike
sweeps over the rows, that reaches the far end of a mesh at once, and its outcome does not depend on the units that
it starts from.

A partition of the states is an array of labels. The states of one part keep their units relative to each other.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from lowrank_lyap.linalg._direct import DirectSolver
from lowrank_lyap.linalg._operators import MatrixOperator

_FAINT = 1e-7  # a coupling below this may be what an assembly left of a zero, and has no say in a fit
_WEIGHT_RANGE = 1e-10  # between the weights of one fit, so that its Laplacian can be factored
_NEWTON_STEPS = 40  # each takes a factor of about e off the largest entries
_OUT_OF_REACH = np.exp(_NEWTON_STEPS / 2)  # an entry that those steps may not bring down
_EVEN = 0.05  # the change in the logarithm of an entry at which balancing stops
_LARGE = np.log(4.0)  # the logarithm of an entry between two blocks that is worth lowering
_RAISES = 50  # passes that do so; each reaches one block further down
_FULL = 0.05  # the share of nonzero entries from which a dense factorization is faster
_LOG_RANGE = 300  # entries stay within exp(+-300), so that the product of two neither overflows nor underflows


def magnitudes(M: np.ndarray | sp.sparray) -> sp.csr_array:
    """``|M|`` without its diagonal and its zeros."""
    M = sp.coo_array(M)
    kept = (M.row != M.col) & (M.data != 0)
    return sp.csr_array((np.abs(M.data[kept]), (M.row[kept], M.col[kept])), shape=M.shape)


def in_units(M: sp.csr_array, logarithms: np.ndarray) -> sp.csr_array:
    """The magnitudes `M` once the states have the units ``exp(logarithms)``."""
    M = M.tocoo()
    data = np.exp(np.clip(np.log(M.data) + logarithms[M.col] - logarithms[M.row], -_LOG_RANGE, _LOG_RANGE))
    return sp.csr_array((data, (M.row, M.col)), shape=M.shape)


def select(M: sp.csr_array, kept: np.ndarray) -> sp.csr_array:
    """The stored entries of `M` for which `kept` is true."""
    M = M.tocoo()
    return sp.csr_array((M.data[kept], (M.row[kept], M.col[kept])), shape=M.shape)


def inside(M: sp.csr_array, parts: np.ndarray) -> np.ndarray:
    """For each stored entry, whether its row and its column are in one part."""
    M = M.tocoo()
    return parts[M.row] == parts[M.col]


def components(M: np.ndarray | sp.csr_array) -> np.ndarray:
    """The partition into the states that the entries of a symmetric matrix link."""
    return connected_components(sp.csr_array(M != 0), connection="strong")[1]


def joined(parts: np.ndarray, M: sp.csr_array, connection: str = "weak") -> np.ndarray:
    """The partition in which parts are one if the entries of `M` link them; both ways, if it is "strong"."""
    M, count = M.tocoo(), parts.max() + 1
    links = sp.csr_array((np.ones(M.nnz, bool), (parts[M.row], parts[M.col])), shape=(count, count))
    return connected_components(links, connection=connection)[1][parts]


def _fit(parts: np.ndarray, weights: sp.csr_array, differences: np.ndarray) -> np.ndarray:
    """The ``t``, constant on each part, whose ``t_j - t_i`` are nearest to `differences` on the stored entries."""
    between, count = ~inside(weights, parts), parts.max() + 1
    if not between.any():
        return np.zeros(len(parts))
    edges = weights.tocoo()
    i, j, w = parts[edges.row[between]], parts[edges.col[between]], edges.data[between]
    adjacency = sp.csr_array((w, (i, j)), shape=(count, count))
    adjacency += adjacency.T
    diagonal = adjacency.sum(axis=1)
    # The differences leave a constant free in each component, so one of its parts is held at 0.
    held = np.unique(connected_components(adjacency, directed=False)[1], return_index=True)[1]
    diagonal[held] += w.max()
    laplacian = sp.csr_array(sp.diags_array(diagonal) - adjacency)
    operator = MatrixOperator.known_symmetric(laplacian.toarray() if laplacian.nnz > _FULL * count**2 else laplacian)
    solve, t = DirectSolver().factorization(operator).solve, np.zeros(count)
    for _ in range(2):  # a refinement, so that a matrix that can become symmetric does so up to rounding
        misfit = w * (differences[between] - t[j] + t[i])
        t += solve(np.bincount(j, misfit, count) - np.bincount(i, misfit, count), False)
    return t[parts]


def pairs(M: sp.csr_array) -> sp.csr_array:
    """``sqrt(m_ij m_ji)``, which no change of units alters."""
    return sp.csr_array(M.sqrt().multiply(M.T.sqrt()))


def even_pairs(M: sp.csr_array, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The units that bring each ``m_ij`` nearest to ``m_ji``, and the partition that these pairs tie together."""
    strengths = pairs(M)
    strengths = select(strengths, strengths.data > _FAINT)
    if not strengths.nnz:
        return np.zeros(len(parts)), parts
    edges = strengths.tocoo()
    differences = np.log(strengths.data / M[edges.row, edges.col])
    return _fit(parts, strengths.minimum(1.0), differences), joined(parts, strengths)


def balance(M: sp.csr_array, parts: np.ndarray) -> np.ndarray:
    """The logarithms of the units that balance the dimensionless magnitudes `M`, with each of the `parts` rigid.

    Within each irreducible block they minimize the sum of the entries, as Osborne's balancing does. Between the
    blocks that sum has no minimum, and the entries get the size 1, or less.
    """
    blocks = joined(parts, M, "strong")
    cycles = select(M, inside(M, blocks))
    t, paired = even_pairs(cycles, parts)
    t += _towards_one(in_units(cycles, t), paired)
    if in_units(cycles, t).max() > _OUT_OF_REACH:  # even pairs along a chain, beside an entry that leaps over it
        t = min(t, _towards_one(cycles, parts), key=lambda start: in_units(cycles, start).sum())
    t += _minimize_sum(in_units(cycles, t), parts)
    between = _largest_between(in_units(M, t), blocks)
    return t + _at_most_one(between, _towards_one(between, np.arange(blocks.max() + 1)))[blocks]


def _at_most_one(M: sp.csr_array, t: np.ndarray) -> np.ndarray:
    """Where paths disagree, a fit leaves large entries. A state that they drive gets a unit to match."""
    edges, t = M.tocoo(), t.copy()
    for _ in range(_RAISES):
        wanted = np.log(edges.data) + t[edges.col]
        if not (large := wanted > t[edges.row] + _LARGE).any():
            break
        np.maximum.at(t, edges.row[large], wanted[large])
    return t


def _towards_one(M: sp.csr_array, parts: np.ndarray) -> np.ndarray:
    return _fit(parts, M.sign(), -np.log(M.data))


def _largest_between(M: sp.csr_array, parts: np.ndarray) -> sp.csr_array:
    """The largest entry from each part to each other one."""
    edges, count = select(M, ~inside(M, parts)).tocoo(), parts.max() + 1
    places, place = np.unique(parts[edges.row].astype(np.int64) * count + parts[edges.col], return_inverse=True)
    largest = np.zeros(len(places))
    np.maximum.at(largest, place, edges.data)
    return sp.csr_array((largest, np.divmod(places, count)), shape=(count, count))


def _minimize_sum(M: sp.csr_array, parts: np.ndarray) -> np.ndarray:
    """Newton's method. The sum is convex in ``t``, and its Hessian is the Laplacian with the entries as weights."""
    M, t = select(M, ~inside(M, parts)), np.zeros(len(parts))
    edges = M.tocoo()
    for _ in range(_NEWTON_STEPS if M.nnz else 0):
        weights = M.copy()
        weights.data = np.maximum(M.data, max(_FAINT, _WEIGHT_RANGE * M.data.max()))
        step = _fit(parts, weights, -M.data / weights.data)
        changes = step[edges.col] - step[edges.row]
        largest = np.abs(changes).max()
        if largest < _EVEN:
            break
        step /= max(1.0, changes.max())  # the quadratic model holds while no entry grows by more than e
        M, t = in_units(M, step), t + step
    return t


def spread(M: sp.csr_array, logarithms: np.ndarray) -> np.ndarray:
    """The least ``t >= logarithms`` with ``t_i >= t_j + log m_ij`` for entries up to 1: how far sizes pass on."""
    size, known = len(logarithms), np.flatnonzero(np.isfinite(logarithms))
    edges, top = M.tocoo(), logarithms[known].max()
    # Shortest paths from one more node, which leads to each state at the cost of its own size.
    costs = np.concatenate([np.maximum(-np.log(edges.data), 0.0), top - logarithms[known]])
    ends = np.concatenate([edges.col, np.full(len(known), size)]), np.concatenate([edges.row, known])
    graph = sp.csr_array((costs, tuple(end.astype(np.int32) for end in ends)), shape=(size + 1, size + 1))
    return top - dijkstra(graph, indices=size)[:size]
