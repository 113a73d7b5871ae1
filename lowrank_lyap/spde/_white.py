"""Space-time white noise in 1D.

Its term ``sigma^2 mass(weight=l)``, with ``l(x) = sum_ij L_ij phi_i(x) phi_j(x)``, integrates a polynomial of
degree 4p. A Gauss rule of that degree is exact, and makes it modal noise with one mode of rank one for each
point: ``N_q = sigma sqrt(w_q) phi(x_q) phi(x_q)'``.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray

import fem
from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg import MatrixOperator, symmetrized
from lowrank_lyap.model import Noise, ProjectedNoise
from lowrank_lyap.pencil import RitzBasis
from lowrank_lyap.small import solve_split
from lowrank_lyap.spde._bands import band_of_inverse
from lowrank_lyap.spde._panels import MassOfField, compress_panels
from lowrank_lyap.support import Dense

_SAME_NOISE = 1e-9  # the relative difference between two rules that rounding explains, if both are exact
_FINEST_PANELS = 1e-14  # a finer accuracy would halve the panels for their rounding errors
_PANEL_MARGIN = 10  # they are so much more accurate than tol, so that the error estimate can leave them out
_MOST_FEEDBACK = 0.5  # caps ``sigma^2 response``, at 1 of which the intensity would be infinite
_BELOW_MEDIAN = 25  # the shift lies so far below the median rate; a lower one has less bias, and cancels more digits
_GROWTH_MARGIN = 2  # on the rate of a mode that grows, so that the shifted matrix is safely definite
_WIDEST_BAND = 8  # beyond it, A is not taken for a differential operator on this mesh, and gets no closure
_MASS_LIKE = 0.5  # the share of its entries' sizes that their sum must keep; a stiffness matrix keeps almost none
_TAIL_ACCURACY = 1e-9  # of a term that is small itself


class WhiteModes(Noise):
    """The modes at the quadrature `points`, in ascending order; `weights` holds ``sigma^2 w_q``."""

    is_white = True

    def __init__(self, space: fem.Space, points: np.ndarray, weights: np.ndarray, values: sp.csr_array) -> None:
        self.space, self.points, self.weights, self.values = space, points, weights, values
        self.line = space.points[0]

    @classmethod
    def on(cls, space: fem.Space, sigma: float) -> "WhiteModes":
        """The noise of strength `sigma`."""
        values, weights, points = space.quadrature(4 * space.degree)
        order = np.argsort(points[0], kind="stable")
        return cls(space, points[:, order], sigma**2 * weights[order], values[order])

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, index: int) -> Operator:
        row = self.values[[index]]
        return MatrixOperator(sp.csr_array(np.sqrt(self.weights[index]) * (row.T @ row)))

    @property
    def T(self) -> "WhiteModes":
        return self

    @property
    def symmetric(self) -> bool:
        return True

    @cached_property
    def _transposed(self) -> sp.csr_array:
        return sp.csr_array(self.values.T)

    @cached_property
    def mass_diagonal(self) -> np.ndarray:
        """The diagonal of the mass matrix without a weight."""
        return self.space.mass().diagonal()

    def at_points(self, nodal: np.ndarray) -> np.ndarray:
        """At each point, a mean of these values of the unknowns around it."""
        sizes = abs(self.values)
        return sizes @ nodal / sizes.sum(axis=1)

    def test(self, at_points: np.ndarray, like: VectorArray) -> VectorArray:
        """``sum_q at_points_q phi(x_q)``, in the space of `like`."""
        return like.space.from_numpy(self._transposed @ at_points)

    def apply(self, Z: VectorArray, U: VectorArray) -> VectorArray:
        field = np.sum((self.values @ Z.to_numpy()) ** 2, axis=1)
        return self.test((self.weights * field)[:, None] * (self.values @ U.to_numpy()), U)

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, sp.csr_array]:
        """The flat positions ``(i, j)`` of the mass matrix's pattern, and ``phi_i phi_j`` at each point."""
        pattern = (abs(self._transposed) @ abs(self.values)).tocoo()
        products = self._transposed[pattern.row].multiply(self._transposed[pattern.col])
        return np.ravel_multi_index((pattern.row, pattern.col), pattern.shape), sp.csr_array(products)

    def apply_dense(self, L: np.ndarray) -> np.ndarray:
        positions, products = self._pairs
        total = np.zeros(L.shape)
        total.flat[positions] = products @ (self.weights * (L.flat[positions] @ products))
        return total

    def strength(self, E: Operator) -> float:
        return 0.0  # it couples all modes, so none grows unseen

    def project(self, ritz: RitzBasis, tau: float, tol: float) -> ProjectedNoise:
        return _ProjectedWhite(self, ritz, tau, tol)

    def sample(self, X: VectorArray, dW: np.ndarray) -> VectorArray:
        at_points = self.values @ X.to_numpy()
        at_points *= dW
        at_points *= np.sqrt(self.weights)[:, None]
        return self.test(at_points, X)

    def driven_like(self, finer: Noise) -> Noise:
        # The finer mesh's rule is exact on this mesh too, if that is nested in it.
        if isinstance(finer, WhiteModes):
            coupled = WhiteModes(self.space, finer.points, finer.weights, self.space.probes(finer.points))
            Z = MatrixOperator(self.values).source.from_numpy(np.cos(np.arange(self.space.size) ** 2.0))
            ours, theirs = self.apply(Z, Z), coupled.apply(Z, Z)
            if (ours - theirs).norm()[0] <= _SAME_NOISE * ours.norm()[0]:
                return coupled
        raise InputError("Levels with white noise need one sigma and nested meshes, ordered coarse to fine.")


class _ProjectedWhite(ProjectedNoise):
    """White noise on a basis of slow modes, with a closure for the others.

    Those are so fast that they stay in equilibrium with what drives them. A source ``f(x)`` puts
    ``f(x) response(x)`` into ``l(x)``, where ``response = sum_i e_i(x)^2 / (2 a_i + tau a_i^2)`` over the
    modes outside the basis. The noise is such a source itself, which raises its intensity to
    ``sigma^2 / (1 - sigma^2 response)``. Where ``E`` holds a capacity, a source is divided by that.
    """

    def __init__(self, noise: WhiteModes, ritz: RitzBasis, tau: float, tol: float) -> None:
        self.noise, self.ritz = noise, ritz
        accuracy = _FINEST_PANELS if ritz.basis.whole else max(_FINEST_PANELS, tol / _PANEL_MARGIN)
        self.panels = compress_panels(noise.values, ritz, accuracy)
        self.closed = not ritz.basis.whole and bool(ritz.pencil.matrices and ritz.pencil.product)
        self.response = self._response(tau) if self.closed else np.zeros(len(noise))
        self._capacity = noise.at_points(ritz.pencil.E.matrix.diagonal() / noise.mass_diagonal) if self.closed else 1.0
        self._apply, self.linear = self.scaled(1.0), not self.closed
        self.order = 2 if self.response.any() else 1

    def __call__(self, Y: np.ndarray) -> np.ndarray:
        return self._apply(Y)

    @cached_property
    def single(self) -> MassOfField | None:
        return None if Dense.ALWAYS.holds(self.ritz.pencil.space) else self._apply.in_single_precision()

    def _intensity(self, factor: float) -> np.ndarray:
        """Times the quadrature weights. The cap matters only while the basis is far too small."""
        noise = self.noise
        strength = factor**2 * noise.weights.sum() / np.ptp(noise.space.mesh.p) / self._capacity
        return factor**2 * noise.weights / (1 - np.minimum(_MOST_FEEDBACK, strength * self.response))

    def scaled(self, factor: float) -> MassOfField:
        return self.panels.mass_of_field(self._intensity(factor))

    def _response(self, tau: float) -> np.ndarray:
        # 1 / (2 a + tau a^2) = (1 / a - 1 / (a + 2 / tau)) / 2. Taking the slow modes out of an unshifted inverse
        # would cancel too many digits, so we extrapolate from two shifts that are small beside the tail.
        rates = np.linalg.eigvalsh(-symmetrized(self.ritz.A))
        shift = abs(np.median(rates)) / _BELOW_MEDIAN + _GROWTH_MARGIN * max(0.0, -rates[0])
        terms = [(1.0, shift, 1.0), (-0.5, 2 * shift, 1.0)]
        terms += [(-weight, pole + 2 / tau, 1.0) for weight, pole, _ in terms if tau]
        return np.maximum(self._outside(terms), 0.0)

    def _outside(self, terms: list[tuple[float, float, float]]) -> np.ndarray:
        """``sum_i e_i(x)^2 weight / (e + d a_i)`` over the tail, summed over `terms` ``(weight, e, d)``."""
        pencil, order = self.ritz.pencil, np.argsort(self.noise.space.points[0])
        E, A = (sp.csr_array(M)[order][:, order] for M in (pencil.E.matrix, symmetrized(pencil.A.matrix)))
        pattern = (abs(E) + abs(A)).tocoo()
        width = max(self.noise.space.degree, np.abs(pattern.row - pattern.col).max())
        if width > _WIDEST_BAND:
            return np.zeros(len(self.noise))
        everything = sum(weight * band_of_inverse(e * E - d * A, width) for weight, e, d in terms)
        small, identity = symmetrized(self.ritz.A), np.eye(self.ritz.size)
        kept = sum(weight * np.linalg.inv(e * identity - d * small) for weight, e, d in terms)
        values = self.noise.values[:, order]
        return (values @ everything).multiply(values).sum(axis=1) - self.panels.field(np.asarray(kept))

    def tail(self, gram: Operator, lag: float) -> np.ndarray | float:
        usable = self.closed and getattr(gram, "sparse", False)
        if not (usable and gram.matrix.sum() >= _MASS_LIKE * abs(gram.matrix).sum()):
            return 0.0
        # The Gram matrix is like a weighted mass matrix, and its diagonal tells the weight.
        weight = self.noise.at_points(gram.matrix.diagonal() / self.ritz.pencil.E.matrix.diagonal())
        weights = self._intensity(1.0) * np.nan_to_num(weight)
        settled = self.panels.mass(weights * self.response)
        if not lag:
            return settled
        # The undamped tail enters the first step as a source M. An initial value X enters it as X + lag noise(X).
        M = self.panels.mass(weights * self._outside([(lag, 1.0, 0.0)]))
        return settled + solve_split(lambda X: X, lambda X: -lag * self(X), M, _TAIL_ACCURACY, self_adjoint=True)[0]

    def add_image(self, total: VectorArray, Y: np.ndarray, G: np.ndarray, rng: np.random.Generator) -> VectorArray:
        # No random part: it would be white, and the slow modes that it asks for are in the basis anyway.
        G = np.pad(G, ((0, 0), (0, len(total) - G.shape[1])))
        tests = self.noise.values @ self.ritz.expand_test(G).to_numpy()
        return total + self.noise.test((self._intensity(1.0) * self.panels.field(Y))[:, None] * tests, total)
