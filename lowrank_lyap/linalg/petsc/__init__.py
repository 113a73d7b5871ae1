"""The pyMOR binding of PETSc. Nothing imports it until a PETSc matrix is passed."""

from lowrank_lyap.linalg.petsc._operators import PetscOperator
from lowrank_lyap.linalg.petsc._vectors import DistributedArray, DistributedSpace

__all__ = ["DistributedArray", "DistributedSpace", "PetscOperator"]
