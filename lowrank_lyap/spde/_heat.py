"""The stochastic heat equation as a system."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import fem
from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg import MatrixOperator, choose_solver
from lowrank_lyap.model import Dynamics, Modes, System, system_of
from lowrank_lyap.pencil import Mass, make_pencil
from lowrank_lyap.spde._noise import FieldNoise, require_space
from lowrank_lyap.support import real_array


def heat_system(
    space: fem.Space,
    diffusion: Any = 1.0,
    velocity: Any = None,
    reaction: Any = 0.0,
    noise: FieldNoise | None = None,
    *,
    capacity: Any = None,
    robin: Mapping[Any, Any] | None = None,
    solver: str = "auto",
) -> System:
    r"""The finite element system of a heat equation with multiplicative noise.

    $$\rho \, (dX + v \cdot \nabla X \, dt) = (\nabla \cdot (a \nabla X) + c X) \, dt + \sigma X \, dW$$

    So $E = \mathrm{mass}(\rho)$ and $A = -\mathrm{stiffness}(a) - \mathrm{convection}(\rho v) + \mathrm{mass}(c)$. Each
    coefficient may also be a dictionary with a value for each region of the mesh.

    Parameters
    ----------
    space : fem.Space
        It carries the mesh and the boundary conditions.
    diffusion : number, matrix or callable
        $a$.
    velocity : vector or callable, optional
        $v$.
    reaction : number or callable
        $c$.
    noise : ModalNoise, ColoredNoise or WhiteNoise, optional
    capacity : number or callable, optional
        $\rho > 0$, the density times the specific heat; 1 by default. `diffusion` is then the conductivity, and the
        square of `IDENTITY` is $\int \rho X^2$.
    robin : dict, optional
        The $\alpha$ of $a \, \partial_n X + \alpha X = 0$ for each boundary name. It adds
        ``-space.boundary_mass(name, alpha)`` to $A$.
    solver : {"auto", "direct", "multigrid"}
        As in `System`.

    Examples
    --------
    >>> ll.heat_system(fem.Space(fem.unit_square(8)), 0.05, noise=ll.ModalNoise([1.0, lambda x: x[0]]))
    System(49 unknowns, 2 noise modes, symmetric)
    """
    require_space(space)
    if not (noise is None or isinstance(noise, FieldNoise)):
        raise InputError(
            f"noise must be a ModalNoise, ColoredNoise or WhiteNoise, not {type(noise).__name__}. Wrap functions "
            "in ModalNoise; pass matrices to System."
        )
    modes = Modes(()) if noise is None else noise._discretize(space)
    capacity = None if capacity is None else _as_capacity(capacity)
    A = -space.stiffness(diffusion)
    if velocity is not None:
        A = A - space.convection(velocity, capacity)
    if not (isinstance(reaction, Real) and reaction == 0):
        A = A + space.mass(reaction)
    for where, alpha in _as_robin(robin, space).items():
        A = A - space.boundary_mass(where, alpha)
    A, E = MatrixOperator(A), MatrixOperator.known_symmetric(space.mass(capacity))
    pencil = make_pencil(A, E, Mass.DEFINITE, choose_solver(solver, A, E))
    return system_of(Dynamics(pencil, modes), space)


def _as_capacity(capacity: Any) -> Any:
    """The same coefficient, which raises wherever it is not positive."""
    if isinstance(capacity, Mapping):
        return {region: _as_capacity(value) for region, value in capacity.items()}
    if callable(capacity):
        return lambda x: _as_capacity(capacity(x))
    if not (least := real_array(capacity, "capacity").min()) > 0:
        raise InputError(
            f"capacity must be above zero everywhere, but has the value {least:g}. It is the density times the "
            "specific heat. For a part that stores no heat, pass a mass matrix with zero rows to System."
        )
    return capacity


def _as_robin(robin: Any, space: fem.Space) -> Mapping[Any, Any]:
    if not (robin is None or isinstance(robin, Mapping)):
        raise InputError(f'robin must be a dictionary such as {{"wall": 2.0}}, not {type(robin).__name__}.')
    for where in robin or ():
        if not space.boundary_mass(where).count_nonzero():
            raise InputError(
                f"robin names the boundary {where!r}, but the space holds all of it at 0. Leave it out of dirichlet "
                "in fem.Space, which is the whole boundary by default."
            )
    return robin or {}
