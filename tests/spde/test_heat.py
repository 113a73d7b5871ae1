import numpy as np
import pytest

import fem
import lowrank_lyap as ll
from tests.oracles import distance, full, iterate


def test_signs_of_convection_and_reaction():
    """u = exp(v x / 2a) sin(pi x) decays at the rate a pi^2 + v^2 / 4a - c."""
    space = fem.Space(fem.interval(64), degree=2)
    system = ll.heat_system(space, 0.5, velocity=[1.0], reaction=2.0)
    u = space.interpolate(lambda x: np.exp(x[0]) * np.sin(np.pi * x[0]))
    growth = ll.functional(system, u, T=1, steps=None, terminal=ll.IDENTITY) / (u @ space.mass() @ u)
    assert np.log(growth) / 2 == pytest.approx(2 - 0.5 * np.pi**2 - 0.5, rel=1e-5)


def test_a_constant_kernel_is_one_constant_mode():
    space = fem.Space(fem.l_shape(3))
    (N,) = ll.heat_system(space, noise=ll.ColoredNoise(lambda x, y: 4 + 0 * x[0] * y[0], sigma=0.3)).noise
    np.testing.assert_allclose(abs(full(N)), 0.6 * full(space.mass()), atol=1e-14)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ll.heat_system(fem.interval(4)), "fem.Space"),
        (lambda: ll.heat_system(fem.Space(fem.interval(4)), noise=[np.sin]), "ModalNoise"),
        (lambda: ll.ModalNoise(np.sin), "brackets"),
        (lambda: ll.WhiteNoise(np.nan), "sigma"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ll.InputError, match=message):
        call()


def test_every_public_mesh_through_a_solve(data):
    paths = sorted((data / "meshes").iterdir())
    assert len(paths) >= 11
    for path in paths:
        space = fem.Space(fem.read_mesh(path), dirichlet=None)
        diffusion = 0.05 * np.ptp(space.points) ** 2
        system, C = ll.heat_system(space, diffusion, noise=ll.ModalNoise([0.5])), space.load(lambda x: 2 + np.sin(x[0]))
        solution = ll.solve_differential(system, running=C, T=1, steps=10, method="projected")
        assert distance(solution, iterate(system, 1, 10, np.outer(C, C)), system) <= 1e-6, path.name
