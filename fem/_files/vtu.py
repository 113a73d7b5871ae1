"""VTU files.

These are read here. meshio fails on voxels, on newer versions, and on arrays that the mesh has no need of.
"""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fem._errors import InputError
from fem._files.cell_lists import contents_of_list
from fem._files.cells import Contents, marks_groups
from fem._files.text import check_claim, cut_off, parse_numbers, parse_xml, unsupported

_DECOMPRESS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}


def read(data: bytes, path: Path) -> Contents:
    """The contents of a VTU file."""
    arrays = _Arrays(data)
    if (dataset := arrays.root.get("type")) != "UnstructuredGrid":
        raise unsupported(f"a dataset of the type {dataset}")
    pieces = [piece for piece in arrays.root.iter("Piece") if int(piece.get("NumberOfCells", 0))]
    if not pieces:
        return Contents(np.zeros((0, 3)), [])
    if len(pieces) > 1:
        raise InputError("It has several pieces. Join them, with Clean to Grid in ParaView, and save it again.")
    (piece,) = pieces
    point_count, cell_count = (int(piece.attrib[f"NumberOf{what}"]) for what in ("Points", "Cells"))
    check_claim(max(point_count, cell_count), "points or cells")
    (coordinates,) = piece.iterfind("Points/DataArray")
    points, width = arrays.read(coordinates), int(coordinates.get("NumberOfComponents") or 3)
    named = {array.get("Name"): array for array in piece.iterfind("Cells/DataArray")}
    nodes, ends, types = (arrays.read(named[name]).astype(np.int64) for name in ("connectivity", "offsets", "types"))
    if len(points) != point_count * width or len(ends) != cell_count:
        raise cut_off(f"it does not hold the {point_count} points and {cell_count} cells that it announces")
    cell_data = {
        array.attrib["Name"]: arrays.read(array)
        for array in piece.iterfind("CellData/DataArray")
        if marks_groups(array.get("Name", ""))
    }
    sizes = np.diff(ends, prepend=0)
    return contents_of_list(points.reshape(-1, width), nodes, ends - sizes, sizes, types, cell_data)


class _Arrays:
    """The markup of a file, and its arrays: in text or base64, or appended in base64 or as raw bytes."""

    def __init__(self, data: bytes) -> None:
        self._appended, self._raw = b"", False
        if opening := re.search(rb"<AppendedData([^>]*)>\s*_", data):
            # Raw bytes are no XML.
            end = data.rfind(b"</AppendedData")
            if end < 0:
                raise cut_off("</AppendedData> is missing")
            self._appended, self._raw = data[opening.end() : end], b"raw" in opening[1]
            data = data[: opening.end()] + data[end:]
        self.root = parse_xml(data, "VTKFile")

    def read(self, array: Element) -> np.ndarray:
        """The numbers of a DataArray."""
        dtype = self._dtype(array.attrib["type"])
        # Keys of information may stand before or after the numbers.
        text = "".join([array.text or "", *(child.tail or "" for child in array)]).encode()
        form = array.get("format", "ascii").lower()
        if form == "ascii":
            return parse_numbers(text, dtype)
        if form == "appended":
            start = int(array.attrib["offset"])
            offsets = [int(other.attrib["offset"]) for other in self.root.iterfind(".//*[@offset]")]
            text = self._appended[start : min((offset for offset in offsets if offset > start), default=None)]
        compressor = self.root.get("compressor")
        if compressor and compressor not in _DECOMPRESS:
            raise InputError(f"It is packed by {compressor}, which is not supported. Save it with ZLib.")
        try:
            # The header and the numbers may be encoded apart, each with its own padding.
            raw = form == "appended" and self._raw
            packed = text if raw else b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", text)))
            return np.frombuffer(self._unpacked(packed, compressor), dtype)
        except (ValueError, zlib.error, lzma.LZMAError) as error:
            raise cut_off(f"the array {array.get('Name', '')!r} cannot be unpacked") from error

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(">" if self.root.get("byte_order") == "BigEndian" else "<")

    def _unpacked(self, packed: bytes, compressor: str | None) -> bytes:
        """The bytes after a header, which holds their number, or the number and the sizes of compressed blocks."""
        word = self._dtype(self.root.get("header_type", "UInt32"))
        count = int(np.frombuffer(packed, word, 1)[0])
        if not compressor:
            return packed[word.itemsize : word.itemsize + count]
        header = np.frombuffer(packed, word, 3 + count)
        bounds = np.cumsum([header.nbytes, *header[3:].tolist()])
        return b"".join(_DECOMPRESS[compressor](packed[start:end]) for start, end in pairwise(bounds))
