"""Frequency responses."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lowrank_lyap.errors import InputError
from lowrank_lyap.linalg import as_dense, as_matrix
from lowrank_lyap.plots._curves import axes_or_new
from lowrank_lyap.reduction import Reduction, Response, frequencies_for, full_model


def plot_bode(*models: Any, frequencies: Any = None, ax: Axes | None = None) -> Axes:
    """The gain of each model against the angular frequency: the largest singular value of its response.

    Parameters
    ----------
    *models : model or Reduction
        Any that `balanced_truncation` takes. Of a `Reduction` it draws the full and the reduced model, the error, and
        its bound. For "lqg" that error is the chordal distance, which the gap bounds.
    frequencies : sequence of float, optional
        By default they span the poles.
    ax : Axes, optional
        Without it, models with one input and one output get their phase too, on a second axes of the figure.

    Returns
    -------
    Axes
        The axes of the gain.

    Examples
    --------
    >>> space = fem.Space(fem.interval(200))
    >>> rod, load = ll.heat_system(space), space.load(lambda x: x[0] < 0.3)
    >>> reduction = ll.balanced_truncation(rod.to_model(load, load), order=3)
    >>> plots.plot_bode(reduction).figure.savefig("bode.png")
    """
    if not models:
        raise InputError("plot_bode needs a model or a Reduction.")
    reductions = [model for model in models if isinstance(model, Reduction)]
    curves = [(_name(model, k), Response(model)) for k, model in enumerate(models) if not isinstance(model, Reduction)]
    pairs = [(Response(full_model(reduction)), Response(reduction.model)) for reduction in reductions]
    if frequencies is None:
        frequencies = frequencies_for([response for _, response in curves] + [r for pair in pairs for r in pair])
    omega = np.sort(as_dense(as_matrix(frequencies, "frequencies")).ravel())
    drawn = [(name, response.at(omega)) for name, response in curves]
    errors = []
    for reduction, (full, reduced) in zip(reductions, pairs, strict=True):
        G, H = full.at(omega), reduced.at(omega)
        if not any(values.shape == G.shape and np.allclose(values, G, atol=0, equal_nan=True) for _, values in drawn):
            drawn.append(("full", G))
        drawn.append((f"order {reduction.order}", H))
        errors.append(_gain(_chordal(G, H) if reduction.error_norm == "gap" else G - H))

    ax, phase_ax = (ax, None) if ax else _new_axes(all(values.shape[1:] == (1, 1) for _, values in drawn))
    for k, (name, values) in enumerate(drawn):
        style = "--" if k else "-"
        ax.loglog(omega, _gain(values), style, label=name)
        if phase_ax:
            phase_ax.semilogx(omega, np.degrees(np.unwrap(np.angle(np.nan_to_num(values[:, 0, 0])))), style)
    for reduction, error in zip(reductions, errors, strict=True):
        (line,) = ax.loglog(omega, error, linewidth=1, label=f"error at order {reduction.order}")
        if reduction.error_bound and reduction.error_norm != "H2":
            ax.axhline(reduction.error_bound, color=line.get_color(), linestyle=":", label="its bound")
    ax.set(ylabel="gain")
    (phase_ax or ax).set(xlabel="angular frequency")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def _name(model: Any, index: int) -> str:
    return str(getattr(model, "name", None) or f"model {index + 1}")


def _new_axes(with_phase: bool) -> tuple[Axes, Axes | None]:
    if not with_phase:
        return axes_or_new(None), None
    from matplotlib import pyplot  # it picks a GUI back end, which callers with their own axes do not need

    gain, phase = pyplot.subplots(2, sharex=True, height_ratios=(2, 1), layout="constrained")[1]
    phase.set(ylabel="phase in degrees")
    phase.grid(alpha=0.3)
    return gain, phase


def _gain(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values).all(axis=(1, 2)), np.linalg.norm(np.nan_to_num(values), 2, axis=(1, 2)), np.nan)


def _chordal(G: np.ndarray, H: np.ndarray) -> np.ndarray:
    """A matrix whose norm is the sine of the largest angle between the graphs of `G` and `H`."""
    identity = np.broadcast_to(np.eye(G.shape[2]), (len(G), G.shape[2], G.shape[2]))
    U, V = (np.linalg.qr(np.concatenate([identity, np.nan_to_num(M)], axis=1))[0] for M in (G, H))
    return U - V @ (V.mT.conj() @ U)
