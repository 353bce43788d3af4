"""An XDMF document's elements, with its includes and references followed."""

import os
import re
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from lxml import etree

from ftr_dask.sources.access.safe_xml import Element, parse_xml
from ftr_dask.sources.mesh_formats.xdmf_items import Hyperslab, Item, Joined, Stored

DEEPEST = 12  # references in a row, or grids within grids; more are taken for a loop
_LETTERS = {"float": "f", "double": "f", "int": "i", "char": "i", "short": "i"}
_LETTERS |= {"uint": "u", "uchar": "u", "ushort": "u"}
_BYTES = {"double": 8, "char": 1, "uchar": 1, "short": 2, "ushort": 2}
_TERM = re.compile(r"(?:([-+]?\d+\.?\d*)\*)?\$(\d+)(?:\*([-+]?\d+\.?\d*))?")


@dataclass(eq=False)
class Documents:
    """The file at `path` and those that it includes. Nothing is parsed or searched twice."""

    path: str
    _roots: dict[str, Element] = field(default_factory=dict)
    _found: dict[tuple[str, str], list["XdmfNode"]] = field(default_factory=dict)
    _nodes: dict[Element, "XdmfNode"] = field(default_factory=dict)

    @property
    def paths(self) -> list[str]:
        """Of the files that have been read."""
        return list(self._roots)

    def root(self, path: str) -> "XdmfNode":
        if path not in self._roots:
            if not os.path.isfile(path):
                raise ValueError(f"it includes {path}, which is missing")
            self._roots[path] = parse_xml(path)
        return self.node(path, self._roots[path])

    def node(self, path: str, element: Element) -> "XdmfNode":
        return self._nodes.setdefault(element, XdmfNode(self, path, element))

    def find(self, path: str, pointer: str) -> list["XdmfNode"]:
        if (path, pointer) not in self._found:
            try:
                found = self.root(path).element.getroottree().xpath(_as_xpath(pointer))
            except etree.XPathError:
                raise ValueError(f"its pointer {pointer} is no XPath") from None
            elements = filter(etree.iselement, found if isinstance(found, list) else ())
            self._found[path, pointer] = [self.node(path, element) for element in elements]
        return self._found[path, pointer]


def _as_xpath(pointer: str) -> str:
    if counted := re.fullmatch(r"element\(((?:/\d+)+)\)", pointer):
        return "".join(f"/*[{k}]" for k in counted[1].split("/")[1:])
    return re.sub(r"^xpointer\((.*)\)$", r"\1", pointer, flags=re.DOTALL)


@dataclass(frozen=True)
class Gap:
    """In the place of an include or a reference that finds nothing."""

    cause: str


@dataclass(eq=False)
class XdmfNode:
    """An `element` of the file at `path`. Its methods raise ValueError with the cause."""

    documents: Documents
    path: str
    element: Element

    @cached_property
    def tag(self) -> str:
        """Without its namespace, which some writers misspell."""
        return str(self.element.tag).rpartition("}")[2].lower()

    def get(self, *names: str) -> str:
        """The first of these attributes that it has."""
        own = {key.lower(): text for key, text in self.element.attrib.items()}
        return next((own[name.lower()].strip() for name in names if name.lower() in own), "")

    def word(self, *names: str) -> str:
        return self.get(*names).lower()

    def numbers(self, *names: str) -> tuple[int, ...]:
        words = self.get(*names).split()
        if not all(re.fullmatch(r"[0-9]{1,15}", word) for word in words):
            raise ValueError(f"{names[0]} in {self.place} is not made of whole numbers")
        return tuple(map(int, words))

    @property
    def place(self) -> str:
        return f"line {self.element.sourceline} of {os.path.basename(self.path)}"

    @cached_property
    def children(self) -> "list[XdmfNode | Gap]":
        inside = (self.documents.node(self.path, child) for child in self.element)
        return [found for child in inside for found in child.resolved(DEEPEST)]

    def resolved(self, depth: int) -> "list[XdmfNode | Gap]":
        """Itself, or what it includes or refers to."""
        if self.tag != "include" and not self.get("Reference"):
            return [self]
        if not depth:
            raise ValueError(f"{self.place} refers to itself, in a circle")
        try:
            targets = self._included() if self.tag == "include" else self._referred()
        except ValueError as error:
            inside = [self.documents.node(self.path, child) for child in self.element]
            fallbacks = [child for child in inside if child.tag == "fallback"]
            return fallbacks[0].children if fallbacks else [Gap(str(error))]
        return [found for target in targets for found in target.resolved(depth - 1)]

    def _included(self) -> "list[XdmfNode]":
        name, pointer = self.get("href"), self.get("xpointer")
        path = self._beside(name) if name else self.path
        found = self.documents.find(path, pointer or "/*")
        if not found or not (name or pointer):
            raise ValueError(f"the include of {f'{name} {pointer}'.strip()} finds nothing")
        return found

    def _referred(self) -> "list[XdmfNode]":
        pointer = self.get("Reference")
        pointer = (self.element.text or "").strip() if pointer.upper() == "XML" else pointer
        for path in (self.path, self.documents.path):
            if found := self.documents.find(path, pointer):
                return found[:1]
        raise ValueError(f"the reference to {pointer} finds nothing")

    def _beside(self, name: str) -> str:
        """Beside this file, or else beside the one that includes it."""
        folders = [os.path.dirname(path) for path in (self.path, self.documents.path)]
        paths = [os.path.normpath(os.path.join(f, name.replace("\\", "/"))) for f in folders]
        return next(filter(os.path.exists, paths), paths[0])

    def items(self, depth: int = DEEPEST) -> list[Item]:
        """Its arrays, of which there is at least one."""
        for gap in (child for child in self.children if isinstance(child, Gap)):
            raise ValueError(gap.cause)
        nodes = [c for c in self.children if isinstance(c, XdmfNode) and c.tag == "dataitem"]
        if not nodes or not depth:
            raise ValueError(f"{self.place} holds no DataItem")
        return [node.item(depth - 1) for node in nodes]

    def item(self, depth: int) -> Item:
        kind = self.word("ItemType", "Type") or "uniform"
        if kind == "hyperslab":
            return self._slab(self.items(depth))
        if kind == "function":
            return self._joined(self.items(depth))
        if kind != "uniform":
            raise ValueError(f"the DataItem in {self.place} is a '{kind}', which is not supported")
        return self._stored

    @cached_property
    def _stored(self) -> Stored:
        form, text, file = self.word("Format") or "xml", (self.element.text or "").strip(), ""
        if form in ("hdf", "hdf5", "h5"):
            form, (file, _, text) = "hdf", text.rpartition(":")
        elif form == "binary" and self.word("Compression") in ("", "raw"):
            file, text = text, ""
        elif form != "xml":
            raise ValueError(f"the DataItem in {self.place} has a Format that is not supported")
        if form != "xml" and not file:
            raise ValueError(f"the DataItem in {self.place} names no file")
        dtype = self._dtype() if form == "binary" else np.dtype(float)
        seek, shape = sum(self.numbers("Seek")), self.numbers("Dimensions")
        return Stored(form, file and self._beside(file.strip()), text, shape, dtype, seek)

    def _dtype(self) -> np.dtype:
        number = self.word("NumberType", "DataType") or "float"
        size = _BYTES.get(number) or sum(self.numbers("Precision")) or 4
        if number not in _LETTERS or size not in (1, 2, 4, 8) or (number, size) == ("float", 1):
            raise ValueError(f"the DataItem in {self.place} has an unknown type of number")
        order = {"big": ">", "little": "<"}.get(self.word("Endian"), "=")
        return np.dtype(f"{order}{_LETTERS[number]}{size}")

    def _slab(self, items: list[Item]) -> Hyperslab:
        rule, whole = items[0].read().ravel(), items[-1]
        if len(items) == 2 and isinstance(whole, Stored) and rule.size and not rule.size % 3:
            starts, steps, counts = np.nan_to_num(rule).clip(-1, 2**31).astype(int).reshape(3, -1)
            if starts.min() >= 0 and steps.min() > 0 and counts.min() > 0:
                return Hyperslab(whole, tuple(map(range, starts, starts + steps * counts, steps)))
        raise ValueError(f"the HyperSlab in {self.place} lacks its start, stride, count or array")

    def _joined(self, items: list[Item]) -> Joined:
        function = re.sub(r"\s", "", self.get("Function"))
        listed = re.fullmatch(r"(?i)JOIN\((.*)\)", function)
        terms = [_TERM.fullmatch(term) for term in listed[1].split(",")] if listed else [None]
        known = [term for term in terms if term and int(term[2]) < len(items)]
        if len(known) < len(terms):
            raise ValueError(f"the Function '{function}' is not computed, as only JOIN is")
        factors = tuple(float(term[1] or 1) * float(term[3] or 1) for term in known)
        return Joined(tuple(items[int(term[2])] for term in known), factors)
