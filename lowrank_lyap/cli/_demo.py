"""The command ``demo``."""

import time
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from cyclopts import Parameter

import fem
from lowrank_lyap.cli._report import check_output, peak_gigabytes, report, save_figure
from lowrank_lyap.differential import solve_differential
from lowrank_lyap.errors import InputError
from lowrank_lyap.model import Solution
from lowrank_lyap.spde import plate
from lowrank_lyap.support import as_tolerance, require_memory, whole_number


def demo(
    *,
    cells: int = 256,
    mesh: Path | None = None,
    steps: int = 1000,
    tol: float = 1e-6,
    method: Literal["auto", "projected", "factored", "dense"] = "auto",
    output: Annotated[Path, Parameter(alias="-o")] = Path("demo.png"),
    json: bool = False,
) -> None:
    """Solve a heated plate with 16 noise modes and two sensors, and draw the result.

    The printed phi is the expected cost of the initial value sin(pi x) sin(pi y).

    Examples
    --------
        lowrank-lyap demo --cells 1024
        lowrank-lyap demo --mesh docs/examples/bracket.msh --tol 1e-8

    Parameters
    ----------
    cells
        Cells along each side of the unit square.
    mesh
        A 2D or 3D mesh file in place of the square. Modes and sensors stretch to its bounding box.
    steps
        Time steps up to T = 1.
    tol
        The relative error of the solution.
    method
        The solver.
    output
        The picture of the leading modes and the eigenvalues.
    json
        Print JSON.
    """
    check_output(output, (".png", ".pdf", ".svg"))
    steps, tol = whole_number(steps, "--steps"), as_tolerance(tol)
    start = time.perf_counter()
    if mesh is None:
        require_memory(4000.0 * whole_number(cells, "--cells", least=2) ** 2, f"--cells {cells}", "Take fewer.")
    grid = fem.unit_square(cells) if mesh is None else fem.read_mesh(mesh)
    if grid.dim() == 1:
        raise InputError(f"{mesh} is a 1D mesh, but the plate needs two dimensions or three.")
    space, system, sensors, x0 = plate(grid)
    assembled = time.perf_counter()
    solution = solve_differential(system, running=sensors, T=1.0, steps=steps, tol=tol, method=method)
    solved = time.perf_counter()
    facts = {
        "unknowns": system.size,
        "phi": solution.functional(x0),
        "rank": solution.rank,
        "error_estimate": solution.error_estimate,
        "method": solution.method,
        "backend": solution.backend,
        "assembly_s": assembled - start,
        "solve_s": solved - assembled,
    }
    del system  # drawing a fine mesh needs the memory of its factorizations
    _draw(space, solution, output)
    report(facts | {"peak_memory_GB": peak_gigabytes(), "picture": str(output)}, json)


def _draw(space: fem.Space, solution: Solution, path: Path) -> None:
    from matplotlib.figure import Figure

    from lowrank_lyap.plots import plot_eigenvalues, plot_field

    figure = Figure(figsize=(9.5, 4), layout="constrained")
    axes = figure.subplot_mosaic([["0", "1", "2", "decay"], ["3", "4", "5", "decay"]], width_ratios=[1, 1, 1, 1.9])
    where = ", middle plane" if space.dim == 3 else ""
    for index in range(6):
        ax = axes[str(index)]
        ax.set(xticks=[], yticks=[], visible=index < solution.rank, title=f"mode {index + 1}{where}")
        if index < solution.rank:
            mode = solution.Z[:, index]
            plot_field(space, mode * np.sign(mode[np.abs(mode).argmax()]), ax, colorbar=False)  # a mode has no scale
    plot_eigenvalues(solution, axes["decay"]).set_title(f"{space.size:,} unknowns, rank {solution.rank}")
    save_figure(figure, path)
