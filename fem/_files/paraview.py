"""The formats of ParaView: legacy VTK, VTU and XDMF."""

import re
from pathlib import Path
from xml.etree import ElementTree

import meshio
from meshio.xdmf.main import XdmfReader

from fem._errors import InputError
from fem._files.bridge import contents_of, parse
from fem._files.cells import Contents
from fem._files.text import c_exponents, check_claim, cut_off, decode_name, tidy_lines, unix_lines


def read_vtk(data: bytes, path: Path) -> Contents:
    """The contents of a legacy VTK file."""
    version, _, rest = unix_lines(data[:1024]).lstrip().partition(b"\n")
    if rest.partition(b"\n")[2].lstrip().upper().startswith(b"ASCII"):
        body = unix_lines(data).lstrip().split(b"\n", 2)[2]
        # A blank line ends a METADATA block, which ParaView adds after arrays.
        body = re.sub(rb"(?s)METADATA.*?\n[ \t]*\n", b"", body)
        data = decode_name(b"%b\ntitle\n%b" % (version, c_exponents(tidy_lines(body)))).encode()
    for count in re.findall(rb"(?im)^(?:POINTS|CELLS|CELL_TYPES)[ \t]+(\d+)", data):
        check_claim(int(count), "points or cells")
    if grid := re.search(rb"(?im)^DIMENSIONS\s+(\d+)\s+(\d+)\s+(\d+)", data):
        check_claim(int(grid[1]) * int(grid[2]) * int(grid[3]), "points")
    mesh = parse(meshio.vtk.read, data)
    # meshio takes as many cell types as it finds, and a cut can even turn type 10 into type 1.
    if header := re.search(rb"(?im)^CELLS[ \t]+(\d+)[ \t]+(\d+)", data):
        cells, nodes = sum(map(len, mesh.cells)), sum(block.data.size for block in mesh.cells)
        expected = (cells + 1, nodes) if version.strip().endswith(b"5.1") else (cells, cells + nodes)
        if (int(header[1]), int(header[2])) != expected:
            raise cut_off("its cell types do not match the CELLS line")
    return contents_of(mesh)


def read_vtu(data: bytes, path: Path) -> Contents:
    """The contents of a VTU file."""
    markup, *appended = data.lstrip().partition(b"<AppendedData")
    if b"</VTKFile>" not in data:
        raise cut_off("</VTKFile> is missing")
    # meshio would keep the cells of the last piece only.
    if len(re.findall(rb"<Piece\b", markup)) > 1:
        raise InputError("It has several pieces. Join them, with Clean to Grid in ParaView, and save it again.")
    for count in re.findall(rb"NumberOf(?:Points|Cells)\s*=\s*[\"']\s*(\d+)", markup):
        check_claim(int(count), "points or cells")
    markup = re.sub(rb"[\"']ascii[\"'][^>]*>[^<]*", lambda array: c_exponents(array[0]), markup)
    if not re.match(rb"<\?xml[^>]*encoding", markup):
        # Programs on Windows write comments and names in their code page without saying so.
        markup = decode_name(markup).encode()
    mesh = parse(meshio.vtu.read, b"".join([markup, *appended]))
    announced = re.search(rb"NumberOfCells\s*=\s*[\"']\s*(\d+)", markup)
    if announced and int(announced[1]) != sum(map(len, mesh.cells)):
        raise cut_off(f"it does not hold the {int(announced[1])} cells that it announces")
    return contents_of(mesh)


def read_xdmf(data: bytes, path: Path) -> Contents:
    """The contents of an XDMF file, whose arrays may lie in an HDF5 file beside it."""
    root = ElementTree.fromstring(data.lstrip())
    # Time series and mesh tags come as further grids, which borrow the geometry of the mesh.
    grids = [grid for grid in root.iter("Grid") if grid.find("Geometry") is not None]
    if len(grids) != 1:
        raise InputError(f"It has {len(grids)} grids with a geometry. Export one mesh on its own.")
    grid = ElementTree.Element("Grid")
    grid.extend(
        part
        for part in grids[0]
        if part.tag in ("Geometry", "Topology")
        or part.get("Name", "").startswith(("gmsh:physical", "medit:ref", "skfem:b:"))
    )
    for item in grid.iter("DataItem"):
        check_claim(int(item.get("Dimensions", "0").split()[0]), "rows")
        if item.attrib.setdefault("Format", "XML") == "XML":
            item.text = c_exponents((item.text or "").encode()).decode()
        elif item.get("Format") == "Binary":
            # meshio would look in the working directory.
            item.text = str(path.parent / Path((item.text or "").strip()))
    plain = ElementTree.Element("Xdmf")
    ElementTree.SubElement(plain, "Domain").append(grid)
    return contents_of(XdmfReader(path).read_xdmf3(plain))
