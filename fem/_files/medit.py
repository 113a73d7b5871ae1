"""Medit files in text."""

import re
from pathlib import Path

import meshio

from fem._errors import InputError
from fem._files import netgen
from fem._files.bridge import contents_of, parse
from fem._files.cells import Contents
from fem._files.text import c_exponents, check_claim, cut_off, unix_lines

# Numbers in a row: the nodes and a reference.
_WIDTHS = {
    b"Edges": 3,
    b"Triangles": 4,
    b"Quadrilaterals": 5,
    b"Tetrahedra": 5,
    b"Pyramids": 6,
    b"Prisms": 7,
    b"Hexahedra": 9,
    b"Hexaedra": 9,
}


def read(data: bytes, path: Path) -> Contents:
    """The contents of a Medit file, or of one of Netgen, which has the same extension.

    The format is a free stream of words with many optional sections. meshio gets the sections that make the
    mesh, in the one layout that it expects.
    """
    if data.lstrip().startswith(b"MFEM"):
        raise InputError("It is an MFEM mesh, not a Medit one. Export it as .vtu or .vtk.")
    if re.match(rb"\s*\d+\s", data):
        return netgen.read(data)
    if not re.search(rb"(?i)MeshVersionFormatted|Vertices", data):
        raise InputError("It is not a Medit mesh in text, nor a neutral one of Netgen. Export it as .msh or .vtu.")
    text = c_exponents(re.sub(rb'#.*|".*"', b"", unix_lines(data)))
    _, *parts = re.split(rb"(?i)(?<!\S)(?!nan\b|inf\b)([a-z]\w*)", text)
    sections = [(name.capitalize(), body) for name, body in zip(parts[::2], parts[1::2], strict=True)]
    if not {b"Dimension", b"Vertices"} <= dict(sections).keys():
        raise InputError("It lacks Dimension or Vertices, which a Medit mesh has. Check that it holds a whole mesh.")
    dim = int(dict(sections)[b"Dimension"])
    widths = {b"Vertices": dim + 1, **_WIDTHS}
    # Version 1 would round the coordinates to float32.
    kept = [b"MeshVersionFormatted 2\nDimension %d\n" % dim]
    for name, body in sections:
        if name in widths:
            count, *numbers = body.split()
            check_claim(int(count), name.decode().lower())
            if len(numbers) != int(count) * widths[name]:
                raise cut_off(f"{name.decode()} does not hold {int(count)} rows of {widths[name]} numbers")
            kept.append(b"%b\n%b\n%b\n" % (name, count, b" ".join(numbers)))
        elif name[:-2] in _WIDTHS:
            raise InputError("It has Medit cells of higher order. Export it as a Gmsh or VTU file.")
    last_name, last_body = sections[-1]
    if last_name != b"End" and not last_body.split():
        raise cut_off(f"nothing follows {last_name.decode()}")
    return contents_of(parse(meshio.medit.read, b"".join(kept)))
