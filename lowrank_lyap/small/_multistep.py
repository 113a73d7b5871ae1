"""The small scheme by an exponential Adams method (Norsett; Hochbruck and Ostermann).

On the eigenvectors of ``A`` the drift acts entry by entry, and is taken exactly, however stiff it is or fast it turns.
Only the noise term is replaced by the polynomial through its last values. So the steps follow the modes that carry the
solution, and not the fastest ones. That suits a structure with smooth data.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.special import comb

from lowrank_lyap.linalg import TINY, symmetrized
from lowrank_lyap.small._system import LinearScheme
from lowrank_lyap.support import log

_MOST_CONDITION = 100.0  # guards tol: of the eigenvectors, whose square magnifies rounding errors
# These trade speed.
_ORDER = 6  # values in the polynomial; more would make the method unstable at longer steps
_FIRST_SHARE = 0.1  # of the root of the accuracy: how far the fastest mode turns in a first step, which is of order 1
_SHORT, _TAYLOR_TERMS = 0.25, 12  # a rate times a time, up to which so many terms give the weights to rounding
_LEAST_SHARE = 1e-3  # of the accuracy, that even the shortest step may use; there are few of those
_KEPT = 6  # lengths whose weights are kept; each takes as much memory as eight iterates
_SETTLING = 4 * _ORDER  # steps of a steady length, after which that tells how many the rest will take

_POWERS = np.arange(_ORDER + 1)
_BINOMIALS = comb(_POWERS[:, None], _POWERS)


class _Modal:
    """A symmetric matrix on the complex eigenvectors. Of each two conjugate rows, one is kept."""

    def __init__(self, small: LinearScheme) -> None:
        values, vectors = np.linalg.eig(small.A)
        upper, lower = np.flatnonzero(values.imag > 0), np.flatnonzero(values.imag < 0)
        self._V = np.where(values.imag < 0, -vectors.imag, vectors.real) * np.where(values.imag, math.sqrt(2), 1.0)
        self.condition = float(np.linalg.cond(self._V))
        pairs = sp.lil_array(sp.eye_array(len(values), dtype=complex))
        pairs[upper, upper], pairs[upper, lower] = math.sqrt(0.5), -1j * math.sqrt(0.5)
        pairs[lower, upper], pairs[lower, lower] = math.sqrt(0.5), 1j * math.sqrt(0.5)
        self._pairs, kept = sp.csr_array(pairs), values.imag >= 0
        self._rows, self._count = self._pairs[kept], np.where(values.imag[kept], 2.0, 1.0)
        self._inverse = np.linalg.inv(self._V) if self.condition <= _MOST_CONDITION else self._V
        self.rows, self.columns = values[kept, None], values[None, :]

    def of(self, Y: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray((self._pairs @ (self._rows @ (self._inverse @ Y @ self._inverse.T)).T).T)

    def back(self, X: np.ndarray) -> np.ndarray:
        half = (self._pairs.conj().T @ (self._count[:, None] * X).T).T
        return symmetrized(self._V @ (self._rows.conj().T @ half).real @ self._V.T)


class _Weights:
    """For a length ``h``: what the drift leaves of each entry, and what it makes of the sources ``(t / h)^k``."""

    def __init__(self, modal: _Modal, tau: float) -> None:
        self._tau, self._rates = tau, modal.rows + modal.columns
        self._factors = 1 / ((1 - tau * modal.rows) * (1 - tau * modal.columns))
        self._product, self.fastest = modal.rows * modal.columns, float(np.abs(self._rates).max())
        self._known: dict[float, tuple[np.ndarray, np.ndarray]] = {}

    def __call__(self, h: float) -> tuple[np.ndarray, np.ndarray]:
        """The first is given less 1, or short steps would round it away."""
        self._known[h] = weights = self._known.pop(h, None) or self._new(h)
        if len(self._known) > _KEPT:
            del self._known[next(iter(self._known))]
        return weights

    def _new(self, h: float) -> tuple[np.ndarray, np.ndarray]:
        tau, count = self._tau, round(h / self._tau) if self._tau else 0
        if count == 1:
            change = tau * (self._rates - tau * self._product) * self._factors
            return change, (_POWERS == 0)[:, None, None] * (tau * self._factors)
        if not tau and h * self.fastest <= _SHORT:
            z, terms = h * self._rates, np.arange(_TAYLOR_TERMS)
            series = [[math.factorial(k) / math.factorial(k + j + 1) for j in terms] for k in _POWERS]
            return np.expm1(z), h * np.tensordot(series, np.cumprod([z**0, *[z] * terms[-1]], axis=0), 1)
        first, second = (count // 2 * tau, (count - count // 2) * tau) if tau else (h / 2, h / 2)
        (D1, W1), (D2, W2), a, b = self(first), self(second), first / h, second / h
        shifted = _BINOMIALS * a ** np.maximum(_POWERS[:, None] - _POWERS, 0) * b**_POWERS
        return D1 + D2 + D1 * D2, (a**_POWERS)[:, None, None] * W1 * (1 + D2) + _combined(shifted, W2)


def _combined(C: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Real combinations of complex `matrices`, one for each row of `C`."""
    return (C @ matrices.reshape(len(matrices), -1).view(float)).view(complex).reshape(len(C), *matrices.shape[1:])


class _Adams:
    """The iterate `X` in modal form at the time `now`, and the last values of its noise term."""

    def __init__(self, small: LinearScheme, modal: _Modal, Y0: np.ndarray, F: np.ndarray) -> None:
        self._small, self._modal, self._source = small, modal, modal.of(F)
        self.weights, self.X, self.now = _Weights(modal, small.tau), modal.of(Y0), 0.0
        self._times, self._values = np.zeros(1), modal.of(small.noise(Y0))[None]

    @property
    def order(self) -> int:
        return len(self._times)

    def _polynomial(self, h: float) -> np.ndarray:
        """The map from the values to the coefficients of their polynomial in ``(t - now) / h``."""
        return np.linalg.inv(np.vander((self._times - self.now) / h, increasing=True))

    def after(self, h: float) -> np.ndarray:
        """The iterate after a step of this length."""
        tau = self._small.tau
        change, of_powers = self.weights(round(h / tau) * tau if tau else h)
        powers = _combined(self._polynomial(h), self._values)
        powers[0] += self._source
        return self.X + change * self.X + np.einsum("kij,kij->ij", of_powers[: self.order], powers)

    def attempt(self, h: float) -> tuple[np.ndarray, np.ndarray, float]:
        """That iterate, its noise term, and by how much that value would have changed it, relative to its size."""
        X, nodes = self.after(h), (self._times - self.now) / h
        value = self._modal.of(self._small.noise(self._modal.back(X)))
        missed = value - _combined(self._polynomial(h).sum(axis=0)[None], self._values)[0]
        # The polynomial would gain that times the one which is 0 at the nodes and 1 at the end of the step.
        vanishing = np.poly(nodes)[::-1] / np.prod(1 - nodes)
        effect = missed * _combined(vanishing[None], self.weights(h)[1][: self.order + 1])[0]
        return X, value, float(np.linalg.norm(effect) * self._modal.condition**2 / max(np.abs(X).max(), TINY))

    def accept(self, h: float, X: np.ndarray, value: np.ndarray) -> None:
        self.X, self.now = X, self.now + h
        self._times = np.append(self.now, self._times[: _ORDER - 1])
        self._values = np.concatenate([[value], self._values[: _ORDER - 1]])


def multistep(
    small: LinearScheme, Y0: np.ndarray, F: np.ndarray, times: Sequence[float], accuracy: float, most: float
) -> tuple[dict[float, np.ndarray], float] | None:
    """The iterates at these positive `times`, and their relative error. None if that takes more than `most` steps."""
    modal, tau, end, waiting = _Modal(small), small.tau, max(times), sorted(set(times))
    if not modal.condition <= _MOST_CONDITION:
        return None
    adams, states, error, steady = _Adams(small, modal, Y0, F), {}, 0.0, 0
    first = _FIRST_SHARE * math.sqrt(accuracy) / (adams.weights.fastest + small.noise_rate + 1 / end)
    h = tau or end / 2 ** math.ceil(math.log2(end / first))
    for taken in range(1, int(most)):
        X, value, local = adams.attempt(h)
        allowed, steady = accuracy * max(h / end, _LEAST_SHARE), steady + 1
        if not math.isfinite(local) or (steady > _SETTLING and taken + (end - adams.now) / h > most):
            break
        if local > 2 * allowed and h > tau:
            h /= 2
            continue
        while waiting and waiting[0] <= adams.now + h + tau / 2:
            time = waiting.pop(0)
            states[time] = modal.back(adams.after(time - adams.now) if time > adams.now + tau / 2 else adams.X)
        error += local
        if not waiting:
            log.debug("Took %d long steps.", taken)
            return states, error
        adams.accept(h, X, value)
        if local * 2**adams.order < allowed:
            h, steady = 2 * h, 0
    return None
