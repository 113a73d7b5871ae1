"""The command ``paper``: the experiments of arXiv:1910.05261, section 6."""

import csv
import io
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Annotated

import numpy as np
from cyclopts import Parameter
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from lowrank_lyap.cli._report import report, save_figure
from lowrank_lyap.model import IDENTITY
from lowrank_lyap.spde import rod
from lowrank_lyap.stochastic import estimate, functional, sample_paths
from lowrank_lyap.support import atomic_write, whole_number

Row = dict[str, float]
_TIMES = (1, 5, 10)
_SIGMAS = np.linspace(0, 1, 9)


def paper(
    *,
    output: Annotated[Path, Parameter(alias="-o")] = Path("paper"),
    finest: int = 8,
    level: int = 5,
    thorough: bool = False,
    seed: int = 0,
    json: bool = False,
) -> None:
    """Redraw the figures of Andersson, Lang, Petersson and Schroer, and write their numbers as CSV.

    The printed reference is the cost on the finest mesh, against which the errors are taken.

    Examples
    --------
        lowrank-lyap paper
        lowrank-lyap paper --finest 5 --level 3 -o quick

    Parameters
    ----------
    output
        The folder for the pictures and tables.
    finest
        The errors run down to h = 2^-finest. Their reference is four times finer.
    level
        The stability experiment has h = 2^-level and 4^level samples.
    thorough
        Take ten times the samples at every sigma, not only at the ends. That takes five times as long.
    seed
        For Monte Carlo.
    json
        Print JSON.
    """
    finest, level, seed = (
        whole_number(finest, "--finest", 2),
        whole_number(level, "--level"),
        whole_number(seed, "--seed", 0),
    )
    output.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"), initializer=_one_thread) as pool:
        # The longest jobs start first.
        jobs = [(float(sigma), thorough or sigma in (0, 1)) for sigma in _SIGMAS[::-1]]
        sweep = [pool.submit(_compare, level, *job, seed) for job in sorted(jobs, key=lambda job: not job[1])]
        reference = pool.submit(_cost, finest + 2, "spde")
        costs = [(k, pool.submit(_cost, k, "lyapunov"), pool.submit(_cost, k, "spde")) for k in range(1, finest + 1)]
        stability = [row for job in tqdm(sweep, "sigma", leave=False, disable=None) for row in job.result()]
        errors = [_error_row(k, lyapunov.result(), spde.result(), reference.result()) for k, lyapunov, spde in costs]
    stability.sort(key=lambda row: (row["samples"], row["T"], row["sigma"]))
    for name, rows, draw in (("errors", errors, _draw_errors), ("stability", stability, _draw_stability)):
        _write_csv(output / f"{name}.csv", rows)
        draw(rows, output / f"{name}.png")
    report({"reference": reference.result(), "output": str(output)}, json)


def _one_thread() -> None:
    threadpool_limits(1)


def _cost(k: int, scheme: str, sigma: float = 0.65, T: int = 1) -> float:
    return functional(*rod(k, sigma), T=T, steps=T * 4**k, terminal=IDENTITY, scheme=scheme, tol=1e-9)


def _error_row(k: int, lyapunov: float, spde: float, reference: float) -> Row:
    row = {"h": 2.0**-k, "lyapunov": lyapunov, "spde": spde}
    return row | {"lyapunov_error": abs(lyapunov - reference), "spde_error": abs(spde - reference)}


def _compare(level: int, sigma: float, tenfold: bool, seed: int) -> list[Row]:
    """One set of paths serves all times, and its first tenth the smaller sample."""
    (system, x0), samples, T = rod(level, sigma), 4**level, _TIMES[-1]
    cases = [(index, samples) for index in range(len(_TIMES))] + [(-1, 10 * samples)] * tenfold
    drawn = cases[-1][1] if sigma else 2  # without noise all paths are the same
    X = sample_paths(system, x0, T=T, steps=T * 4**level, samples=drawn, seed=seed, times=_TIMES)
    squares = np.einsum("sti,ij,stj->ts", X, system.E.matrix.toarray(), X)
    rows = []
    for index, count in cases:
        result, exact = estimate(squares[index, :count]), _cost(level, "lyapunov", sigma, _TIMES[index])
        row = {"T": _TIMES[index], "samples": count, "sigma": sigma, "lyapunov": exact}
        rows.append(row | {"monte_carlo": result.mean, "stderr": result.stderr})
    return rows


def _write_csv(path: Path, rows: list[Row]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())


def _columns(rows: list[Row], *names: str) -> list[np.ndarray]:
    return [np.array([row[name] for row in rows]) for name in names]


def _draw_errors(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4.2), layout="constrained")
    ax, (h, lyapunov, spde) = figure.subplots(), _columns(rows, "h", "lyapunov_error", "spde_error")
    ax.loglog(h, lyapunov, "o-", label="Lyapunov scheme")
    ax.loglog(h, spde, "s-", label="SPDE scheme")
    ax.loglog(h, 0.3 * h, "--", color="gray", label="order 1")
    ax.set_xscale("log", base=2)
    ax.set(xlabel="$h$", ylabel=r"error of $\Phi(x_0)$")
    ax.grid(alpha=0.3)
    ax.legend()
    save_figure(figure, path)


def _draw_stability(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 6.5), layout="constrained")
    cases = dict.fromkeys((row["T"], row["samples"]) for row in rows)
    for ax, (T, samples) in zip(figure.subplots(2, 2).flat, cases, strict=True):
        ax.semilogy(
            *_columns([row for row in rows if row["T"] == T][: len(_SIGMAS)], "sigma", "lyapunov"),
            "o-",
            label="Lyapunov",
        )
        chosen = [row for row in rows if (row["T"], row["samples"]) == (T, samples)]
        sigma, mean, stderr = _columns(chosen, "sigma", "monte_carlo", "stderr")
        # An error as large as the mean would reach down to minus infinity on this scale.
        bars = [np.minimum(stderr, 0.9 * mean), stderr]
        ax.errorbar(
            sigma,
            mean,
            bars,
            fmt="s--" if len(chosen) > 2 else "s",
            markersize=4,
            capsize=3,
            label="Monte Carlo, with its standard error",
        )
        ax.set(xlabel=r"$\sigma$", ylabel=r"$\mathbb{E}\,\|X(T)\|^2$", title=f"$T = {T}$, {samples:,} samples")
        ax.grid(alpha=0.3)
    figure.axes[0].legend()
    save_figure(figure, path)
