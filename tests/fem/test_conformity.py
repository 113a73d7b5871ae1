"""Meshes whose cells meet without sharing their nodes, and sound ones that resemble them."""

import re
from dataclasses import replace

import meshio
import numpy as np
import pytest
import skfem
from scipy import ndimage
from skfem.io.meshio import to_meshio

import fem
from fem._facets import Facets
from fem._geometry import Geometry

SHAPES = [skfem.MeshTri1, skfem.MeshQuad1, skfem.MeshTet1, skfem.MeshHex1]
CURVED = dict(zip(SHAPES, [skfem.MeshTri2, skfem.MeshQuad2, skfem.MeshTet2, skfem.MeshHex2], strict=True))


def box(kind, start, stop, n):
    """The part ``start < x[0] < stop`` of the unit box, with `n` cells across."""
    along = np.linspace(start, stop, 3)
    if kind is skfem.MeshLine1:
        return skfem.MeshLine(along)
    return kind.init_tensor(along, *[np.linspace(0, 1, n + 1)] * (kind.elem.refdom.dim() - 1))


def loose(first, second):
    return type(first)(np.hstack([first.p, second.p]), np.hstack([first.t, second.t + first.p.shape[1]]))


def merged(first, second):
    return loose(first, second).remove_duplicate_nodes()


def moved(mesh, function):
    return replace(mesh, doflocs=function(mesh.p))


def turned(x):
    return np.linalg.qr(np.random.default_rng(0).normal(size=(len(x), len(x))))[0] @ x


def bent(x):
    return np.array([(1 + x[0]) * np.cos(x[1]), (1 + x[0]) * np.sin(x[1]), *x[2:]])


def through_file(mesh, folder):
    cells = to_meshio(mesh, encode_cell_data=False).cells
    meshio.write_points_cells(folder / "a.vtu", np.pad(mesh.p.T, [(0, 0), (0, 3 - mesh.dim())]), cells)
    return fem.read_mesh(folder / "a.vtu")


def surface(mesh):
    return fem.Space(mesh, dirichlet=None).boundary_mass().sum()


def assert_refused(mesh):
    with pytest.raises(fem.InputError, match="not conforming"):
        fem.Space(mesh)


@pytest.mark.parametrize("kind", SHAPES)
@pytest.mark.parametrize(("left", "right"), [(2, 4), (4, 2), (2, 3), (1, 7)])
def test_hanging_nodes_are_refused_at_any_scale(kind, left, right):
    mesh = merged(box(kind, 0, 0.5, left), box(kind, 0.5, 1, right))
    for change in [lambda x: 1e-9 * x, lambda x: 1e9 * turned(x), lambda x: turned(x) + 1e6, bent]:
        assert_refused(moved(mesh, change))
    assert_refused(moved(mesh, lambda x: turned(x).round(3)))
    assert_refused(CURVED[kind].from_mesh(mesh))


@pytest.mark.parametrize("kind", SHAPES)
def test_the_refusal_of_a_file_gives_the_place(tmp_path, kind):
    with pytest.raises(fem.InputError, match=r"a\.vtu.*not conforming") as refusal:
        through_file(loose(box(kind, 0, 0.5, 2), box(kind, 0.5, 1, 4)), tmp_path)
    first, *others = map(float, re.search(r"near \((.*?)\)", str(refusal.value))[1].split(","))
    assert first == 0.5
    assert all(0 < x < 1 for x in others)


@pytest.mark.parametrize("kind", SHAPES)
def test_one_divided_cell_is_refused(kind):
    mesh = kind.init_tensor(*[np.arange(4.0)] * kind.elem.refdom.dim())
    inner = np.abs(mesh.p[:, mesh.t].mean(axis=1) - 1.5).max(axis=0).argmin(keepdims=True)
    assert_refused(merged(mesh.remove_elements(inner), mesh.restrict(inner).refined()))


def test_one_hanging_node_is_refused_on_either_side_of_its_edge():
    cells = np.array([[0, 1, 2], [0, 4, 3], [4, 1, 3], [0, 2, 5], [0, 5, 3]]).T
    for offset in (-0.05, -1e-6, 0, 1e-6, 0.05):
        assert_refused(skfem.MeshTri(np.array([[0, 2, 1, 1, 1, -1], [0, 0, 1, -1, offset, 0]]), cells))


def test_faces_with_crossed_diagonals_are_refused():
    half = box(skfem.MeshTet1, 0, 1, 2)
    assert_refused(merged(half, moved(half, lambda x: np.array([x[0] + 1, 1 - x[1], x[2]]))))


@pytest.mark.parametrize("kind", [skfem.MeshLine1, *SHAPES])
def test_a_doubled_seam_is_joined_or_refused(tmp_path, kind):
    left, right = box(kind, 0, 1 / 3, 3), box(kind, 1 / 3, 1, 3)
    for digits in (4, 5, 6, 16):
        for rounded in (
            loose(left, moved(right, lambda x, d=digits: x.round(d))),
            loose(moved(left, lambda x, d=digits: x.round(d)), right),
        ):
            for mesh in (rounded, moved(rounded, lambda x: 1e-6 * x)):
                with pytest.raises(fem.InputError, match=r"not conforming|overlapping"):
                    fem.Space(mesh)
            if digits == 4:
                with pytest.raises(fem.InputError, match="not conforming"):
                    through_file(rounded, tmp_path)
            else:
                assert surface(through_file(rounded, tmp_path)) == pytest.approx(2 * left.dim(), rel=1e-4)


def test_a_seam_is_not_left_partly_joined(tmp_path):
    left, right = box(skfem.MeshQuad1, 0, 0.5, 4), box(skfem.MeshQuad1, 0.5, 1, 4)
    gaping = moved(right, lambda x: x + np.array([[1e-5], [0]]) + np.array([[0], [1e-4]]) * (x[1] == 0.75))
    assert surface(through_file(loose(left, gaping), tmp_path)) == pytest.approx(4, rel=1e-4)
    assert_refused(merged(left, moved(right, lambda x: x + np.array([[0], [1e-7]]) * (x[1] == 0.75))))


@pytest.mark.parametrize("kind", SHAPES)
def test_pieces_that_overlap_or_barely_meet_are_refused(kind):
    large = kind().refined(2)
    assert_refused(loose(large, moved(kind(), lambda x: 0.4 + 0.05 * x)))
    assert_refused(loose(large, moved(large, lambda x: x + 0.3)))
    assert_refused(loose(kind(), moved(kind(), lambda x: np.array([x[0] + 1, *(x[1:] + 0.9)]))))


@pytest.mark.parametrize("kind", [skfem.MeshLine1, *SHAPES])
@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_thin_gaps_stay(tmp_path, kind, scale):
    for right in (3, 5):
        mesh = moved(loose(box(kind, 0, 0.5, 3), box(kind, 0.5001, 1, right)), lambda x: scale * turned(x))
        expected = (2 * mesh.dim() + 2) * scale ** (mesh.dim() - 1)
        assert surface(through_file(mesh, tmp_path)) / expected == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("kind", SHAPES)
def test_flat_pores_and_cells_that_touch_in_corners_stay(kind):
    dim = kind.elem.refdom.dim()
    mesh = kind.init_tensor(*[np.arange(7.0)] * dim)
    solid = np.random.default_rng(0).random([6] * dim) < 0.6
    mesh = mesh.restrict(np.flatnonzero(solid[tuple(mesh.p[:, mesh.t].mean(axis=1).astype(int))]))
    for height in (1, 1e-3):
        flat = moved(mesh, lambda x, h=height: turned(np.array([h * x[0], *x[1:]])))
        assert fem.Space(flat, dirichlet=None).mass().sum() == pytest.approx(height * solid.sum())


def test_discs_that_touch_in_a_point_stay():
    angles = np.linspace(0, 2 * np.pi, 2000, endpoint=False)
    rim = np.arange(2000)
    points = np.hstack([[np.cos(angles) - 1, np.sin(angles)], [[-1], [0]]])
    disc = skfem.MeshTri(points, np.array([rim, np.roll(rim, 1), np.full(2000, 2000)]))
    for join in (loose, merged):
        assert surface(join(disc, disc.scaled([-1, 1]))) == pytest.approx(4 * np.pi, rel=1e-5)


@pytest.mark.parametrize("kind", SHAPES)
@pytest.mark.parametrize("opening", [0, 1e-12, 1e-6, 1e-2])
def test_slits_and_sharp_notches_stay(tmp_path, kind, opening):
    dim = kind.elem.refdom.dim()
    whole = kind.init_tensor(*[np.linspace(0, 1, 5)] * dim)
    on_slit = (whole.p[0] == 0.5) & (whole.p[1] > 0.5)
    right = whole.p[0, whole.t].mean(axis=0) > 0.5
    copies = np.array([whole.p[0] + opening * (whole.p[1] - 0.5), *whole.p[1:]])
    mesh = kind(np.hstack([whole.p, copies]), whole.t + whole.p.shape[1] * (on_slit[whole.t] & right))
    mesh = through_file(mesh, tmp_path)
    meshes = [mesh, mesh.refined(), CURVED[kind].from_mesh(mesh)]
    if kind is skfem.MeshTri1:
        for _ in range(3):
            mesh = mesh.refined(mesh.elements_satisfying(lambda x: (abs(x[0] - 0.55) < 0.05) & (x[1] > 0.5)))
        meshes.append(mesh)
    assert [surface(m) for m in meshes] == pytest.approx([2 * dim + 1] * len(meshes), rel=1e-12 + opening)


@pytest.mark.parametrize("kind", SHAPES)
def test_the_ends_of_a_ring_are_a_seam(tmp_path, kind):
    strip = kind.init_tensor(*[np.linspace(0, 1, n) for n in (3, 9, 3)[: kind.elem.refdom.dim()]])

    def ring(turns):
        return moved(strip, lambda x: bent(np.array([x[0], 2 * np.pi * turns * x[1], *x[2:]])))

    assert_refused(ring(1))
    with pytest.raises(fem.InputError, match=r"not conforming near \(1\.\d+, (0|-?[\d.]+e-1\d)[,)]"):
        through_file(ring(1), tmp_path)
    octagon = 2 * np.sqrt(2) * (2**2 - 1**2)
    assert fem.Space(ring(0.9999), dirichlet=None).mass().sum() == pytest.approx(octagon, rel=1e-3)


@pytest.mark.parametrize("kind", SHAPES)
def test_pieces_that_share_only_corners_or_edges_are_told_apart(kind):
    dim = kind.elem.refdom.dim()
    for solid in np.random.default_rng(0).random([20] + [3] * dim) < 0.7:
        mesh = kind.init_tensor(*[np.arange(4.0)] * dim)
        mesh = mesh.restrict(np.flatnonzero(solid[tuple(mesh.p[:, mesh.t].mean(axis=1).astype(int))]))
        assert Facets(mesh, Geometry(mesh)).pieces().max() + 1 == ndimage.label(solid)[1]
