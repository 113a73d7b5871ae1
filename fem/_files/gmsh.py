"""Gmsh files, versions 2.2 and 4.1, in text and binary.

meshio reads the nodes and the elements. The physical groups are read here, because meshio keeps one group an
entity and fails on a file in which only some entities have one.
"""

import io
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import meshio
import numpy as np

from fem._errors import InputError
from fem._files.bridge import contents_of, parse
from fem._files.cells import Contents
from fem._files.text import c_exponents, check_claim, cut_off, decode_name, tidy_lines

_SAVE_AGAIN = "Save it from Gmsh, unpartitioned, with -format msh41 or -format msh22."
_OPENING = re.compile(rb"(?m)^[ \t]*\$(\w+)[ \t\r]*\n")


def read(data: bytes, path: Path) -> Contents:
    """The contents of a Gmsh file."""
    modern, binary, size_type = _format(data)
    listed = list(_sections(data if binary else tidy_lines(data)))
    sections = dict(listed)
    if b"PartitionedEntities" in sections:
        raise InputError(f"It holds a partitioned mesh. {_SAVE_AGAIN}")
    if b"ParametricNodes" in sections:
        raise InputError("It has parametric nodes. Save it from Gmsh with Mesh.SaveParametric = 0.")
    for name in (b"Nodes", b"Elements"):
        if (count := [found for found, _ in listed].count(name)) != 1:
            raise InputError(f"It has {count} ${name.decode()} sections, not one. Mesh the domain. {_SAVE_AGAIN}")
    counts = {name: _announced(sections[name], modern, binary, size_type) for name in (b"Nodes", b"Elements")}
    if not binary:
        sections[b"Nodes"] = c_exponents(sections[b"Nodes"])
        if not modern:
            _check_lines(sections, counts)

    kept = [(name, sections[name]) for name in (b"MeshFormat", b"Nodes", b"Elements")]
    kept += [(name, body) for name, body in listed if name == b"ElementData" and b"skfem:" in body[:40]]
    mesh = parse(meshio.gmsh.read, b"".join(b"$%b\n%b$End%b\n" % (name, body, name) for name, body in kept))
    if sum(map(len, mesh.cells)) != counts[b"Elements"]:
        raise cut_off(f"it does not hold the {counts[b'Elements']} elements that it announces")
    names = {
        (int(dim), int(tag)): decode_name(name.strip().strip(b'"'))
        for dim, tag, name in re.findall(rb"(?m)^(\d)[ \t]+(\d+)[ \t]+(.+)", sections.get(b"PhysicalNames", b""))
    }
    contents = contents_of(mesh, names)
    if modern and b"Entities" in sections:
        physical = _physical_tags(sections[b"Entities"], binary, size_type)
        for block, entity in zip(mesh.cells, mesh.cell_data["gmsh:geometrical"], strict=True):
            for tag in physical.get((block.dim, int(entity[0])), []):
                contents.groups.append((names.get((block.dim, tag), str(tag)), block.type, block.data))
    return contents


def _format(data: bytes) -> tuple[bool, bool, np.dtype]:
    """Whether the version is 4.1, whether the file is binary, and the type of its counts."""
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)", data)
    if not header:
        raise InputError(f"It has no whole $MeshFormat section, so it is not a Gmsh mesh. {_SAVE_AGAIN}")
    version = header[1].decode()
    if version != "4.1" and not version.startswith("2"):
        raise InputError(f"It has version {version} of the Gmsh format, which is not supported. {_SAVE_AGAIN}")
    return version == "4.1", header[2] == b"1", np.dtype(f"u{int(header[3])}")


def _sections(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The name and the body of each section. Gmsh passes over any text between them."""
    position = 0
    while opening := _OPENING.search(data, position):
        closing = b"$End" + opening[1]
        end = data.find(closing, opening.end())
        if end < 0:
            raise cut_off(f"{closing.decode()} is missing")
        yield opening[1], data[opening.end() : end]
        position = end + len(closing)
    if data[position:].lstrip().startswith(b"$"):
        raise cut_off("it ends with the opening of a section")


def _announced(body: bytes, modern: bool, binary: bool, size_type: np.dtype) -> int:
    """The number of nodes or elements in the header of their section."""
    if not modern:
        count = int(body[: body.index(b"\n")])
    elif binary:
        count = int(np.frombuffer(body, size_type, 2)[1])
    else:
        count = int(body.split(maxsplit=2)[1])
    check_claim(count, "nodes or elements")
    return count


def _check_lines(sections: dict[bytes, bytes], counts: dict[bytes, int]) -> None:
    """Catch what meshio would misread in a text file of version 2, which other programs write too."""
    for name, count in counts.items():
        if (lines := sections[name].count(b"\n") - 1) != count:
            raise cut_off(f"${name.decode()} announces {count} lines and has {lines}")
    if re.search(rb"\n0\s", sections[b"Nodes"]):
        raise InputError("It has a node number 0, but Gmsh counts from 1. Add 1 to all node numbers.")


def _physical_tags(body: bytes, binary: bool, size_type: np.dtype) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each (dimension, entity), from the ``$Entities`` section."""
    stream, words = io.BytesIO(body), iter(() if binary else c_exponents(body).split())

    def take(dtype: np.dtype | str, count: int) -> list:
        if binary:
            return np.frombuffer(stream.read(count * np.dtype(dtype).itemsize), dtype).tolist()
        return np.array(list(islice(words, count))).astype(dtype).tolist()

    physical = {}
    for dim, entities in enumerate(take(size_type, 4)):
        for _ in range(entities):
            (entity,) = take("i4", 1)
            take("f8", 6 if dim else 3)
            # A minus sign reverses the entity's orientation in the group.
            physical[dim, entity] = [abs(tag) for tag in take("i4", *take(size_type, 1))]
            if dim:
                take("i4", *take(size_type, 1))
    return physical
