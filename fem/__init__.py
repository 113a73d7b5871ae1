"""Finite element spaces and their sparse matrices, on scikit-fem."""

from fem._errors import InputError
from fem._io import read_mesh, write_fields
from fem._karhunen_loeve import KarhunenLoeve, karhunen_loeve
from fem._kernels import ExponentialKernel, GaussianKernel, MaternKernel
from fem._meshes import interval, l_shape, unit_cube, unit_square
from fem._space import Space

__all__ = [
    "ExponentialKernel",
    "GaussianKernel",
    "InputError",
    "KarhunenLoeve",
    "MaternKernel",
    "Space",
    "interval",
    "karhunen_loeve",
    "l_shape",
    "read_mesh",
    "unit_cube",
    "unit_square",
    "write_fields",
]
