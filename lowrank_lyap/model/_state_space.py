"""Every model that a user may pass as one of pyMOR without parameters, and a result in the user's class again."""

import inspect
import sys
from typing import Any

from pymor.models.iosys import LTIModel
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator

from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg import as_matrix
from lowrank_lyap.model._models import Model, noise_of


def _is_a(model: Any, module: str, name: str) -> bool:
    """It imports nothing: whoever holds such a model has done so."""
    kind = getattr(sys.modules.get(module), name, None)
    return isinstance(kind, type) and isinstance(model, kind)


def as_model(model: Any, mu: Any = None) -> Model:
    """A `StateSpace` of python-control or SciPy as an `LTIModel`; a model of pyMOR at the parameters `mu`."""
    if _is_a(model, "control", "StateSpace") or _is_a(model, "scipy.signal", "StateSpace"):
        matrices = (NumpyMatrixOperator(as_matrix(getattr(model, name), f"{name} of the model")) for name in "ABCD")
        # Both libraries write an unspecified period as True.
        model = LTIModel(*matrices, sampling_time=float(model.dt or 0), name=getattr(model, "name", None))
    elif _is_a(model, "control", "LTI") or any(_is_a(model, "scipy.signal", name) for name in ("lti", "dlti")):
        raise InputError(
            f"model is a {type(model).__name__}, which has no states. Convert it with control.ss(model), or with "
            "model.to_ss() for SciPy's."
        )
    noise_of(model)
    return model if mu is None else _at_parameters(model, mu)


def _at_parameters(model: Model, mu: Any) -> Model:
    try:
        values = model.parameters.parse(mu)
        model.parameters.assert_compatible(values)
    except (ValueError, TypeError, AssertionError) as error:
        raise InputError(
            f"mu does not fit the parameters of the model, which are {model.parameters}: {error}"
        ) from error

    def fixed(part: Any) -> Any:
        return (
            tuple(map(fixed, part)) if isinstance(part, tuple) else part.assemble(values) if part.parametric else part
        )

    parts = {name: getattr(model, name, None) for name in inspect.signature(type(model).__init__).parameters}
    return model.with_(**{name: fixed(part) for name, part in parts.items() if isinstance(part, Operator | tuple)})


def in_class_of(given: Any, reduced: Model) -> Any:
    """The `reduced` model as a `StateSpace`, with its period and its signals' names, if the `given` one was that."""
    if _is_a(given, "control", "StateSpace"):
        signals = {"inputs": given.input_labels, "outputs": given.output_labels, "name": reduced.name}
        return sys.modules["control"].StateSpace(*reduced.to_matrices()[:4], given.dt, **signals)
    if _is_a(given, "scipy.signal", "StateSpace"):
        period = {} if given.dt is None else {"dt": given.dt}
        return sys.modules["scipy.signal"].StateSpace(*reduced.to_matrices()[:4], **period)
    return reduced
