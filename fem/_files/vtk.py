"""Legacy VTK files, in text and binary.

These are read here. meshio knows few of the datasets, cells and attributes, and misjudges the width of integers.
"""

import re
from pathlib import Path

import numpy as np

from fem._errors import InputError
from fem._files.cell_lists import BOXES, EMPTY, POLYGON, POLYLINE, POLYVERTEX, STRIP, contents_of_list, record_starts
from fem._files.cells import Contents, marks_groups
from fem._files.text import check_claim, cut_off, parse_numbers, unix_lines, unsupported
from fem._files.vtk_stream import Stream

# The numbers for each point or cell in the attributes whose header is a name and a type.
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1, "EDGE_FLAGS": 1}
# The lists of a POLYDATA, in the order of their cell data.
_POLY_TYPES = {"VERTICES": POLYVERTEX, "LINES": POLYLINE, "POLYGONS": POLYGON, "TRIANGLE_STRIPS": STRIP}
_GRID_LINES = {"DIMENSIONS": 3, "EXTENT": 6, "ORIGIN": 3, "SPACING": 3, "ASPECT_RATIO": 3, "DIRECTION": 9}
_AXES = ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES")
# An array of flags, and its bits that blank a point or a cell of a grid.
_GHOSTS = "vtkGhostType"
_HIDDEN = {"POINT_DATA": 2, "CELL_DATA": 32}

CellList = tuple[np.ndarray, np.ndarray, np.ndarray]


def read(data: bytes, path: Path) -> Contents:
    """The contents of a legacy VTK file."""
    if not data.lstrip().lower().startswith(b"# vtk"):
        raise InputError("It does not begin with '# vtk', so it is not a legacy VTK file. Check its extension.")
    file = _File(data.lstrip())
    cell_data = {name: values for name, values in file.attributes["CELL_DATA"].items() if marks_groups(name)}
    if file.dataset == "UNSTRUCTURED_GRID":
        cells = file.lists.get("CELLS", (np.arange(0),) * 3)
        return contents_of_list(file.array("POINTS"), *cells, file.arrays.get("CELL_TYPES", np.arange(0)), cell_data)
    if file.dataset == "POLYDATA":
        nodes, starts, sizes, types = _poly_cells(file.lists)
        return contents_of_list(file.array("POINTS"), nodes, starts, sizes, types, cell_data)
    return _grid(file, cell_data)


class _File:
    """The sections of a file, by their keywords."""

    def __init__(self, data: bytes) -> None:
        header = re.match(rb"(?i)(?:[^\r\n]*(?:\r\n|\r|\n)){1,2}\s*(ASCII|BINARY)\s+DATASET\s+(\w+)(?=\s)", data)
        if not header:
            raise InputError("It names no DATASET after its title and ASCII or BINARY. Check that it holds a mesh.")
        self.dataset = header[2].decode().upper()
        if not re.fullmatch("(UNSTRUCTURED|STRUCTURED|RECTILINEAR)_GRID|STRUCTURED_POINTS|POLYDATA", self.dataset):
            raise unsupported(f"a dataset of the type {self.dataset}")
        binary, body = header[1].upper() == b"BINARY", data[header.end() :]
        self._stream = stream = Stream(body if binary else unix_lines(body), binary)
        self.arrays: dict[str, np.ndarray] = {}
        self.lists: dict[str, CellList] = {}
        self.attributes: dict[str, dict[str, np.ndarray]] = {"": {}, "POINT_DATA": {}, "CELL_DATA": {}}
        owner, rows = "", 0
        while stream.peek():
            keyword = stream.word().upper()
            if keyword in self.attributes:
                owner, rows = keyword, stream.count()
            elif keyword in ("POINTS", *_AXES):
                self.arrays[keyword] = stream.array(stream.count(), 1 if keyword in _AXES else 3, stream.word())
            elif keyword == "CELL_TYPES":
                self.arrays[keyword] = stream.array(stream.count(), 1, "int")
            elif keyword in _GRID_LINES:
                words = " ".join(stream.word() for _ in range(_GRID_LINES[keyword]))
                self.arrays[keyword] = parse_numbers(words.encode(), np.dtype(float))
            elif keyword in ("CELLS", *_POLY_TYPES):
                self.lists[keyword] = self._cell_list()
            else:
                self.attributes[owner] |= self._field() if keyword == "FIELD" else self._attribute(keyword, rows)

    def array(self, keyword: str) -> np.ndarray:
        if keyword not in self.arrays:
            raise cut_off(f"{keyword} is missing")
        return self.arrays[keyword]

    def _cell_list(self) -> CellList:
        """The nodes, and where each cell starts among them and how many it has."""
        stream = self._stream
        count, size = stream.count(), stream.count()
        if stream.peek() == "OFFSETS":
            stream.word()
            offsets = stream.array(count, 1, stream.word()).astype(np.int64)
            stream.word()
            return stream.array(size, 1, stream.word()), offsets[:-1], np.diff(offsets)
        nodes = stream.array(size, 1, "int")
        starts = record_starts(nodes + 1)
        if len(starts) != count:
            raise cut_off(f"it does not hold the {count} cells that it announces")
        return nodes, starts + 1, nodes[starts]

    def _field(self) -> dict[str, np.ndarray]:
        stream, arrays = self._stream, {}
        stream.word()
        for _ in range(stream.count()):
            if (name := stream.word()) != "NULL_ARRAY":
                width, rows = stream.count(), stream.count()
                arrays[name] = stream.array(rows, width, stream.word(), _wanted(name))
        return arrays

    def _attribute(self, keyword: str, rows: int) -> dict[str, np.ndarray]:
        stream = self._stream
        if keyword not in ("SCALARS", "COLOR_SCALARS", "LOOKUP_TABLE", "TEXTURE_COORDINATES", *_WIDTHS):
            if not re.fullmatch("[A-Z_]+", keyword) or not stream.peek():
                raise cut_off(f"{keyword[:20]!r} stands in the place of a section")
            raise unsupported(f"a section {keyword}")
        name, colour = stream.word(), "unsigned_char" if stream.binary else "float"
        if keyword == "LOOKUP_TABLE":
            return {"": stream.array(stream.count(), 4, colour, wanted=False)}
        if keyword == "COLOR_SCALARS":
            return {"": stream.array(rows, stream.count(), colour, wanted=False)}
        width = stream.count() if keyword == "TEXTURE_COORDINATES" else _WIDTHS.get(keyword, 1)
        type_name = stream.word()
        if keyword == "SCALARS":
            width = stream.count() if stream.line_goes_on() and stream.peek().isdecimal() else 1
            if stream.peek() == "LOOKUP_TABLE":
                stream.word()
                stream.word()
        return {name: stream.array(rows, width, type_name, _wanted(name))}


def _wanted(name: str) -> bool:
    """Whether an array bears on the mesh. The others are not parsed, and may spell NaN as they like."""
    return marks_groups(name) or name == _GHOSTS


def _poly_cells(lists: dict[str, CellList]) -> list[np.ndarray]:
    """The nodes, starts, sizes and types of all lists of a POLYDATA."""
    parts, offset = [(np.arange(0),) * 4], 0
    for keyword, vtk_type in _POLY_TYPES.items():
        if keyword in lists:
            nodes, starts, sizes = lists[keyword]
            parts.append((nodes, starts + offset, sizes, np.full(len(starts), vtk_type)))
            offset += len(nodes)
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def _grid(file: _File, cell_data: dict[str, np.ndarray]) -> Contents:
    """The boxes of a structured dataset. An axis with one point is no direction of its cells."""
    arrays = file.arrays
    low, high = arrays["EXTENT"].reshape(3, 2).T if "EXTENT" in arrays else (np.zeros(3), file.array("DIMENSIONS") - 1)
    shape = [int(n) for n in high - low + 1]
    check_claim(count := shape[0] * shape[1] * shape[2], "points")
    indices = np.indices(shape[::-1]).reshape(3, -1)[::-1]
    if file.dataset == "STRUCTURED_POINTS":
        steps = (indices.T + low) * arrays.get("SPACING", arrays.get("ASPECT_RATIO", 1))
        points = arrays.get("ORIGIN", 0) + steps @ arrays.get("DIRECTION", np.eye(3)).reshape(3, 3).T
    elif file.dataset == "RECTILINEAR_GRID":
        z, y, x = np.meshgrid(*(file.array(axis) for axis in _AXES[::-1]), indexing="ij")
        points = np.column_stack([x.ravel(), y.ravel(), z.ravel()])
    else:
        points = file.array("POINTS")
    if len(points) != count:
        raise cut_off(f"it does not hold the {count} points that it announces")
    numbers = np.arange(count).reshape([n for n in shape[::-1] if n > 1])
    cells = np.lib.stride_tricks.sliding_window_view(numbers, [2] * numbers.ndim).reshape(-1, 2**numbers.ndim)
    types = np.full(len(cells), BOXES[numbers.ndim])
    for owner, bit in _HIDDEN.items():
        if (ghosts := file.attributes[owner].get(_GHOSTS)) is not None:
            hidden = ghosts & bit != 0
            types[hidden if owner == "CELL_DATA" else hidden[cells].any(axis=1)] = EMPTY
    sizes = np.full(len(cells), cells.shape[1])
    return contents_of_list(points, cells.ravel(), np.cumsum(sizes) - sizes, sizes, types, cell_data)
