"""XML without entities, and the numbers in it."""

import math
import re
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from fourdct.errors import DataError
from fourdct.io.tables.text import decode, read_bytes
from fourdct.progress import log
from fourdct.scan_settings import POSITIONS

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


def number(
    parent: Element,
    name: str,
    *tags: str,
    default: float | None = None,
    largest: float = LARGEST_NUMBER,
) -> float:
    """From the first element below `parent` that has one of these tags."""
    for tag in tags:
        if (element := next(parent.iter(tag), None)) is not None:
            return numbers(element, name, 1, largest)[0]
    if default is None:
        raise DataError(f"{name}: <{tags[0]}> is missing; export the scan again")
    return default


def stated_position(root: Element, name: str) -> str | None:
    """Reads <PatientPosition>, as "FFS" or spelled out."""
    stated = root.findtext(".//PatientPosition", "").strip()
    short = re.sub(r"[\W_]", "", stated).upper()
    for word in ("HEAD", "FEET", "FIRST", "SUPINE", "PRONE", "DECUBITUS", "LEFT", "RIGHT"):
        short = short.replace(word, word[0])
    if stated and short not in POSITIONS:
        log.warning("%s: %r is no patient position that fourdct knows", name, stated[:40])
    return short if short in POSITIONS else None
