"""The scan that a result names."""

from dataclasses import replace
from pathlib import Path
from typing import overload

from fourdct.data import Binning, Image, Motion, ProjectionScan, ScanLink, ScanSettings, SliceScan
from fourdct.errors import DataError, OptionError
from fourdct.io.reading import read_as

Scan = Image | SliceScan | ProjectionScan
Place = str | Path | None


@overload
def read_linked_scan(
    result: Binning, instead: Place = None, settings: ScanSettings | None = None
) -> ProjectionScan: ...
@overload
def read_linked_scan(
    result: Motion, instead: Place = None, settings: ScanSettings | None = None
) -> Scan: ...
def read_linked_scan(
    result: Binning | Motion, instead: Place = None, settings: ScanSettings | None = None
) -> Scan:
    """The scan at `instead`, or else where `result` says that it is.

    A scan of views that the result was made from is read as it was then, and refused if it has
    changed; `settings` can only say where its air and dark images have moved to.
    """
    link, name = result.scan, result.source.name
    given = settings.given() if settings else {}
    from_projections = link.has_views
    if from_projections or instead is None:
        settings = _as_before(link.settings or ScanSettings(), given, name)
    if instead is None and link.held is not None:
        scan = link.held
    else:
        path = instead or _found(link, name, "scan")
        lone = isinstance(result, Motion) and result.registration is not None
        scan = read_as(path, Image, SliceScan, ProjectionScan, settings=settings, single_slice=lone)
    if from_projections or isinstance(result, Binning):
        _check_same(result, scan)
    return scan


def read_linked_reference(motion: Motion, instead: Place = None) -> Image:
    """The image that a motion's slices were registered to; `mc_recon` checks that it is."""
    assert motion.registration is not None
    link = motion.registration.reference
    if instead is None and isinstance(link.held, Image):
        return link.held
    return read_as(instead or _found(link, motion.source.name, "reference"), Image)


def _found(link: ScanLink, name: str, what: str) -> Path:
    if path := next((path for path in link.paths if path.exists()), None):
        return path
    places = " or ".join(map(str, link.paths)) or "any known place"
    raise DataError(f"{name}: its {what} is not at {places}; point --{what} at it")


def _as_before(before: ScanSettings, given: dict, name: str) -> ScanSettings:
    earlier = before.given()
    for key, value in given.items():
        moved = isinstance(value, Path) and isinstance(earlier.get(key), Path)
        if not moved and earlier.get(key) != value:
            raise OptionError(
                f"{name} was made without {ScanSettings(**{key: value})}, and says how its scan "
                "is read; give that option to the command that made it"
            )
    return replace(before, **given)


def _check_same(result: Binning | Motion, scan: Scan) -> None:
    if (
        not isinstance(scan, ProjectionScan)
        or (isinstance(result, Binning) and result.weights.shape[1] != len(scan.geometry))
        or not result.scan.names(scan)
    ):
        raise DataError(
            f"{scan.source.name}: is not the scan that {result.source.name} was made from, or it "
            "or its air or dark image has changed since; make that again, or point --scan at it"
        )
