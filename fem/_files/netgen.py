"""Netgen's neutral files: tables of nodes, cells and facets, each after its number of rows."""

import numpy as np

from fem._errors import InputError
from fem._files.cells import NUMBERS, Contents
from fem._files.text import parse_numbers, tidy_lines

# By the dimension and the number of nodes.
_KINDS = {(1, 2): "line", (2, 3): "triangle", (2, 4): "quad", (3, 4): "tetra"}


def read(data: bytes) -> Contents:
    """The contents of a neutral file of first order. A row of a cell or a facet begins with its tag."""
    try:
        points, cells, facets = _tables(tidy_lines(data).splitlines())
        contents = Contents(points, [])
        for dim, table in enumerate([facets, cells], start=points.shape[1] - 1):
            if len(table):
                rows = table.astype(np.int64)
                contents.add(_KINDS[dim, rows.shape[1] - 1], rows[:, 1:] - 1, {NUMBERS: rows[:, 0]})
    except (KeyError, ValueError) as error:
        # The format has no mark, so a file that does not fit may be of any other.
        raise InputError(
            "It is neither a Medit mesh nor a whole neutral mesh of Netgen, of first order and with one type "
            "of cell. Export it as .msh or .vtu."
        ) from error
    return contents


def _tables(lines: list[bytes]) -> list[np.ndarray]:
    tables, start = [], 0
    while start < len(lines):
        count = int(lines[start])
        rows = lines[start + 1 : start + 1 + count]
        numbers = parse_numbers(b" ".join(rows), np.dtype(float))
        tables.append(numbers.reshape(count, len(rows[0].split()) if rows else 1))
        start += 1 + count
    return tables
