"""Reads any input as the kind of thing that it holds."""

import io
import math
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar, overload

from fourdct.data import Grid, Image, ProjectionScan, ScanSettings, Signal, SliceScan, Source
from fourdct.errors import DataError, OptionError
from fourdct.io import ctpd
from fourdct.io.dicom.listing import head_of
from fourdct.io.inputs import Content, format_of, opened
from fourdct.io.linac.folders import read_projections, read_recorded_breathing
from fourdct.io.linac.stored import check_scale
from fourdct.io.npz import archive as npz
from fourdct.io.npz.archive import KINDS
from fourdct.io.npz.stored_values import Thing
from fourdct.io.scan_overrides import (
    calibrated,
    check_settings,
    overridden,
    positioned,
    with_panel_aligned,
)
from fourdct.io.tables.text import read_bytes
from fourdct.io.volumes.ct_numbers import in_hu
from fourdct.io.volumes.images import read_volume_grid, read_volumes
from fourdct.scan_settings import ImageOptions

A = TypeVar("A")
B = TypeVar("B")
C = TypeVar("C")
DOSE_CLASS = "1.2.840.10008.5.1.4.1.1.481.2"
NOT_READ = {
    "view": "is one file of a cone-beam scan; give the scan's folder",
    "picture": "is a picture; give the image that it was made from",
}
USES = {
    "series": "a DICOM folder",
    "fill_gaps": "DICOM slices",
    "hu_offset": "a CT image",
    "resample": "an image",
}


def read(
    given: str | Path,
    *,
    series: str | int | None = None,
    hu_offset: float | None = None,
    resample: bool = False,
    fill_gaps: bool = False,
    single_slice: bool = False,
    settings: ScanSettings | None = None,
    **trace_options: Any,
) -> Thing:
    """Reads what a file, a folder or a ZIP archive holds; "-" is standard input.

    `series` picks one of a DICOM folder's scans, and `hu_offset` is added to an image's values.
    `resample` interpolates tilted, oblique or unevenly spaced voxels onto a straight grid, and
    `fill_gaps` only across missing DICOM slices. `settings` are for projections, and
    `trace_options` are those of `read_trace`. Each is refused for an input that would ignore it.
    One DICOM slice is usually given in mistake for its folder, so it needs `single_slice`.
    """
    options = ImageOptions(None if series is None else str(series), hu_offset, resample, fill_gaps)
    with opened(given) as (content, source):
        return read_opened(content, source, options, single_slice, settings, **trace_options)


def read_opened(
    content: Content,
    source: Source,
    options: ImageOptions | None = None,
    single_slice: bool = False,
    settings: ScanSettings | None = None,
    **trace_options: Any,
) -> Thing:
    """Does the work of `read`."""
    settings, options = settings or ScanSettings(), options or ImageOptions()
    form, source = _recognised(content, source, options)
    if form != "trace" and any(v is not None and v is not False for v in trace_options.values()):
        raise OptionError(f"the --signal-... options are not for {form}: {source.name}")
    if isinstance(content, Path) and form == "projections":
        _without(source, "hu_offset", "resample")
        return read_projections(content, source, settings)
    thing = _read_form(content, form, source, single_slice, settings, trace_options)
    if not isinstance(thing, Image | SliceScan):
        _without(source, "hu_offset", "resample")
    elif form == "NPZ" and options.hu_offset is not None:
        thing = _with_offset(thing)
    if not isinstance(thing, ProjectionScan):
        if settings.given():
            noun = KINDS[type(thing)].noun
            raise OptionError(
                f"{settings}: only for a projection scan, and {source.name} is {noun}"
            )
        # Only views are read from their files later.
        return replace(thing, source=replace(thing.source, unpacked=None))
    if settings.air is not None or settings.dark is not None:
        raise OptionError(f"--air and --dark are for intensities; {source.name} has line integrals")
    check_settings(settings, False, source.name)
    return positioned(with_panel_aligned(calibrated(overridden(thing, settings))))


def _recognised(content: Content, source: Source, options: ImageOptions) -> tuple[str, Source]:
    """The input's format, and its source with the options that the format can use."""
    form, source = format_of(content, source.name), replace(source, options=options)
    if form in NOT_READ:
        raise DataError(f"{source.name}: {NOT_READ[form]}")
    if not math.isfinite(options.hu_offset or 0):
        raise OptionError(f"--hu-offset must be a finite number, not {options.hu_offset}")
    return form, source if form == "DICOM" else _without(source, "series", "fill_gaps")


def _without(source: Source, *unused: str) -> Source:
    """Refuses options that the input would ignore, or drops those that were only `if_needed`."""
    options, defaults = source.options, {key: getattr(ImageOptions, key) for key in unused}
    for key, default in defaults.items():
        if getattr(options, key) != default and key not in options.if_needed:
            flag = key.replace("_", "-")
            raise OptionError(f"--{flag} is for {USES[key]}, and {source.name} is something else")
    return replace(source, options=replace(options, **defaults))


def _with_offset(thing: Image | SliceScan) -> Image | SliceScan:
    source = thing.source
    values, units = (
        (thing.voxels, thing.units) if isinstance(thing, Image) else (thing.pixels, "HU")
    )
    values, units, notes = in_hu(values, source.name, source.options, units)
    source = replace(source, notes=(*source.notes, *notes))
    if isinstance(thing, Image):
        return replace(thing, voxels=values, units=units, source=source)
    return replace(thing, pixels=values, source=source)


def _read_form(
    content: Content,
    form: str,
    source: Source,
    single_slice: bool,
    settings: ScanSettings,
    trace_options: dict[str, Any],
) -> Thing:
    if isinstance(content, bytes):
        return npz.read_npz(io.BytesIO(content), source)
    if form == "NPZ":
        with content.open("rb") as stream:
            return npz.read_npz(stream, source)
    if form == "DICOM":
        from fourdct.io.dicom.header import declared_class
        from fourdct.io.dicom.load import read_dicom

        if content.is_file() and declared_class(head_of(content)) == DOSE_CLASS:
            from fourdct.io.dicom.dose import read_dose

            return read_dose(content, _without(source, "series", "hu_offset"))
        return read_dicom(content, source, single_slice)
    if form == ctpd.NAME:
        from fourdct.io.ctpd.load import read_ctpd

        check_settings(settings, False, source.name)
        scan = read_ctpd(content, source, settings.position)
        check_scale(scan.geometry, source.name)
        return scan
    if form == "trace":
        from fourdct.io.traces.load import read_trace

        trace = content if content == source.path else read_bytes(content, source.name)
        return read_trace(trace, source.name, **trace_options)
    return read_volumes(content, form, source)


@overload
def read_as(given: str | Path, kind: type[A], /, **options: Any) -> A: ...
@overload
def read_as(given: str | Path, kind: type[A], other: type[B], /, **options: Any) -> A | B: ...
@overload
def read_as(
    given: str | Path, kind: type[A], other: type[B], third: type[C], /, **options: Any
) -> A | B | C: ...
def read_as(given: str | Path, /, *kinds: type, **options: Any) -> Any:
    """Reads as `read` does, and refuses any other kind than those named.

    It takes the arguments of `read_opened`. Asked for a Signal alone, a Varian folder gives the
    breathing that its views record.
    """
    with opened(given) as (content, source):
        if kinds == (Signal,) and (signal := read_recorded_breathing(content, source, **options)):
            return signal
        thing = read_opened(content, source, **options)
    if not isinstance(thing, kinds):
        needed = " or ".join(KINDS[kind].noun for kind in kinds)
        raise DataError(f"{thing.source.name}: is {KINDS[type(thing)].noun}; this needs {needed}")
    return thing


def read_grid(given: str | Path, options: ImageOptions | None = None) -> Grid:
    """Reads the grid of an image or a scan, from its headers alone."""
    with opened(given) as (content, source):
        form, source = _recognised(content, source, options or ImageOptions())
        if isinstance(content, bytes):
            return npz.read_npz_grid(io.BytesIO(content), source.name)
        if form == "NPZ":
            with content.open("rb") as stream:
                return npz.read_npz_grid(stream, source.name)
        if form == "DICOM":
            from fourdct.io.dicom.load import read_dicom_grid

            return read_dicom_grid(content, source)
        if form in ("trace", "projections", ctpd.NAME):
            raise DataError(f"{source.name}: is not an image or a cine scan, so it has no grid")
        return read_volume_grid(content, form, source)
