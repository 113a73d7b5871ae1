"""Abaqus input files.

These are read here. meshio knows none of the heat transfer elements, keeps only the last block of nodes, and
can attach an element set to the wrong block.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fem._errors import InputError
from fem._files.cells import DIMENSIONS, Contents, reference_nodes, shape_of
from fem._files.text import c_exponents, check_claim, cut_off, decode_name, unix_lines, without_mark

# Families of element types, each followed by its number of nodes.
_FAMILIES = {
    r"(?:DC|AC|C)3D": {4: "tetra", 10: "tetra10", 8: "hexahedron", 20: "hexahedron20"},
    r"(?:CPS|CPE|CAX|DCAX|DC2D|AC2D|M3D|R3D|SFM3D|STRI|DS|S)": {
        3: "triangle",
        6: "triangle6",
        65: "triangle6",
        4: "quad",
        8: "quad8",
        9: "quad9",
    },
    r"(?:T[23]D|DC1D|R2D)": {2: "line", 3: "line3"},
    r"B[23]": {1: "line", 2: "line3"},
}
# The corners of the faces S1, S2, ... of each shape.
_FACES = {
    "triangle": ("line", [[0, 1], [1, 2], [2, 0]]),
    "quad": ("line", [[0, 1], [1, 2], [2, 3], [3, 0]]),
    "tetra": ("triangle", [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]),
    "hexahedron": ("quad", [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]]),
}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "INSTANCE")
# Masses, springs, connectors and couplings, which sit on a mesh and are no part of it.
_ATTACHMENTS = ("MASS", "ROTARYI", "HEATCAP", "SPRING", "DASHPOT", "CONN", "DCOUP", "GAP", "DGAP", "JOINT")
_DEEPEST_INCLUDE = 8


class _Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    body: str
    #: Whether it stands in the assembly and outside the instance, where labels and names start afresh.
    assembly: bool


class _Sets:
    """Named sets of labels. Abaqus ignores the case of names, and adds to a set that is defined again."""

    def __init__(self, instance: str) -> None:
        self.names: dict[str, str] = {}
        self._instance = instance
        self._parts: dict[str, list[np.ndarray]] = defaultdict(list)
        self._of_part: set[str] = set()

    def add(self, name: str | None, labels: np.ndarray, assembly: bool) -> None:
        if not name:
            return
        key = name.upper()
        if assembly and key in self._of_part:
            # The part's set of that name is another one, and from now on goes by its full name.
            full = f"{self._instance}.{self.names[key]}"
            self.names[full.upper()], self._parts[full.upper()] = full, self._parts.pop(key)
            self._of_part.remove(key)
        elif not assembly and key not in self.names:
            self._of_part.add(key)
        self.names.setdefault(key, name)
        self._parts[key].append(labels)

    def resolve(self, words: list[str]) -> np.ndarray:
        """The labels that `words` give, as numbers or names of sets, with or without an instance in front."""
        words = [word if word.upper() in self.names else word.rpartition(".")[2] for word in words]
        named = [word.upper() for word in words if not word.isdecimal()]
        if unknown := set(named) - self.names.keys():
            raise InputError(f"It uses the set {min(unknown)} before defining it. Define the set first.")
        numbers = np.array([word for word in words if word.isdecimal()], dtype=np.int64)
        return np.concatenate([numbers, *(part for name in named for part in self._parts[name])])


class _Part:
    """The nodes, elements and sets that the cards define, by their labels."""

    def __init__(self, cards: list[_Card]) -> None:
        instance = next((card.options.get("NAME", "") for card in cards if card.keyword == "INSTANCE"), "")
        self.node_sets, self.element_sets = _Sets(instance), _Sets(instance)
        self.elements: list[tuple[str, np.ndarray]] = []
        nodes = []
        for card in cards:
            if card.keyword in ("NSET", "ELSET"):
                sets = self.node_sets if card.keyword == "NSET" else self.element_sets
                sets.add(card.options[card.keyword], _members(card, sets), card.assembly)
            elif card.keyword in ("NODE", "ELEMENT"):
                sets, option = (self.node_sets, "NSET") if card.keyword == "NODE" else (self.element_sets, "ELSET")
                labels = np.arange(0)
                # The assembly's own nodes are reference points.
                if card.body.strip() and not card.assembly and not _is_attachment(card):
                    if card.keyword == "NODE":
                        nodes.append(rows := _node_rows(card.body))
                    else:
                        kind, rows = _element_rows(card)
                        self.elements.append((kind, rows))
                    labels = rows[:, 0].astype(np.int64)
                sets.add(card.options.get(option), labels, card.assembly)
        if not nodes or not self.elements:
            raise InputError("It lacks *NODE or *ELEMENT, so it holds no Abaqus mesh. Mesh the part, and export it.")
        table = np.vstack(nodes)
        table = table[np.argsort(table[:, 0])]
        self.labels, self.points = table[:, 0].astype(np.int64), table[:, 1:]
        if (np.diff(self.labels) == 0).any():
            raise InputError("It uses a node number twice. Export one part, with its nodes numbered once.")
        if not all(np.isin(rows[:, 1:], self.labels).all() for _, rows in self.elements):
            raise cut_off("an element uses a node that is not defined")
        self.blocks = [(kind, np.searchsorted(self.labels, rows[:, 1:])) for kind, rows in self.elements]

    def cells(self, words: list[str]) -> Iterator[tuple[str, np.ndarray]]:
        """The cells that `words` name, block by block."""
        chosen = self.element_sets.resolve(words)
        for (kind, cells), (_, rows) in zip(self.blocks, self.elements, strict=True):
            yield kind, cells[np.isin(rows[:, 0], chosen)]


def read(data: bytes, path: Path) -> Contents:
    """The contents of an Abaqus file of one part."""
    cards = list(_cards(_with_includes(data, path.parent)))
    _check_plain(cards)
    part = _Part(cards)
    contents = Contents(part.points, part.blocks)
    if cards[-1].keyword == "ELEMENT" and not _is_attachment(cards[-1]):
        _check_ending(cards[-1].body, part.labels, contents)
    for name in part.node_sets.names.values():
        contents.node_sets[name] = np.flatnonzero(np.isin(part.labels, part.node_sets.resolve([name])))
    for name in part.element_sets.names.values():
        contents.groups += [(name, kind, cells) for kind, cells in part.cells([name])]
    for card in cards:  # a section gives a set its material, which names a region too unless a set has that name
        material = card.options.get("MATERIAL", "") if card.keyword.endswith("SECTION") else ""
        known = part.element_sets.names
        if material and material.upper() not in known and card.options.get("ELSET", "").upper() in known:
            contents.groups += [(material, kind, cells) for kind, cells in part.cells([card.options["ELSET"]])]
    for name, face, words in _surfaces(cards):
        for kind, cells in part.cells(words):
            face_kind, faces = _FACES.get(shape_of(kind), ("", []))
            if face < len(faces):
                contents.groups.append((name, face_kind, cells[:, faces[face]]))
    return contents


def _with_includes(data: bytes, folder: Path, depth: int = 0) -> bytes:
    """The text without comments, and with the files that it includes in their places."""
    if depth > _DEEPEST_INCLUDE:
        raise InputError("Its *INCLUDE lines form a loop. Remove one.")

    def included(match: re.Match[bytes]) -> bytes:
        path = folder / decode_name(match[1]).strip().strip('"')
        return _with_includes(without_mark(path.read_bytes()), folder, depth + 1)

    text = re.sub(rb"(?m)^[ \t]*\*\*.*", b"", unix_lines(data))
    return re.sub(rb"(?im)^[ \t]*\*INCLUDE\s*,\s*INPUT\s*=([^,\n]*).*", included, text)


def _cards(text: bytes) -> Iterator[_Card]:
    # A keyword line that ends in a comma goes on in the next, if that holds a parameter.
    _, *parts = re.split(r"(?m)^[ \t]*\*((?:.*,[ \t]*\n(?=[^*\n]*=))*.*)", decode_name(text))
    assembly = False
    for line, body in zip(parts[::2], parts[1::2], strict=True):
        keyword, *options = line.split(",")
        keyword = " ".join(keyword.upper().split())
        assembly = keyword == "END INSTANCE" or (assembly and keyword != "INSTANCE")
        pairs = (option.partition("=") for option in options)
        yield _Card(keyword, {k.strip().upper(): v.strip().strip('"') for k, _, v in pairs}, body, assembly)


def _is_attachment(card: _Card) -> bool:
    return card.options.get("TYPE", "").upper().startswith(_ATTACHMENTS)


def _check_plain(cards: list[_Card]) -> None:
    """Refuse what would move or add nodes and elements in ways that are not followed here."""
    keywords = [card.keyword for card in cards]
    for scope in ("PART", "INSTANCE", "ASSEMBLY"):
        if keywords.count(scope) > 1:
            raise InputError("It has several parts or instances. Merge them into one, and export it again.")
        if keywords.count(scope) != keywords.count(f"END {scope}"):
            raise cut_off(f"*END {scope} is missing")
    for card in cards:
        if card.keyword == "ELEMENT" and card.assembly and not _is_attachment(card):
            raise InputError("It has elements outside its part. Merge them into the part, and export it again.")
        indirect = card.keyword in ("NODE", "ELEMENT") and (
            "INPUT" in card.options or card.options.get("SYSTEM", "R").upper() != "R"
        )
        if indirect or (card.keyword in _GENERATORS and re.search("[1-9]", card.body)):
            raise InputError(
                f"Its *{card.keyword} moves, generates or imports nodes or elements, which is not supported. "
                "List them all in global Cartesian coordinates."
            )


def _words(text: str) -> list[str]:
    return [word for part in re.split(r"[,\n]", text) if (word := part.strip().strip('"'))]


def _node_rows(body: str) -> np.ndarray:
    """Rows of a label and three coordinates. Those left out are zero."""
    lines = c_exponents(body.encode()).decode().split("\n")
    rows = ([*line.split(","), "", "", ""][:4] for line in lines if line.strip())
    return np.array([[word.strip() or "0" for word in row] for row in rows], dtype=float)


def _element_rows(card: _Card) -> tuple[str, np.ndarray]:
    """The kind of cell, and rows of a label and the labels of the nodes."""
    name = card.options.get("TYPE", "").upper()
    matches = ((re.match(family + r"(\d+)", name), kinds) for family, kinds in _FAMILIES.items())
    kind = next((kinds.get(int(match[1])) for match, kinds in matches if match), None)
    if kind is None:
        raise InputError(
            f"It has elements of type {name!r}, which are not supported. "
            "Use plane or solid triangles, quadrilaterals, tetrahedra or hexahedra."
        )
    width = 1 + len(reference_nodes(kind))
    numbers = np.array(card.body.replace(",", " ").split(), dtype=np.int64)
    if len(numbers) % width:
        raise cut_off(f"the {name} elements do not have {width - 1} nodes each")
    rows = numbers.reshape(-1, width)
    # Abaqus lists the middle node of a line between its ends.
    return kind, rows[:, [0, 1, 3, 2]] if kind == "line3" else rows


def _members(card: _Card, sets: _Sets) -> np.ndarray:
    """The labels of the part in a set. In the assembly, a bare number means one of the assembly's own."""
    own = card.assembly and "INSTANCE" not in card.options
    if "GENERATE" not in card.options or own:
        return sets.resolve([word for word in _words(card.body) if not (own and word.isdecimal())])
    ranges = [np.arange(0)]
    for line in filter(str.strip, card.body.split("\n")):
        first, last, step = [*map(int, _words(line)), 1][:3]
        check_claim((last - first) // step, "members of a set")
        ranges.append(np.arange(first, last + 1, step))
    return np.concatenate(ranges)


def _surfaces(cards: list[_Card]) -> Iterator[tuple[str, int, list[str]]]:
    """The name of each surface, with a face number and the elements that have that face on it."""
    for card in cards:
        if card.keyword == "SURFACE":
            faces: dict[int, list[str]] = defaultdict(list)
            for word, face in re.findall(r"(?im)^([^,\n]+),[ \t]*S(\d)\b", card.body):
                faces[int(face) - 1] += _words(word)
            yield from ((card.options["NAME"], face, words) for face, words in faces.items())


def _last_node_fits(blocks: list[tuple[str, np.ndarray]]) -> bool:
    """Whether the last node of the last element is its own, or lies on a facet that it shares with another."""
    cell = blocks[-1][1][-1]
    users = [row for _, cells in blocks for row in cells[(cells == cell[-1]).any(axis=1)]][:-1]
    facet = min(len(cell), max(DIMENSIONS[shape_of(kind)] for kind, _ in blocks))
    return cell[-1] not in cell[:-1] and (not users or any(np.isin(cell, row).sum() >= facet for row in users))


def _check_ending(body: str, labels: np.ndarray, contents: Contents) -> None:
    """Look for signs of a cut in a file that ends among its elements; the format has no end marker."""
    last = re.search(r"(?<!\d)\d+\Z", body[-20:])
    longer = last and (np.char.startswith(labels.astype(str), last[0]) & (labels != int(last[0]))).any()
    longer = longer and not _last_node_fits(contents.blocks)
    unused = len(labels) - len(np.unique(np.concatenate([cells.ravel() for _, cells in contents.blocks])))
    if longer or unused > max(4, 0.05 * len(labels)):
        sign = "its last line has no end" if longer else f"it ends with {unused} nodes in no element"
        raise InputError(f"It seems cut off: {sign}. Copy it again or, if it is whole, add a last line *END.")
