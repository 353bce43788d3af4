"""XML in which no entity is expanded."""

import os
from typing import Any
from xml.parsers import expat

from lxml import etree

Element = Any  # lxml's, whose class is private


def parse_xml(path: str) -> Element:
    """The root. Raises ValueError with the cause."""
    check_prologue(path)
    # Arrays may lie in the text, which libxml2 otherwise limits to 10 MB.
    parser = etree.XMLParser(
        resolve_entities=False, huge_tree=True, remove_comments=True, remove_pis=True
    )
    with open(path, "rb") as file:
        try:
            return etree.fromstring(file.read().lstrip(), parser)
        except etree.XMLSyntaxError as error:
            raise ValueError(
                f"{os.path.basename(path)} is not XML, or is cut short ({error.msg})"
            ) from None


def check_prologue(path: str) -> None:
    """Refuse entities. This reads only up to the first tag, as VTK's data may not be XML at all."""
    name, tags = os.path.basename(path), []

    def refuse(*declaration: object) -> None:
        raise ValueError(
            f"{name} declares XML entities, which are never expanded. Write their values in their "
            "place"
        )

    parser = expat.ParserCreate()
    parser.EntityDeclHandler = refuse
    parser.StartElementHandler = lambda tag, attributes: tags.append(tag)
    with open(path, "rb") as file:
        text = file.read(2**12).lstrip()
        try:
            while text and not tags:
                parser.Parse(text)
                text = file.read(2**12)
        except (expat.ExpatError, LookupError):  # which is a fault only before that tag
            pass
    if not tags:
        raise ValueError(f"{name} is empty, or is not XML")
