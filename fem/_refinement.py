"""Refinement that keeps the names of boundaries and regions.

scikit-fem drops them for most kinds of mesh, and for some leaves them on the wrong facets or cells.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import skfem

from fem._facets import facet_vertices, number_columns
from fem._geometry import Geometry
from fem._locate import BoxLocator, pull_back
from fem._reference import LAGRANGE

# The methods of a mesh that return a changed copy.
_COPYING = (
    "copy",
    "mirrored",
    "morphed",
    "oriented",
    "remove_duplicate_nodes",
    "remove_elements",
    "remove_unused_nodes",
    "restrict",
    "scaled",
    "smoothed",
    "to_meshtet",
    "to_meshtri",
    "translated",
    "with_boundaries",
    "with_defaults",
    "with_subdomains",
)
# A side this much nearer to a plane than its cell's centre lies in it. Any other is at least a tenth as far.
_IN_PLANE = 0.01


def keeping_names(mesh: skfem.Mesh) -> skfem.Mesh:
    """`mesh`, with a ``refined`` that keeps names and passes on to the meshes made from it.

    The methods are set on the instance: scikit-fem looks up the exact class of a mesh, and could not save a subclass.
    """
    mesh.refined = partial(_refined, mesh)
    for name in _COPYING:
        if hasattr(mesh, name):
            setattr(mesh, name, partial(_changed, mesh, name))
    # A copy or a pickle needs methods of its own.
    mesh.__reduce_ex__ = lambda protocol: (keeping_names, (replace(mesh),))
    return mesh


def _changed(mesh: skfem.Mesh, method: str, /, *args: Any, **kwargs: Any) -> Any:
    result = getattr(type(mesh), method)(mesh, *args, **kwargs)
    keeping_names(result[0] if isinstance(result, tuple) else result)
    return result


def _refined(mesh: skfem.Mesh, times_or_ix: int | np.ndarray = 1) -> skfem.Mesh:
    """Refine all cells a number of times, or the cells with the given indices once."""
    bare = replace(mesh, _boundaries=None, _subdomains=None)
    if not mesh.boundaries and not mesh.subdomains:
        return keeping_names(bare.refined(times_or_ix))
    # scikit-fem straightens curved cells before it divides them.
    coarse = Geometry(replace(bare, elem=LAGRANGE[mesh.refdom][0]))
    fine, parents = _with_parents(bare, coarse, times_or_ix)
    regions = {
        name: np.flatnonzero(_mask(cells, coarse.count)[parents]) for name, cells in (mesh.subdomains or {}).items()
    }
    boundaries = _boundaries(mesh, fine, coarse, parents) if mesh.boundaries else None
    return keeping_names(replace(fine, _boundaries=boundaries, _subdomains=regions or None))


def _with_parents(mesh: skfem.Mesh, coarse: Geometry, times_or_ix: int | np.ndarray) -> tuple[skfem.Mesh, np.ndarray]:
    """The refined mesh, and the cell of `mesh` that each of its cells lies in."""
    if not isinstance(times_or_ix, int) or coarse.dim == 1 or mesh.elem is not type(coarse.element):
        fine = mesh.refined(times_or_ix)
        return fine, BoxLocator(coarse)(fine.p[:, fine.t].mean(axis=1))[0]
    # Here scikit-fem does carry regions along. One for each bit of a cell's number is much faster than a search.
    digits = {bit: np.flatnonzero(np.arange(coarse.count) >> bit & 1) for bit in range(coarse.count.bit_length())}
    fine = replace(mesh, _subdomains=digits).refined(times_or_ix)
    parents = np.zeros(fine.nelements, dtype=np.intp)
    for bit, cells in fine.subdomains.items():
        parents[cells] += 1 << bit
    return fine, parents


def _boundaries(mesh: skfem.Mesh, fine: skfem.Mesh, coarse: Geometry, parents: np.ndarray) -> dict[str, np.ndarray]:
    """The facets of `fine` that lie in each named part of `mesh`."""
    old, new = (number_columns(facet_vertices(m)).reshape(-1, m.nelements) for m in (mesh, fine))
    masks = {name: _mask(facets, old.max() + 1) for name, facets in mesh.boundaries.items()}
    cells = np.flatnonzero(np.any(list(masks.values()), axis=0)[old].any(axis=0)[parents])
    normals = mesh.refdom.normals
    offsets = (normals @ mesh.refdom.p).max(axis=1, keepdims=True)
    corners = fine.p[:, fine.t[:, cells]]

    def depths(x: np.ndarray) -> np.ndarray:
        return offsets - normals @ pull_back(coarse, parents[cells], x)[0]

    limits, pairs = _IN_PLANE * depths(corners.mean(axis=1)), []
    for side, local in enumerate(mesh.refdom.facets):
        parent_sides, found = np.nonzero(depths(corners[:, local].mean(axis=1)) < limits)
        pairs.append([old[parent_sides, parents[cells[found]]], new[side, cells[found]]])
    wholes, parts = np.hstack(pairs)
    return {name: np.unique(parts[mask[wholes]]) for name, mask in masks.items()}


def _mask(indices: np.ndarray, size: int) -> np.ndarray:
    mask = np.zeros(size, dtype=bool)
    mask[indices] = True
    return mask
