"""Coefficients on the cells of a mesh, which may be given region by region."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from fem._coefficients import Coefficient, Uniform, scalar_values
from fem._errors import InputError
from fem._geometry import Cells

# ``field(cells, x)`` gives the values at the points `x`, of which each of the `cells` in turn has equally many.
Field = Callable[[Cells, np.ndarray], np.ndarray]
Check = Callable[[Uniform, np.ndarray, str], np.ndarray]


class Regions:
    """The named parts of a mesh of `count` cells. They may overlap, and need not cover it."""

    def __init__(self, parts: Mapping[str, np.ndarray] | None, count: int) -> None:
        self._given, self._count = parts or {}, count

    @cached_property
    def _parts(self) -> dict[str, np.ndarray]:
        cells = np.arange(self._count)
        return {str(name): cells[np.asarray(part)] for name, part in self._given.items() if len(part)}

    def field(
        self, coefficient: Coefficient, name: str, check: Check = scalar_values, cells: Cells = slice(None)
    ) -> Field:
        """The `coefficient` with the values that `check` gives. It must have exactly one on each of these `cells`."""
        if not isinstance(coefficient, Mapping):
            return lambda _, x: check(coefficient, x, name)
        entries = list(coefficient.items())
        chosen = self._choose([str(key) for key, _ in entries], name, cells)

        def field(cells: Cells, x: np.ndarray) -> np.ndarray:
            of_points = np.repeat(chosen[cells], x.shape[1] // len(chosen[cells]))
            masks = {k: of_points == k for k in np.unique(chosen[cells])}
            parts = {k: check(entries[k][1], x[:, mask], f"{name}[{entries[k][0]!r}]") for k, mask in masks.items()}
            shape = max((part.shape[:-1] for part in parts.values()), key=len)
            values = np.empty((*shape, x.shape[1]))
            for k, part in parts.items():  # beside matrices, a number is a multiple of the identity
                values[..., masks[k]] = part if part.ndim > len(shape) else np.eye(len(x))[..., None] * part
            return values

        return field

    def _choose(self, regions: list[str], name: str, cells: Cells) -> np.ndarray:
        """For each cell, the index of the one among the `regions` that holds it."""
        chosen, known = np.full(self._count, -1), ", ".join(map(repr, self._parts))
        for k, region in enumerate(regions):
            if region not in self._parts:
                remedy = f"Its regions are: {known}." if known else "It has none: name them with mesh.with_subdomains."
                raise InputError(f"{name} names the region {region!r}, which the mesh does not have. {remedy}")
            if (other := chosen[self._parts[region]].max()) >= 0:
                raise InputError(
                    f"{name} has values for both {regions[other]!r} and {region!r}, which share cells. Give each cell "
                    "one value."
                )
            chosen[self._parts[region]] = k
        lacking = np.zeros(self._count, dtype=bool)
        lacking[cells] = chosen[cells] < 0
        if missing := [repr(region) for region, part in self._parts.items() if lacking[part].any()]:
            raise InputError(f"{name} has no value for cells of {', '.join(missing)}. Add one, even if it is 0.")
        if lacking.any():
            raise InputError(
                f"{name} has no value for {lacking.sum():,} cells that lie in no region. Name them with "
                "mesh.with_subdomains, or give a function of x."
            )
        return chosen
