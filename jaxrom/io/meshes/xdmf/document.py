"""The XML of an XDMF file, with its includes and references followed."""

import re
import urllib.parse
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxrom.io.entry import Refusal, import_extra

# Includes that nest deeper than this include themselves.
_DEEPEST = 32


class Source:
    """One XML file. Every step of a series asks it for the same mesh, so answers are kept."""

    def __init__(self, path: Path) -> None:
        # The standard library has too little of XPath for the pointers that solvers write.
        etree = import_extra("lxml.etree", "mesh", f"{path} is in the XDMF format")
        parser = etree.XMLParser(resolve_entities="internal", huge_tree=True, no_network=True)
        self.path, self.root = path, etree.fromstring(path.read_bytes().lstrip(), parser)
        self._others: dict[str, Source] = {"": self}
        self._found: dict[str, list[Any]] = {"": [self.root]}

    def beside(self, name: str) -> Path:
        """A file that this one names. A path from another machine leads nowhere here."""
        named = Path(name.strip().replace("\\", "/"))
        for path in (self.path.parent / named, self.path.parent / named.name):
            if path.is_file():
                return path
        raise Refusal(f"The XDMF file {self.path} needs {name.strip()}. Put that file beside it.")

    def other(self, name: str) -> "Source":
        if name not in self._others:
            self._others[name] = Source(self.beside(urllib.parse.unquote(name)))
        return self._others[name]

    def find(self, xpath: str) -> list["Element"]:
        if xpath not in self._found:
            self._found[xpath] = self.root.xpath(xpath)
        if not self._found[xpath]:
            raise Refusal(
                f"The XDMF file {self.path} refers to {xpath}, which it does not hold. Write the "
                "mesh to it before the fields."
            )
        return [Element(self, element) for element in self._found[xpath]]


class Element(NamedTuple):
    source: Source
    xml: Any

    @property
    def tag(self) -> str:
        return self.xml.tag.rpartition("}")[2]

    @property
    def text(self) -> str:
        """Without that of the elements inside it."""
        return "".join([self.xml.text or "", *(child.tail or "" for child in self.xml)]).strip()

    def get(self, *names: str, default: str = "") -> str:
        """The attribute that has one of these names: versions of XDMF differ in them."""
        return next((self.xml.get(name) for name in names if self.xml.get(name)), default)

    def kind(self, name: str, default: str) -> str:
        return self.get(name, "Type", default=default).strip().lower()

    def children(self, *tags: str) -> list["Element"]:
        return [child for child in self._inside(0) if child.tag in tags]

    def _inside(self, depth: int) -> Iterator["Element"]:
        for xml in self.xml:
            if isinstance(xml.tag, str):  # No comment.
                yield from Element(self.source, xml)._resolved(depth)

    def _resolved(self, depth: int) -> Iterator["Element"]:
        if depth > _DEEPEST:
            raise Refusal(f"The XDMF file {self.source.path} includes itself. Delete that line.")
        if self.tag == "include":  # In any namespace: dolfinx spells it with https.
            targets = self.source.other(self.get("href")).find(_xpath(self.get("xpointer")))
        elif reference := self.get("Reference"):
            targets = self.source.find(self.text if reference == "XML" else reference)[:1]
        else:
            yield self
            return
        for target in targets:
            yield from target._resolved(depth + 1)


def _xpath(pointer: str) -> str:
    if found := re.fullmatch(r"\s*element\(([\d/]+)\)\s*", pointer):
        return re.sub(r"\d+", r"*[\g<0>]", found[1])
    return re.sub(r"(?s)^\s*xpointer\((.*)\)\s*$", r"\1", pointer)
