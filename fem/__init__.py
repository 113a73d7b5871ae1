"""Finite element spaces and their sparse matrices, on scikit-fem."""

from fem._errors import InputError

__all__ = ["InputError"]
