"""What the matrices of a system, and then its loads, say about its units.

Units in which the system dissipates energy mean something, and are kept for all states that act on each other. Where
little would change, nothing does.
"""

import copy
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from pymor.vectorarrays.interface import VectorArray
from scipy.special import logsumexp

from lowrank_lyap.linalg import (
    TINY,
    MatrixOperator,
    Structure,
    couplings,
    find_border,
    is_positive_definite,
    join,
    symmetrized,
)
from lowrank_lyap.model import Dynamics, GramMatrix, Modes
from lowrank_lyap.pencil import Links, Matrices, make_pencil, slowest_rate
from lowrank_lyap.scaling._modes import align_modes
from lowrank_lyap.scaling._scaled import Scaled
from lowrank_lyap.scaling._sizes import responses
from lowrank_lyap.support import Dense

# Spreads between the largest and the smallest unit that are left alone, as logarithms.
_EVEN_UNITS = np.log(4.0)  # its square is what a state can lose in accuracy
_EVEN_SIZES = np.log(4.0)  # the same for the sizes that a right-hand side gives to the states
_EVEN_GIVEN_SIZES = np.log(32.0)  # in units that mean something, inputs may differ on purpose
_EVEN_PIVOTS = np.log(16.0)  # those of E hold masses, or the stiffness of an implicit step, as much as units
_EVEN_MASSES = np.log(128.0)  # the norm of a definite E already makes up for these, as on a graded mesh
_EVEN_MESH = np.log(1e3)  # evening out the sizes would cost a large system the symmetry of its E
_EVEN_SPECTRUM = np.log(100.0)  # and so would evening out its convection, which then costs four digits

_HIDDEN = np.log(300.0)  # the factor by which a trend may make the largest states of a solution seem smaller
_SLOW_MASS = 1e-3  # the weight of E beside A for a slow mode
_WEAK = 1e-3  # a coupling below this, relative to the rates of its states, may be weak through their units
_STRONG_NOISE = 10.0  # a coupling by noise above this comes from the units
_UNDAMPED = 2.0  # by this factor the couplings of a state exceed its damping if it oscillates
_MAJOR = 0.1  # the share of the largest coupling in a row from which another takes part in the oscillation
_LOSSLESS = 0.9  # by this factor they reach its damping if it passes on what flows in
_NEGLIGIBLE = 100.0  # the logarithm of the factor by which a state may be smaller than the largest
_ROUNDED_ZERO = 1e-10  # relative to its row, the damping that an undamped state may seem to lack
_LINKED_RANGE = np.log(1e4)  # of the sizes that constraints link, since a solve spreads its rounding over them all
_NO_CHANGE = 1e-10  # the spread of logarithms that are equal but for rounding
_LEAST_LOGARITHM = -700.0  # stands for that of a size 0, near the end of double precision


class UnitChoice:
    """What the matrices of a `system` say about its units."""

    def __init__(self, system: Dynamics, matrices: Matrices, noise: list[MatrixOperator]) -> None:
        self.system, self.matrices, pencil = system, matrices, system.pencil
        definite = pencil.product is not None and matrices.E.symmetric
        self.structure = Structure(matrices.E, matrices.A, noise, definite=definite)
        self._start, self._rigid = self.structure.symmetric_mass
        if pencil.symmetric and self._rigid.any():
            self._rigid = couplings.joined(self._rigid, self.structure.drift[1])

    @staticmethod
    def of(system: Dynamics) -> "UnitChoice | None":
        """The choice, made once for a system. None where there are no entries to go by, or a mesh sets the units."""
        return system.derived(_new_choice)

    @cached_property
    def _meaningful(self) -> bool:
        """Whether the given units are those of a mesh or of an energy, once the pivots of ``E`` are 1."""
        pencil, structure = self.system.pencil, self.structure
        if pencil.product is not None and not self._rigid.any():
            return True
        if len(self.system.noise) and structure.noise().max() > _STRONG_NOISE:
            return False
        if pencil.symmetric:
            return True
        A, E = map(structure.normalized, self.matrices)
        if (border := self._border).any():  # a controller need not dissipate, but must not dwarf its plant
            squares, (A, E) = sp.csr_array(A).power(2), (M[~border][:, ~border] for M in (A, E))
            if np.sqrt((squares + squares.T)[border].sum(axis=1).max()) > abs(A).max():
                return False
        margin = sp.diags_array(_ROUNDED_ZERO * abs(A).sum(axis=1))
        return all(is_positive_definite(MatrixOperator(symmetrized(M))) for M in (E, margin - A))

    @cached_property
    def _border(self) -> np.ndarray:
        """A mask of the few states, as of a controller, that are attached to a large plant with a definite ``E``."""
        return find_border(*self.matrices) if self.system.pencil.product else np.zeros(self.system.size, bool)

    @cached_property
    def _balanced(self) -> np.ndarray:
        return self.structure.balanced(self._start, self._rigid)

    @cached_property
    def similarity(self) -> np.ndarray:
        """The logarithms of the units before a right-hand side has its say."""
        if self._meaningful:
            return np.zeros(self.system.size)
        return self.structure.tempered(self._start, self._rigid, self._balanced)

    @cached_property
    def trend(self) -> np.ndarray:
        """What they leave out of a full balancing. The given units along such a flow then mean something too."""
        return np.zeros(self.system.size) if self._meaningful else self._balanced - self.similarity

    @cached_property
    def _with_trend(self) -> "UnitChoice":
        other = copy.copy(self)
        for name in ("scaled", "parts"):
            vars(other).pop(name, None)
        other.similarity, other.trend = self.similarity + self.trend, 0 * self.trend
        return other

    def for_loads(self, grams: list[GramMatrix], lowest: float | None) -> "UnitChoice":
        """The choice with the `trend` if the solution follows that, which then comes from graded units. Else this."""
        scaled = self.scaled
        pencil, loads = scaled.system.pencil, scaled.loads(join([gram.sketch() for gram in grams])).to_numpy()
        lowest = lowest or slowest_rate(pencil)
        sizes = responses(pencil, loads, np.ones(loads.shape[1], bool), lowest).max(axis=1)
        sizes = np.log(
            sizes * (scaled.units.right if scaled.units else 1.0) / self.structure.units(self.similarity).right + TINY
        )
        hidden = self.trend.max() + (sizes - self.trend).max() - sizes.max()
        return self._with_trend if hidden < _HIDDEN else self

    @cached_property
    def scaled(self) -> Scaled:
        """The system in those units."""
        return self.apply(self.similarity)

    def apply(self, similarity: np.ndarray) -> Scaled:
        """The system after this `similarity`, or as it is if that would gain nothing."""
        pencil, units = self.system.pencil, self.structure.final_units(similarity)
        spreads = [np.ptp(np.log(np.abs(side))) for side in (units.left, units.right)]
        if pencil.product is None:
            even = max(spreads) <= (_EVEN_PIVOTS if self._meaningful and not similarity.any() else _EVEN_UNITS)
        else:
            even = np.ptp(similarity) <= _EVEN_UNITS and max(spreads) <= _EVEN_MASSES
        if even and not similarity.any():
            return Scaled(self.system)
        scaled = Scaled(self.system, units)
        new = scaled.system.pencil
        gains = new.symmetric > pencil.symmetric or (new.product is not None) > (pencil.product is not None)
        return Scaled(self.system) if even and not gains else scaled

    def _couplings(self, lowest: float = 0.0) -> sp.csr_array:
        return couplings.in_units(self.structure.couplings(lowest), self.similarity)

    @property
    def _is_full(self) -> bool:
        """Whether most states act strongly on most others, which ties them all without a look at the graph."""
        if self.matrices.A.sparse or not self._meaningful:
            return False
        sizes = np.abs(self.structure.normalized(self.matrices.A))
        root = np.sqrt(np.maximum(sizes.max(axis=0), sizes.max(axis=1)))  # of a bound on each state's rate
        strong = sizes > _WEAK * np.outer(root, root)
        return bool(2 * min(strong.sum(axis=0).min(), strong.sum(axis=1).min()) > len(strong))

    @cached_property
    def parts(self) -> np.ndarray:
        """The partition into states whose sizes go together, so that a right-hand side must not tell them apart."""
        pencil = self.system.pencil
        parts = self._rigid if pencil.product is not None else np.arange(self.system.size)
        if not parts.any() or self._is_full:
            return 0 * parts
        M, (damping, drift) = self._couplings(), self.structure.drift
        rows, inflow = M.tocoo().row, couplings.in_units(drift, self.similarity).sum(axis=1)
        if not (self._meaningful or self.trend.any()):
            major = M.data >= _MAJOR * M.max(axis=1).toarray()[rows]
            return couplings.joined(parts, couplings.select(M, major & (inflow > _UNDAMPED * damping)[rows]), "strong")
        is_plant = ~(self._border[rows] | self._border[M.indices])
        parts = couplings.joined(parts, couplings.select(M, is_plant & (M.data > _WEAK)), "strong")
        if self.system.size > Dense.ALWAYS:  # such as the cells of an upwind scheme
            parts = couplings.joined(parts, couplings.select(M, is_plant & (inflow >= _LOSSLESS * damping)[rows]))
        return parts

    def even_sizes(
        self, source: GramMatrix | None, initial: GramMatrix | None, lowest: float | None, found: VectorArray | None
    ) -> np.ndarray:
        """The change to `similarity` that gives all `parts` a like size; zeros if they have it."""
        scaled, size = self.scaled, self.system.size
        pencil = scaled.system.pencil
        terms = [(gram, gram is source) for gram in (source, initial) if gram]
        loads = [scaled.loads(gram.sketch()).to_numpy() for gram, _ in terms]
        # Two loads on all states show which differences in size are the system's own, as near a boundary.
        uniform = np.column_stack([np.ones(size), np.random.default_rng(0).choice([-1.0, 1.0], size)])
        uniform = self.matrices.E.matrix @ (self.structure.units(self.similarity).right[:, None] * uniform)
        uniform = scaled.loads(pencil.space.from_numpy(uniform)).to_numpy()
        lasting = np.repeat([*(flag for _, flag in terms), bool(source)], [*(B.shape[1] for B in loads), 2])
        X = responses(pencil, np.hstack([*loads, uniform]), lasting, lowest or slowest_rate(pencil))
        if found is not None:
            lengths = np.linalg.norm(found.to_numpy(), axis=1)
            X[:, 0] = np.maximum(X[:, 0], lengths / (scaled.units.right if scaled.units else 1.0))
        if not (X[:, :-2].any() and X[:, -2:].any()):
            return np.zeros(size)
        passed_on = self._couplings(lowest or 0.0)
        sizes, even = self._logarithms(X[:, :-2], passed_on), _EVEN_SIZES
        reached, relative = np.isfinite(sizes), sizes
        if self._meaningful or self._may_be_grid:
            own = np.maximum(self._logarithms(X[:, -2:], passed_on), _LEAST_LOGARITHM)
            if self._border.any():  # each of those states stands beside the whole plant
                own[self._border] = logsumexp(2 * own[~self._border]) / 2
            relative = np.where(reached, sizes - own, -np.inf)
            even = _EVEN_GIVEN_SIZES if self._meaningful else _EVEN_MESH if self._has_mesh else even
        largest = np.full(self.parts.max() + 1, -np.inf)
        np.maximum.at(largest, self.parts, relative)
        changes = np.maximum(largest[self.parts] - largest.max(), -_NEGLIGIBLE)
        reached = np.isfinite(largest[self.parts])
        if changes[reached].min() >= -even:
            changes[:] = 0.0
            if scaled.keeps_norm:
                return changes
        # A state that stays 0 gets a unit in which its rounding errors matter neither here nor in the given norm.
        weights = self.similarity - (0.0 if self.system.pencil.product else np.log(np.abs(self.structure.pivots)) / 2)
        excess = weights[~reached].max(initial=-np.inf) - (weights + changes)[reached].max()
        changes[~reached] = min(changes[reached].min(), -excess)
        return changes

    def for_sizes(self, sizes: np.ndarray) -> Scaled:
        """The result of `for_sizes`. They overrule a balancing, which can grow exponentially along a chain."""
        parts, start = (self.parts, self.similarity) if self._meaningful else (self._rigid, self._start)
        largest = np.full(parts.max() + 1, -np.inf)
        np.maximum.at(largest, parts, np.log(sizes / self.structure.units(start).right))
        similarity = start + largest[parts] - largest.max()
        return self.apply(similarity) if np.ptp(similarity - self.similarity) > _EVEN_SIZES else self.scaled

    @property
    def _has_mesh(self) -> bool:
        return self._rigid.max() + 1 < self.system.size

    @property
    def _may_be_grid(self) -> bool:
        return self.system.size > Dense.ALWAYS

    def _logarithms(self, X: np.ndarray, passed_on: sp.csr_array) -> np.ndarray:
        """The log sizes that these responses show, raised where a solve has cancelled what is `passed_on`."""
        units, ours = self.scaled.units, self.structure.units(self.similarity)
        with np.errstate(divide="ignore"):
            sizes = np.log(X.max(axis=1)) + np.log((units.right if units else 1.0) / ours.right)
        return couplings.spread(passed_on, sizes)

    @cached_property
    def for_spectrum(self) -> Dynamics:
        """The result of `for_spectrum`."""
        return align_modes(self._decoupled())

    def _decoupled(self) -> Dynamics:
        similarity = self._balanced
        if self._has_mesh and not self.system.pencil.symmetric:
            # Convection makes the rates ill-conditioned in any units that keep E symmetric.
            free = self.structure.balanced(similarity, np.arange(self.system.size), _SLOW_MASS)
            similarity = free if np.ptp(free - similarity) > _EVEN_SPECTRUM else similarity
        system = self.apply(similarity).system
        if not (self._rigid.any() and system.pencil.matrices):
            return system
        M = self.structure.couplings()
        blocks = couplings.joined(self._rigid, M, "strong")
        if couplings.inside(M, blocks).all():
            return system
        of_rows = np.empty_like(blocks)
        of_rows[self.structure.equations] = blocks
        A, E, *noise = (_diagonal_blocks(M, of_rows, blocks) for M in (system.A, system.E, *system.noise))
        return Dynamics(make_pencil(A, E, solver=system.pencil.solver), Modes(noise))


class _LinkedChoice(UnitChoice):
    """The entries miss the couplings through constraints. So the units are those that were chosen for all unknowns."""

    def __init__(self, system: Dynamics, links: Links) -> None:
        super().__init__(system, links.matrices, [])
        similarity = np.log(np.abs(links.units.right) / self.structure.units().right)
        self.similarity = similarity - similarity.mean() if np.ptp(similarity) > _NO_CHANGE else 0 * similarity
        self._groups, self.trend, self._meaningful = links.groups, links.trend, False

    @cached_property
    def parts(self) -> np.ndarray:
        # Large rigid parts are such as the components of a velocity, which go together.
        return self._groups if np.bincount(self._rigid).min() > Dense.ALWAYS else super().parts

    def even_sizes(
        self, source: GramMatrix | None, initial: GramMatrix | None, lowest: float | None, found: VectorArray | None
    ) -> np.ndarray:
        changes = super().even_sizes(source, initial, lowest, found)
        largest = np.full(self._groups.max() + 1, -np.inf)
        np.maximum.at(largest, self._groups, changes)
        return np.maximum(changes, largest[self._groups] - _LINKED_RANGE)

    @property
    def _may_be_grid(self) -> bool:
        return self._has_mesh

    @cached_property
    def for_spectrum(self) -> Dynamics:
        return (self._with_trend if self.trend.any() else self).scaled.system


def _new_choice(system: Dynamics) -> UnitChoice | None:
    matrices, links = system.pencil.unit_matrices, system.pencil.links
    if matrices and system.noise.is_matrices:
        return UnitChoice(system, matrices, list(system.noise))
    return links and _LinkedChoice(system, links)


def _diagonal_blocks(operator: MatrixOperator, of_rows: np.ndarray, of_columns: np.ndarray) -> MatrixOperator:
    M = sp.coo_array(operator.matrix)
    kept = couplings.select(M, of_rows[M.row] == of_columns[M.col])
    return MatrixOperator(kept if operator.sparse else kept.toarray())
