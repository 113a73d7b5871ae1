"""Mesh files. Importing this package imports meshio, so `fem` does it only when a file is used."""
