"""XML in which no entity is expanded."""

import os
from dataclasses import dataclass
from typing import IO
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

_ENTITIES = "declares XML entities, which are never expanded. Write their values in their place"


def parse_xml(path: str) -> Element:
    """Raises ValueError with the cause."""
    try:
        return ElementTree.parse(path).getroot()
    except DefusedXmlException:
        raise ValueError(f"{os.path.basename(path)} {_ENTITIES}") from None
    except ParseError as error:
        raise ValueError(
            f"{os.path.basename(path)} is not XML, or is cut short ({error})"
        ) from None


def check_prologue(path: str) -> None:
    """For a file that VTK will parse, and whose data may not be XML at all."""
    with open(path, "rb") as file:
        events = ElementTree.iterparse(_Sips(file), ["start"])
        try:
            next(events)
        except DefusedXmlException:
            raise ValueError(f"{os.path.basename(path)} {_ENTITIES}") from None
        except (ParseError, StopIteration):
            raise ValueError(f"{os.path.basename(path)} is empty, or is not XML") from None


@dataclass
class _Sips:
    """Gives so little at a time that the parser stops at the first tag."""

    file: IO[bytes]

    def read(self, size: int) -> bytes:
        return self.file.read(16)
