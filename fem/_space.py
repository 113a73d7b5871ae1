"""The finite element space."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import skfem
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import cg

from fem._assembly import Assembler, Fields
from fem._checks import point_array, vector_array, whole_number
from fem._coefficients import Coefficient, diffusion_values, scalar_values, vector_values
from fem._conformity import require_conforming
from fem._errors import InputError
from fem._facets import Facets, Where
from fem._geometry import Geometry
from fem._locate import BoxLocator, IntervalLocator
from fem._memory import require_memory
from fem._reference import LAGRANGE, facet_nodes, shape_values
from fem._regions import Regions


class Quadrature(NamedTuple):
    """A rule on the mesh: ``int f u dx = sum(weights * f(points) * (values @ u))``.

    The points come cell by cell, the same number in each.
    """

    values: sparse.csr_array
    """The basis functions at the points, ``(count, size)``."""
    weights: np.ndarray
    """Positive weights, ``(count,)``."""
    points: np.ndarray
    """The points, ``(dim, count)``."""


class Space:
    """Continuous Lagrange elements ``phi_1, ..., phi_size`` that vanish on the Dirichlet boundary.

    Vectors and matrices cover the free unknowns only. Matrices are float64 ``csr_array`` with sorted int32
    indices, all with the same pattern. A coefficient is a constant, a function of ``x`` of shape
    ``(dim, ...)``, or a dictionary with one of those for each region in ``mesh.subdomains``. Integrals use interior
    points and are exact to twice the degree.

    Parameters
    ----------
    mesh
        A scikit-fem mesh of intervals, triangles, quadrilaterals, tetrahedra or hexahedra, curved or not.
        It must be conforming: hanging nodes, and pieces that touch without sharing nodes, are refused.
    degree
        1 or 2.
    dirichlet
        Where the functions vanish: ``"all"``, ``None``, one or several boundary names, or a predicate, which
        is asked at the midpoint of each boundary facet. The rest of the boundary has the natural condition.

    Attributes
    ----------
    mesh : skfem.Mesh
    degree : int
    dim : int
        The dimension of the domain.
    size : int
        The number of unknowns.
    free : ndarray
        Their indices among the unknowns of the same space with ``dirichlet=None``.

    Examples
    --------
    >>> fem.Space(fem.interval(4), degree=2, dirichlet="left").size
    8
    """

    def __init__(self, mesh: skfem.Mesh, degree: int = 1, dirichlet: Where | None = "all") -> None:
        self.mesh = mesh = _usable(mesh)
        self.degree = whole_number(degree, "degree")
        if self.degree > 2:
            raise InputError(f"degree must be 1 or 2, not {degree}. Refine the mesh for more accuracy.")
        self._geometry = Geometry(mesh)
        self._facets = Facets(mesh, self._geometry)
        require_conforming(mesh, self._geometry, self._facets)
        self.dim = self._geometry.dim
        self._element = LAGRANGE[mesh.refdom][self.degree - 1]()
        nodes = mesh.t if self.degree == 1 else skfem.assembly.Dofs(mesh, self._element).element_dofs

        # A node that no cell uses is no unknown.
        free = np.zeros(nodes.max() + 1, dtype=bool)
        free[nodes] = True
        used = free.copy()
        if dirichlet is not None:
            sides, cells = self._facets.select(dirichlet, "dirichlet")
            free[nodes[facet_nodes(self._element)[sides].T, cells]] = False
        self.free = np.flatnonzero(free[used])
        self.size = len(self.free)
        if self.size == 0:
            raise InputError("dirichlet fixes every node of the mesh, so no unknown is left. Refine the mesh.")
        self._unknowns = np.where(free, np.cumsum(free) - 1, self.size).astype(np.int32)[nodes]
        self._assembler = Assembler(self._geometry, self._element, self.degree, self._unknowns, self.size)
        self._regions = Regions(mesh.subdomains, self._geometry.count)

    def __repr__(self) -> str:
        return f"Space({self.dim}D, degree {self.degree}, {self._geometry.count} cells, {self.size} unknowns)"

    @property
    def points(self) -> np.ndarray:
        """The positions of the unknowns, ``(dim, size)``, read-only."""
        points = self._points.view()
        points.flags.writeable = False
        return points

    def mass(self, weight: Coefficient | None = None) -> sparse.csr_array:
        """The matrix ``M_ij = int weight phi_i phi_j dx``; the weight is 1 by default.

        Examples
        --------
        >>> space = fem.Space(fem.interval(4), dirichlet=None)
        >>> print(f"{space.mass(lambda x: x[0]).sum():.3f}")  # the integral of x
        0.500
        """
        field = self._regions.field(1.0 if weight is None else weight, "weight")
        (triangle,) = self._assembler.mass_triangles(lambda cells, x: [field(cells, x)], 1)
        return self._assembler.pattern.matrix(triangle)

    def masses(self, weights: Iterable[Coefficient]) -> list[sparse.csr_array]:
        """``[mass(weight) for weight in weights]`` in one pass over the mesh.

        `weights` holds functions and numbers, or is a `KarhunenLoeve` expansion. The matrices share their
        read-only index arrays: copy one before changing its structure in place.

        Examples
        --------
        >>> space = fem.Space(fem.interval(4), dirichlet=None)
        >>> print([f"{M.sum():.3f}" for M in space.masses([1.0, lambda x: x[0]])])
        ['1.000', '0.500']
        """
        return self._assembler.pattern.matrices(
            self._assembler.mass_triangles(*self._fields(weights, "weights", "mass"))
        )

    def stiffness(self, diffusion: Coefficient = 1.0) -> sparse.csr_array:
        """The matrix ``S_ij = int grad phi_i . (diffusion grad phi_j) dx``.

        `diffusion` is a nonnegative scalar or a positive semidefinite ``dim x dim`` matrix, or a function
        that returns one, with shape ``(...)`` or ``(dim, dim, ...)``.

        Examples
        --------
        >>> print(fem.Space(fem.interval(3)).stiffness().toarray().round(3))
        [[ 6. -3.]
         [-3.  6.]]
        """
        return self._assembler.stiffness(self._regions.field(diffusion, "diffusion", diffusion_values))

    def convection(self, velocity: Coefficient, weight: Coefficient | None = None) -> sparse.csr_array:
        """The matrix ``C_ij = int weight phi_i (velocity . grad phi_j) dx``, without stabilization.

        `velocity` is a vector of length ``dim`` or a function that returns ``(dim, ...)``.
        In 1D a scalar will do. The weight is 1 by default.

        Examples
        --------
        >>> space = fem.Space(fem.interval(4), dirichlet=None)
        >>> print(f"{(space.convection([2.0]) @ space.points[0]).sum():.3f}")  # the integral of 2 d/dx x
        2.000
        """
        flow = self._regions.field(velocity, "velocity", vector_values)
        if weight is None:
            return self._assembler.convection(flow)
        density = self._regions.field(weight, "weight")
        return self._assembler.convection(lambda cells, x: density(cells, x) * flow(cells, x))

    def boundary_mass(self, where: Where = "all", weight: Coefficient = 1.0) -> sparse.csr_array:
        """The matrix ``B_ij = int weight phi_i phi_j ds`` over the facets `where`, given like `dirichlet`.

        Examples
        --------
        >>> space = fem.Space(fem.interval(4), dirichlet=None)
        >>> print(space.boundary_mass("right").diagonal().round(3))
        [0. 0. 0. 0. 1.]
        """
        sides, cells = self._facets.select(where, "where")
        return self._assembler.boundary_mass(sides, cells, self._regions.field(weight, "weight", cells=cells))

    def boundary_load(self, where: Where = "all", g: Coefficient = 1.0) -> np.ndarray:
        """The vector ``b_i = int g phi_i ds`` over the facets `where`: a flux into the domain, or a sensor there.

        Examples
        --------
        >>> space = fem.Space(fem.interval(4), dirichlet=None)
        >>> print(space.boundary_load("left", 3.0).round(3))
        [3. 0. 0. 0. 0.]
        """
        sides, cells = self._facets.select(where, "where")
        if np.all(self._unknowns[facet_nodes(self._element)[sides].T, cells] == self.size):
            warnings.warn(
                "This load is 0, since dirichlet holds all of that boundary. Leave it out there.", stacklevel=2
            )
        return self._assembler.boundary_load(sides, cells, self._regions.field(g, "g", cells=cells))

    def load(self, f: Coefficient) -> np.ndarray:
        """The vector ``b_i = int f phi_i dx``; exact for the indicator of a union of cells.

        Examples
        --------
        >>> space = fem.Space(fem.interval(4), dirichlet=None)
        >>> print(space.load(8.0).round(3))
        [1. 2. 2. 2. 1.]
        """
        field = self._regions.field(f, "f")
        return self._assembler.loads(lambda cells, x: [field(cells, x)], 1)[:, 0]

    def loads(self, functions: Iterable[Coefficient]) -> np.ndarray:
        """The matrix with the column ``load(f)`` for each of the `functions`, which are given as to `masses`.

        Examples
        --------
        >>> space = fem.Space(fem.interval(4), dirichlet=None)
        >>> space.loads([1.0, lambda x: x[0]]).shape
        (5, 2)
        """
        return self._assembler.loads(*self._fields(functions, "functions", "load"))

    def interpolate(self, f: Coefficient) -> np.ndarray:
        """The vector ``u_i = f(points[:, i])``. Where regions meet, it is the mean over the cells around the point.

        Examples
        --------
        >>> space = fem.Space(fem.interval(4), dirichlet=None)
        >>> print(space.interpolate(lambda x: 4 * x[0]))
        [0. 1. 2. 3. 4.]
        """
        if isinstance(f, Mapping):
            return self._assembler.nodal_means(self._regions.field(f, "f"))
        return np.array(scalar_values(f, self.points, "f"))

    def project(self, f: Coefficient) -> np.ndarray:
        """The L2 projection: the solution of ``mass() u = load(f)``.

        Examples
        --------
        >>> space = fem.Space(fem.interval(4), dirichlet=None)
        >>> print(space.project(lambda x: 1 + 4 * x[0]).round(3))
        [1. 2. 3. 4. 5.]
        """
        M, b = self.mass(), self.load(f)
        # With a unit diagonal, a mass matrix is well conditioned on every mesh (Wathen, 1987).
        scaling = sparse.diags_array(M.diagonal() ** -0.5)
        b = scaling @ b
        magnitude = np.abs(b).max() or 1.0
        u, failed = cg(scaling @ M @ scaling, b / magnitude, rtol=1e-15, maxiter=2000)
        if failed:
            raise InputError("The mass matrix of mesh is nearly singular. Look for badly distorted cells.")
        return magnitude * (scaling @ u)

    def quadrature(self, order: int) -> Quadrature:
        """A rule that is exact for polynomials of degree `order` on each reference cell.

        Examples
        --------
        >>> space = fem.Space(fem.interval(4), dirichlet=None)
        >>> values, weights, points = space.quadrature(2)
        >>> print(f"{weights @ points[0] ** 2:.3f}")
        0.333
        """
        X, weights = self._geometry.rule(whole_number(order, "order", least=0))
        count = self._geometry.count * len(weights)
        needed = count * (30 * len(self._unknowns) + 40)
        require_memory(needed, f"A quadrature with {count} points", "Use a lower order or a coarser mesh.")
        values = np.tile(shape_values(self._element, X).T, (self._geometry.count, 1))
        return Quadrature(
            self._rows(values, np.repeat(self._unknowns.T, len(weights), axis=0)),
            self._geometry.weights(slice(None), X, weights).ravel(),
            self._geometry.map(slice(None), X),
        )

    def probes(self, points: ArrayLike) -> sparse.csr_array:
        """The matrix ``P_kj = phi_j(points[:, k])`` for points of shape ``(dim, count)`` inside the mesh.

        Examples
        --------
        >>> space = fem.Space(fem.interval(4), dirichlet=None)
        >>> print(space.probes([[0.125]]).toarray().round(3))
        [[0.5 0.5 0.  0.  0. ]]
        """
        cells, X = self._locate(point_array(points, self.dim, "points").reshape(self.dim, -1))
        return self._rows(shape_values(self._element, X).T, self._unknowns[:, cells].T)

    def evaluate(self, u: ArrayLike, points: ArrayLike) -> np.ndarray:
        """The values ``sum_j u_j phi_j(x)`` at `points` of shape ``(dim, ...)``; in 1D also ``(count,)``.

        The result has shape ``(...)`` for a vector `u`, and ``(..., k)`` for a ``size x k`` block.

        Examples
        --------
        >>> space = fem.Space(fem.interval(4), dirichlet=None)
        >>> print(space.evaluate(space.interpolate(lambda x: 2 * x[0]), [[0.3, 0.4]]).round(3))
        [0.6 0.8]
        """
        u, x = vector_array(u, self.size, "u"), point_array(points, self.dim, "points")
        return (self.probes(x) @ u).reshape(x.shape[1:] + u.shape[1:])

    def vertex_values(self, u: ArrayLike) -> np.ndarray:
        """The values of a vector or ``size x k`` block at the vertices, with the Dirichlet zeros.

        Row ``i`` belongs to the vertex ``mesh.p[:, i]``, as plots of ``mesh.p`` and ``mesh.t`` need it.

        Examples
        --------
        >>> print(fem.Space(fem.interval(3)).vertex_values([1, 2]))
        [0. 1. 2. 0.]
        """
        u = vector_array(u, self.size, "u")
        mesh = self.mesh
        unknown = np.full(mesh.p.shape[1] if self._geometry.nodes is mesh.t else mesh.nvertices, self.size)
        unknown[mesh.t] = self._unknowns[: len(mesh.t)]
        return np.concatenate([u, np.zeros_like(u[:1])])[unknown]

    @cached_property
    def _points(self) -> np.ndarray:
        points = np.empty((self.dim, self.size + 1))
        for cells in self._geometry.chunks(len(self._unknowns)):
            points[:, self._unknowns[:, cells].T.ravel()] = self._geometry.map(cells, self._element.doflocs.T)
        return np.ascontiguousarray(points[:, :-1])

    @cached_property
    def _locate(self) -> IntervalLocator | BoxLocator:
        return IntervalLocator(self._geometry) if self.dim == 1 else BoxLocator(self._geometry)

    def _fields(self, functions: Iterable[Coefficient], name: str, single: str) -> tuple[Fields, int]:
        """Several coefficients, and their number. `single` is the method that takes one."""
        if isinstance(functions, Mapping) or not isinstance(functions, Iterable):
            raise InputError(f"{name} must be a sequence of functions or numbers. For a single one, use {single}.")
        fields = [self._regions.field(f, f"{name}[{k}]") for k, f in enumerate(functions)]
        if callable(functions):  # an expansion evaluates all its modes for the price of one
            return lambda _, x: functions(x), len(fields)
        return lambda cells, x: (field(cells, x) for field in fields), len(fields)

    def _rows(self, values: np.ndarray, unknowns: np.ndarray) -> sparse.csr_array:
        """The matrix with ``values[k]`` in the columns ``unknowns[k]`` of row ``k``, if they are free."""
        free = unknowns < self.size
        indptr = np.zeros(len(free) + 1, dtype=np.int32 if free.size < 2**31 else np.int64)
        np.cumsum(free.sum(axis=1), out=indptr[1:])
        matrix = sparse.csr_array((values[free], unknowns[free], indptr), shape=(len(free), self.size))
        matrix.sort_indices()
        return matrix


def _usable(mesh: Any) -> skfem.Mesh:
    """`mesh`, if a space can be built on it."""
    if not isinstance(mesh, skfem.Mesh):
        raise InputError(
            f"mesh must be a scikit-fem mesh, not a {type(mesh).__name__}. "
            "Make one with fem.unit_square(n) or its like, or with fem.read_mesh(path)."
        )
    if mesh.refdom not in LAGRANGE:
        raise InputError(f"mesh is a {type(mesh).__name__}, which is not supported. Use tetrahedra instead.")
    if mesh.elem is not skfem.ElementLineP1:
        return mesh
    starts, ends = np.sort(Geometry(mesh).positions(slice(None))[0], axis=0)
    if (np.sort(starts)[1:] >= np.sort(ends)[:-1]).all():
        return mesh
    # MeshLine(nodes) joins the nodes in the order given, so unsorted ones make a chain that doubles back.
    chain = np.arange(mesh.p.shape[1])
    if not np.array_equal(mesh.t, [chain[:-1], chain[1:]]):
        raise InputError("mesh has overlapping intervals. Join each node to its neighbours only.")
    order = np.argsort(mesh.p[0])
    return replace(mesh, t=np.array([order[:-1], order[1:]]), _subdomains=None)
