"""Taking pyMOR's models apart, and checking the parts."""

from os import PathLike
from typing import Any, TypeAlias

from pymor.algorithms.to_matrix import to_matrix
from pymor.core.exceptions import NoMatchingRuleError
from pymor.models.iosys import BilinearModel, LinearStochasticModel, LTIModel, PHLTIModel
from pymor.operators.constructions import VectorOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator

from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg import Matrix, as_matrix, as_vectors

Model: TypeAlias = LTIModel | LinearStochasticModel | BilinearModel


def noise_of(model: Any) -> tuple[str, tuple[Operator, ...]]:
    """The kind of the model's terms ``N_k``, which is "stochastic", "bilinear" or "none", and the terms.

    The class decides, not the attributes: the ``N`` of a port-Hamiltonian model is part of its feedthrough.
    """
    if isinstance(model, LinearStochasticModel):
        return "stochastic", model.As
    if isinstance(model, BilinearModel):
        return "bilinear", model.N
    if isinstance(model, LTIModel):
        return "none", ()
    remedy = "Many other models convert with .to_lti()."
    if isinstance(model, str | PathLike) or hasattr(model, "to_model"):
        remedy = "Make one with system.to_model(B, C) or read_model(path)."
    raise InputError(
        f"model must be pyMOR's LTIModel, LinearStochasticModel or BilinearModel, not a {type(model).__name__}. "
        + remedy
    )


def matrix_of(operator: Operator, name: str) -> Matrix:
    """The checked matrix of the part `name` of a model."""
    label = _require_fixed(operator, name)
    try:
        matrix = to_matrix(operator)
    except (NoMatchingRuleError, NotImplementedError) as error:
        raise InputError(f"{label} has no matrix form. Reduce the model, or build it from matrices.") from error
    return as_matrix(matrix, label)


def reducible(model: Any) -> Model:
    """The model in the form whose ``A``, ``B`` and ``C`` a projection can replace.

    Its feedthrough and its initial value, which no solver sees, are checked and real. A port-Hamiltonian model
    becomes a plain `LTIModel`, since a projection does not keep its structure.
    """
    kind, _ = noise_of(model)
    changes: dict[str, Any] = {"D": NumpyMatrixOperator(matrix_of(model.D, "D"))}
    if kind == "none" and model.initial_data is not None:
        label = _require_fixed(model.initial_data, "initial_data")
        changes["initial_data"] = VectorOperator(as_vectors(model.initial_data, model.A.source, label))
    if isinstance(model, PHLTIModel):
        changes |= {"new_type": LTIModel, "presets": None, "ast_pole_data": None}
    return model.with_(**changes)


def _require_fixed(operator: Operator, name: str) -> str:
    """What messages call the part `name`, if it has no parameters."""
    label = f"{name} of the model"
    if operator.parametric:
        raise InputError(
            f"{label} depends on parameters ({', '.join(operator.parameters)}). Fix them first with .assemble(mu)."
        )
    return label
