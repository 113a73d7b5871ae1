"""Model files."""

from lowrank_lyap.readers._model import read_model
from lowrank_lyap.readers._write import write_model

__all__ = ["read_model", "write_model"]
