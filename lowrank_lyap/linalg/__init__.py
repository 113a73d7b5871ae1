"""Sparse factorizations, orthonormalization and compression."""
