"""Finite element spaces and their sparse matrices, on scikit-fem."""

from fem._errors import InputError
from fem._meshes import interval, l_shape, unit_cube, unit_square
from fem._space import Space

__all__ = ["InputError", "Space", "interval", "l_shape", "unit_cube", "unit_square"]
