import numpy as np
import pytest

import fem
import lowrank_lyap as ll


def wall(cells, degree, dim):
    """Two layers, held at 0 on the left and cooled on the right, with the source cos(x)."""
    mesh = (fem.interval, fem.unit_square)[dim - 1](cells)
    space = fem.Space(mesh.with_subdomains({"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5}), degree, "left")
    system = ll.heat_system(space, {"a": 4.0, "b": 0.5}, robin={"right": 3.0})
    return space, system, space.load(lambda x: np.cos(x[0])) + space.boundary_load("right", 3.0 * 2.0)


def steady(x):
    """The flux is ``a u' = q - sin(x)``, and ``a u' = 3 (2 - u)`` at 1 sets q."""

    def u(x, q):
        primitive, inner = lambda y: q * y + np.cos(y), np.minimum(x, 0.5)
        return (primitive(inner) - primitive(0)) / 4 + (primitive(x) - primitive(inner)) / 0.5

    defects = [q - np.sin(1) - 3 * (2 - u(1.0, q)) for q in (0, 1)]
    return u(x, defects[0] / (defects[0] - defects[1]))


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("degree", [1, 2])
def test_two_materials_with_a_robin_boundary_converge_at_their_order(degree, dim):
    errors = []
    for cells in (4, 8, 16):
        space, system, f = wall(cells, degree, dim)
        mean = ll.second_moment(system, 0 * f, T=30, steps=None, forcing=f, tol=1e-9).mean
        values, weights, points = space.quadrature(8)
        errors.append(np.sqrt(weights @ (values @ mean - steady(points[0])) ** 2))
    np.testing.assert_allclose(-np.diff(np.log2(errors)), degree + 1, atol=0.15)


@pytest.mark.parametrize(
    ("robin", "message"),
    [
        ({"left": 1.0}, "holds all of it"),
        ({"roof": 1.0}, "'roof'.*'right'"),
        ("right", "dictionary"),
        ({"right": np.nan}, "NaN"),
    ],
)
def test_a_wrong_robin_boundary_is_refused(robin, message):
    with pytest.raises(fem.InputError, match=message):
        ll.heat_system(wall(4, 1, 2)[0], robin=robin)


def test_the_loads_of_a_field_have_its_covariance():
    space = fem.Space(fem.interval(20), dirichlet=None)
    B = ll.ColoredNoise(lambda x, y: np.exp(-((x[0] - y[0]) ** 2)), sigma=3, tol=1e-8).loads(space)
    values, weights, points = space.quadrature(6)
    tested = values.T.toarray() * weights
    np.testing.assert_allclose(B @ B.T, 9 * tested @ np.exp(-((points.T - points) ** 2)) @ tested.T, rtol=1e-5)
    np.testing.assert_allclose(
        ll.ModalNoise([1.0, np.sin], 2).loads(space).T, [2 * space.load(f) for f in (1.0, np.sin)]
    )


def test_a_wire_in_its_insulation_loses_what_it_makes(data):
    space = fem.Space(fem.read_mesh(data / "meshes" / "meshio_insulated-2.2.msh").refined(), dirichlet=None)
    system = ll.heat_system(space, {"wire": 100.0, "insulation": 1.0}, robin={"convection": 7.0})
    f = space.load({"wire": 1.0, "insulation": 0.0})
    mean = ll.second_moment(system, 0 * f, T=200, steps=None, forcing=f).mean
    assert space.boundary_load("convection", 7.0) @ mean == pytest.approx(f.sum(), rel=1e-5)
