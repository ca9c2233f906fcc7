"""Finds the scan that a Binning or a Motion names, and checks that it is still the same."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import overload

from fourdct.data import (
    Binning,
    Image,
    Motion,
    ProjectionScan,
    Scan,
    ScanLink,
    ScanSettings,
    SliceScan,
)
from fourdct.errors import DataError, OptionError
from fourdct.io.linac.folders import is_varian
from fourdct.io.linac.varian import as_first_released
from fourdct.io.reading import read_as
from fourdct.progress import log, quietly
from fourdct.scan_settings import ImageOptions

Place = str | Path | None


@overload
def read_linked_scan(
    result: Binning, instead: Place = None, settings: ScanSettings | None = None
) -> ProjectionScan: ...
@overload
def read_linked_scan(
    result: Motion,
    instead: Place = None,
    settings: ScanSettings | None = None,
    options: ImageOptions | None = None,
) -> Scan: ...
def read_linked_scan(
    result: Binning | Motion,
    instead: Place = None,
    settings: ScanSettings | None = None,
    options: ImageOptions | None = None,
) -> Scan:
    """Reads the scan at `instead`, or else where `result` says that it is.

    A scan of views that the result was made from is read as it was then, and refused if it has
    changed; `settings` can only say where its air and dark images have moved to. A scan of
    slices is read with the options that it was read with then, unless `options` gives others.
    """
    link, name = result.scan, result.source.name
    if link.has_views or instead is None:
        settings = _as_before(link.settings or ScanSettings(), settings or ScanSettings(), name)
    scan = _locate(link, instead, name, "scan")
    if isinstance(scan, str | Path):
        lone = isinstance(result, Motion) and result.registration is not None
        how = _remembered(link, options, instead)
        scan = read_as(
            scan,
            Image,
            SliceScan,
            ProjectionScan,
            options=how,
            settings=settings,
            single_slice=lone,
        )
    elif isinstance(scan, ProjectionScan) and settings and settings.scatter:
        if settings.scatter != "auto":
            raise OptionError(f"--scatter {settings.scatter} is not for the views held in {name}")
        scan = replace(scan, settings=replace(scan.settings, scatter="auto"))
    if link.has_views or isinstance(result, Binning):
        return link.corrected(_checked(result, scan))
    return scan


def read_linked_reference(
    motion: Motion, instead: Place = None, options: ImageOptions | None = None
) -> Image:
    """Reads the image that a motion's slices were registered to; `mc_recon` checks that it is."""
    assert motion.registration is not None
    link = motion.registration.reference
    image = _locate(link, instead, motion.source.name, "reference")
    if isinstance(image, SliceScan | ProjectionScan):
        raise DataError(f"{motion.source.name}: the reference that it holds is not an image")
    if isinstance(image, Image):
        return image
    return read_as(image, Image, options=_remembered(link, options, instead))


def _remembered(link: ScanLink, now: ImageOptions | None, instead: Place) -> ImageOptions:
    """A scan that is given `instead` may need less: it may be converted, or be a cone beam."""
    now = now or ImageOptions()
    earlier = link.options.given().keys() - now.given().keys()
    if_needed = *(earlier if instead else ()), *now.if_needed
    return replace(link.options, **now.given(), role=now.role, if_needed=if_needed)


def check_not_mirrored(motion: Motion) -> None:
    """Refuses a motion that 0.1.0 fitted to mirrored views, for commands that need no scan.

    Only the scan's folder can tell, so a motion whose folder has moved or changed passes.
    """
    link, scan = motion.scan, None
    for path in filter(is_varian, link.paths):
        with suppress(DataError, OptionError, OSError), quietly():
            scan = scan or read_as(path, ProjectionScan, settings=link.settings)
    if (
        scan
        and not scan.settings.flip_rows
        and link.matches(as_first_released(_in_room_axes(scan)))
    ):
        raise _fitted_to_mirror(motion, scan)


def _locate(link: ScanLink, instead: Place, name: str, option: str) -> Scan | str | Path:
    """Gives `instead`, else the scan that the link holds, else the first of its paths to exist."""
    if found := instead or link.held or next(filter(Path.exists, link.paths), None):
        return found
    places = " or ".join(map(str, link.paths)) or "any known place"
    raise DataError(f"{name}: its {option} is not at {places}; point --{option} at it")


def _as_before(before: ScanSettings, now: ScanSettings, name: str) -> ScanSettings:
    earlier = before.given()
    given = now.given()
    # The views stay the same scan's, however their scatter is treated.
    earlier["scatter"] = now.scatter
    if before.detector_offset or before.detector_turn:
        given.pop("refine_geometry", None)  # They are what it found.
    for key, value in given.items():
        moved = isinstance(value, Path) and isinstance(earlier.get(key), Path)
        if not moved and earlier.get(key) != value:
            raise OptionError(
                f"{name} was made without {ScanSettings(**{key: value})}, and says how its scan "
                "is read; give that option to the command that made it"
            )
    return replace(before, **given)


def _checked(result: Binning | Motion, scan: Scan) -> ProjectionScan:
    """Gives the views to use with `result`, or refuses a scan that it was not made from."""
    if isinstance(scan, ProjectionScan) and (
        isinstance(result, Motion) or result.weights.shape[1] == len(scan.geometry)
    ):
        if result.scan.matches(scan):
            return scan
        earlier = _in_room_axes(scan)
        if is_varian(scan.source.path) and result.scan.matches(as_first_released(earlier)):
            return _for_first_release(result, earlier)
        if earlier is not scan and result.scan.matches(earlier):
            log.warning(
                "%s: was made when fourdct took every cone beam's patient to lie head first and "
                "supine, and keeps those axes; %s says %s, so make it again",
                *(result.source.name, scan.source.name, scan.source.position),
            )
            return earlier
    raise DataError(
        f"{scan.source.name}: is not the scan that {result.source.name} was made from, or it "
        "or its air or dark image has changed since; make that again, or point --scan at it"
    )


def _in_room_axes(scan: ProjectionScan) -> ProjectionScan:
    """Undoes the position that a linac's folder states, which version 0.1.0 did not obey."""
    stated = scan.source.position
    if stated is None or stated == "HFS" or scan.settings.position or scan.fan_beam:
        return scan
    return replace(
        scan,
        geometry=scan.geometry.repositioned(stated, "HFS"),
        source=replace(scan.source, position="HFS"),
        settings=replace(scan.settings, position="HFS"),
    )


def _for_first_release(result: Binning | Motion, scan: ProjectionScan) -> ProjectionScan:
    """Gives upright views for a result of version 0.1.0, which mirrored Varian's folders."""
    names = result.source.name, scan.source.name
    if scan.settings.flip_rows:
        # The option undid the mirror, so the result is right for the views as they lay then.
        log.warning(
            "%s: was made by fourdct 0.1.0 with --flip-rows, and gives the image that it gave "
            "then; %s is now read upright, so leave that option out of new commands",
            *names,
        )
        return as_first_released(scan)
    if isinstance(result, Motion):
        raise _fitted_to_mirror(result, scan)
    log.warning(
        "%s: was made by fourdct 0.1.0, which read %s mirrored head to foot; the image is now "
        "upright, but if the breathing was taken from the views, the bins have inhale and exhale "
        "exchanged; run sort-projections again",
        *names,
    )
    return scan


def _fitted_to_mirror(motion: Motion, scan: ProjectionScan) -> DataError:
    return DataError(
        f"{motion.source.name}: was fitted by fourdct 0.1.0, which read the views of "
        f"{scan.source.name} mirrored head to foot, so its motion is mirrored too; fit it again"
    )
