"""XML without entities, and the numbers in it."""

import math
import re
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from fourdct.data.source import ASSUMED
from fourdct.errors import DataError
from fourdct.io.tables.text import decode, read_bytes
from fourdct.progress import log

HEAD_FIRST_SUPINE = f"{ASSUMED}the patient lies head first and supine"
LARGEST_NUMBER = 1e12
MOST_ELEMENTS, MOST_DEPTH = 500_000, 32
NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?", re.I)


def read_xml(path: Path, name: str) -> Element:
    """The root element, with namespaces left out of all tags."""

    def refuse_entity(entity: str, *details: object) -> None:
        raise DataError(f"{name}: uses the XML entity {entity[:40]!r}, which is never expanded")

    depth = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > MOST_DEPTH:
            raise DataError(f"{name}: its elements are nested more than {MOST_DEPTH} deep")
        builder.start(tag.rpartition(":")[2], attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag.rpartition(":")[2])

    def refuse_defaults(element: str, *details: object) -> None:
        raise DataError(f"{name}: declares attributes for <{element[:40]}>, as no scan's XML does")

    text = decode(read_bytes(path, name)).strip("\ufeff\0\x1a \t\r\n")
    if text.count("<") - text.count("</") + text.count("=") > MOST_ELEMENTS:
        raise DataError(f"{name}: has more than {MOST_ELEMENTS:,} elements and attributes")
    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.AttlistDeclHandler = refuse_defaults
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise DataError(f"{name}: is cut short, or is not XML: {error}") from error
    return builder.close()


def numbers(
    element: Element, name: str, count: int, largest: float = LARGEST_NUMBER
) -> list[float]:
    words = (element.text or "").split(maxsplit=count)
    with suppress(ValueError):
        values = [float(word) if NUMBER.fullmatch(word) else math.nan for word in words]
        if len(values) == count and all(abs(value) <= largest for value in values):
            return values
    wanted = "a number like 12.5" if count == 1 else f"{count} numbers"
    raise DataError(f"{name}: <{element.tag}> holds {' '.join(words)[:40]!r}, not {wanted}")


def number(parent: Element, name: str, *tags: str, default: float | None = None) -> float:
    """From the first element below `parent` that has one of these tags."""
    for tag in tags:
        if (element := next(parent.iter(tag), None)) is not None:
            return numbers(element, name, 1)[0]
    if default is None:
        raise DataError(f"{name}: <{tags[0]}> is missing; export the scan again")
    return default


def position_note(root: Element, name: str) -> str:
    """Says how the patient is taken to lie, with a warning if the XML says otherwise."""
    stated = root.findtext(".//PatientPosition", "").strip()
    if re.sub(r"[\W_]", "", stated).upper() not in ("", "HFS", "HEADFIRSTSUPINE"):
        log.warning(
            "%s: gives the patient's position as %r, but the image has the axes of a patient who "
            "lies head first and supine; its left, front and head are the room's",
            *(name, stated[:40]),
        )
    return HEAD_FIRST_SUPINE
