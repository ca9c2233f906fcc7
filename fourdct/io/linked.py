"""The scan that a result names."""

from pathlib import Path

from fourdct.data import Image, Motion, SliceScan
from fourdct.errors import DataError
from fourdct.io.reading import read_as


def read_linked_scan(motion: Motion, instead: str | Path | None = None) -> Image | SliceScan:
    """The scan at `instead`, or else where `motion` says that it is."""
    link = motion.scan
    if instead is None and link.held is not None:
        return link.held
    path = instead or next((path for path in link.paths if path.exists()), None)
    if path is None:
        places = " or ".join(map(str, link.paths)) or "any known place"
        raise DataError(f"{motion.source.name}: its scan is not at {places}; point --scan at it")
    return read_as(path, Image, SliceScan)
