"""The pyMOR binding of PETSc. Nothing imports it until a PETSc matrix is passed."""
