"""The stochastic heat equation as a system."""

from numbers import Real
from typing import Any

import fem
from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg import MatrixOperator
from lowrank_lyap.model import Dynamics, Modes, System, system_of
from lowrank_lyap.pencil import Mass, make_pencil
from lowrank_lyap.spde._noise import FieldNoise


def heat_system(
    space: fem.Space, diffusion: Any = 1.0, velocity: Any = None, reaction: Any = 0.0, noise: FieldNoise | None = None
) -> System:
    r"""The finite element system of a heat equation with multiplicative noise.

    $$dX = (\nabla \cdot (a \nabla X) - v \cdot \nabla X + c X) \, dt + \sigma X \, dW$$

    $E$ is the mass matrix and $A = -\mathrm{stiffness}(a) - \mathrm{convection}(v) + \mathrm{mass}(c)$.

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
    """
    if not isinstance(space, fem.Space):
        raise InputError(f"space must be a fem.Space, not {type(space).__name__}. Pass fem.Space(mesh).")
    if not (noise is None or isinstance(noise, FieldNoise)):
        raise InputError(
            f"noise must be a ModalNoise, ColoredNoise or WhiteNoise, not {type(noise).__name__}. Wrap functions "
            "in ModalNoise; pass matrices to System."
        )
    modes = Modes(()) if noise is None else noise._discretize(space)
    A = -space.stiffness(diffusion)
    if velocity is not None:
        A = A - space.convection(velocity)
    if not (isinstance(reaction, Real) and reaction == 0):
        A = A + space.mass(reaction)
    pencil = make_pencil(MatrixOperator(A), MatrixOperator.known_symmetric(space.mass()), Mass.DEFINITE)
    return system_of(Dynamics(pencil, modes))
