"""The first vectors for a structure, whose solution carries wave fronts.

A front takes a long chain of solves, each from the one before, where the rounds of a basis add many short ones. So the
problem without its noise is solved first, on such a chain, and the few directions that its trajectory needs start the
basis. What the noise scatters from a front is smoother.
"""

import math

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from lowrank_lyap.differential._problem import Problem
from lowrank_lyap.linalg import EPS, join, orthonormalize, symmetric_norm, take, truncate
from lowrank_lyap.pencil import Basis
from lowrank_lyap.projection import KrylovSpace
from lowrank_lyap.small import flow_without_noise
from lowrank_lyap.support import log, threaded_blas

_FIRST_DEPTH, _DEEPER = 24, 1.5  # solves in the chain before its first look, and the factor from each look to the next
_POLE_SHARE = (
    0.7  # a chain of d solves follows the frequencies up to about d / T, and does so best with a pole below that
)
_SETTLED = 0.2  # of tol: the change between two looks that ends the chain
_FAINT = 0.002  # of tol: the weight in the trajectory from which a direction is needed to carry a source
_ROOM_SHARE = 2  # the chain may take one part in so many of the columns that a basis may


def _lengthen(chain: Basis, U: VectorArray, pole: float, count: int) -> VectorArray:
    """Add so many solves after the block `U`, and return the last. In one array, narrow blocks cost no copies."""
    pencil, before = chain.pencil, len(chain)
    V, size = np.empty((U.dim, before + count * len(U)), order="F"), before
    V[:, :size] = join(chain.trial).to_numpy()
    for _ in range(count):
        U = orthonormalize(pencil.shift_invert(pole, U), chain.product, [U.space.make_array(V[:, :size])])
        V[:, size : size + len(U)] = U.to_numpy()
        size += len(U)
    chain.append(take(U.space.make_array(V), slice(before, size)))
    return U


def add_waves(krylov: KrylovSpace, problem: Problem) -> None:
    """Add the directions in which the source and the initial value travel."""
    grams = [gram and gram.factor for gram in (problem.source, problem.initial)]
    room = krylov.capacity.columns // _ROOM_SHARE
    if not (factors := [U for U in grams if U]) or _FIRST_DEPTH * sum(map(len, factors)) > room:
        return
    pencil, T, tau, rate = problem.pencil, problem.T, problem.tau, krylov.poles.lowest
    chain = Basis(pencil, rate)
    U, depth, before = chain.extend(pencil.solve(krylov.poles[0], join(factors))), 1, np.zeros((0, 0))
    while True:
        start, depth = depth, max(_FIRST_DEPTH, round(_DEEPER * depth))
        with pencil.borrowing(pole := rate + min(_POLE_SHARE * depth / T, 1 / tau if tau else math.inf)):
            U = _lengthen(chain, U, pole, depth - start)
        with threaded_blas(len(chain)), np.errstate(all="ignore"):
            ritz = chain.ritz()
            F, Y0 = ((b := ritz.restrict(V or U.empty())) @ b.T for V in grams)
            power, forced = flow_without_noise(ritz.A, F, tau, T)
            free, passed = power @ Y0 @ power.T, flow_without_noise(ritz.A, Y0, tau, T)[1] if Y0.any() else Y0
            if not np.isfinite([free, forced, passed]).all():
                return
            Y = ritz.right @ (free + forced) @ ritz.right.T
            change = symmetric_norm(Y - np.pad(before, (0, len(Y) - len(before))))
        log.debug("A chain of %d vectors has changed by %.1e.", len(chain), change / (symmetric_norm(Y) or 1.0))
        if change <= _SETTLED * problem.tol * symmetric_norm(Y) or not len(U) or _DEEPER * len(chain) > room:
            break
        before = Y
    # No integral over time smooths the front of an initial value, so its amplitude counts, and not its square.
    needed = truncate(forced, _FAINT * problem.tol)[0], truncate(passed, max((_FAINT * problem.tol) ** 2, EPS))[0]
    for C in needed:
        krylov.basis.extend(ritz.expand(C))
