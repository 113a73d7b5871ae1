"""Calling meshio's readers, and taking over what they return."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import meshio

from fem._files.cells import Contents


@contextmanager
def quiet() -> Iterator[io.StringIO]:
    """Collect what meshio prints; it has no switch for that."""
    printed = io.StringIO()
    with redirect_stdout(printed), redirect_stderr(printed):
        yield printed


def parse(reader: Callable[[str], meshio.Mesh], data: bytes) -> meshio.Mesh:
    """Run the reader of one format on `data`. Unlike `meshio.read`, those raise and do not exit."""
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder, quiet():
        path = Path(folder, "copy")
        path.write_bytes(data)
        return reader(str(path))


def contents_of(mesh: meshio.Mesh, names: dict[tuple[int, int], str] | None = None) -> Contents:
    """The cells and their tags. A (dimension, tag) that has no entry in `names` is named by its number."""
    contents = Contents(mesh.points, [])
    for index, block in enumerate(mesh.cells):
        contents.add(block.type, block.data, {key: values[index] for key, values in mesh.cell_data.items()}, names)
    return contents
