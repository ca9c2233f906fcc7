"""A DICOM folder, or a multi-frame file, as an image or a cine scan."""

from dataclasses import replace
from pathlib import Path
from statistics import median_low

import numpy as np

from fourdct.data import Grid, Image, SliceScan, SliceTags, Source
from fourdct.data.scan import THICKEST_SLICE_MM
from fourdct.data.source import ASSUMED
from fourdct.errors import DataError, OptionError
from fourdct.io.dicom import cine, timing
from fourdct.io.dicom.choosing import choose
from fourdct.io.dicom.context import read_context
from fourdct.io.dicom.geometry import stack_grid
from fourdct.io.dicom.grouping import Group
from fourdct.io.dicom.pixels import read_pixels
from fourdct.io.dicom.slices import Slice
from fourdct.io.dicom.survey import survey
from fourdct.io.dicom.tilt import Tilt
from fourdct.io.volumes.annotation import history_in, parse_annotation
from fourdct.io.volumes.ct_numbers import STORED_UNITS, in_hu
from fourdct.io.volumes.orientation import Orientation, Placement
from fourdct.io.volumes.straightening import straight_grid, straightened
from fourdct.progress import log


def _find(path: Path, source: Source, single_slice: bool = False) -> Group:
    name = source.name
    slices, notes = survey(path, name)
    if len(slices) == 1 and path.is_file() and not single_slice:
        raise DataError(f"{name}: is a single DICOM slice; give the folder that holds them all")
    group = choose(slices, name, source.options)
    group.notes += notes
    if timing.stamped_by_export(group.slices):
        group.notes.append(
            "acquisition times not believed: they tick on from file to file, as an export's do"
        )
    for volume in group.volumes:
        volume.sort(key=lambda one: one.z)
    return group


def _names(group: Group) -> list[str]:
    if group.labels:
        return [f"{'phase ' * (label.phase is not None)}{label}" for label in group.labels]
    count = len(group.volumes)
    return ["the series"] if count == 1 else [f"volume {index}" for index in range(count)]


def _source(source: Source, first: Slice, orientation: Orientation, notes: list[str]) -> Source:
    if orientation != Orientation():
        notes = [*notes, "turned from the slices' own axes to LPS"]
    context = read_context(first.path, orientation)
    if "PatientPosition" not in context.values:
        notes = [*notes, f"{ASSUMED}the slices' axes are the patient's; they state no position"]
    return replace(source, history=history_of(first), notes=tuple(notes), dicom=context)


def _thickness(group: Group, grid: Grid) -> float | None:
    thickness = group.volumes[0][0].thickness
    if thickness and thickness < 0.9 * grid.spacing[2] and grid.spacing[2] <= THICKEST_SLICE_MM:
        group.notes.append(f"SliceThickness ({thickness:g} mm) ignored: it is below the spacing")
        return None
    return thickness or None


def _started(slices: list[Slice]) -> float | None:
    made_up = parse_annotation(slices[0].annotation).get("time_of_day") is False
    return None if made_up else timing.started(slices)


def _slice_tags(group: Group, grid: Grid) -> SliceTags:
    slices, shape = group.slices, (len(group.volumes), grid.size[2])
    found = timing.frame_times(slices) if group.one_series else None
    times = found[0] if found else timing.phase_times(slices)
    numbers = np.array([one.acquisition for one in slices], float)
    return SliceTags(
        _thickness(group, grid),
        slices[0].helical,
        None if times is None else times.reshape(shape),
        None if times is None else _started(slices),
        numbers.astype(np.int64).reshape(shape) if np.isfinite(numbers).all() else None,
    )


def _doubts(group: Group) -> list[str]:
    doubts = []
    if len({volume[0].frame_of_reference for volume in group.volumes}) > 1:
        doubts.append("the volumes have different frames of reference, and are taken to share one")
    if len(kernels := {volume[0].kernel for volume in group.volumes} - {""}) > 1:
        doubts.append(f"the volumes have different kernels: {', '.join(sorted(kernels))[:100]}")
    if not group.labels:
        unlabelled = f"no phase labels; there are {len(group.volumes)} volumes, {group.how}"
        return [*doubts, unlabelled] if len(group.volumes) > 1 else doubts
    phases = np.sort([label.phase for label in group.labels if label.phase is not None])
    if len(phases) > 2:
        gaps = np.diff(phases, append=phases[0] + 100)
        step = median_low(gaps)
        missing = [
            f"{(phase + gap * k / count) % 100:.3g}%"
            for phase, gap in zip(phases, gaps, strict=True)
            if step and (count := round(gap / step))
            for k in range(1, min(count, 20))
        ]
        if missing:
            doubts.append(f"phases seem to be missing: {', '.join(missing)}")
    return doubts


def _values(
    slices: list[Slice], orientation: Orientation, source: Source
) -> tuple[np.ndarray, str, list[str]]:
    options = replace(source.options, as_first_released=False)  # DICOM's padding always was air.
    own_units = "HU" if slices[0].annotation else None
    return in_hu(read_pixels(slices, orientation), source.name, options, own_units)


def _interpolated(pixels: np.ndarray, volume: list[Slice], grid: Grid) -> np.ndarray:
    places = np.interp(grid.centres(2), [one.z for one in volume], np.arange(len(volume)))
    filled = np.empty(grid.shape, pixels.dtype)
    for index, place in enumerate(places.round(3)):
        blend = (1 - place % 1) * pixels[int(place)] + place % 1 * pixels[int(np.ceil(place))]
        filled[index] = np.rint(blend) if pixels.dtype == np.int16 else blend
    return filled


def _stacked(group: Group, source: Source) -> tuple[Grid, Orientation, list[str], Placement | None]:
    """The slices' grid, axes and gaps; and, if they are tilted, where that grid really lies."""
    options, volumes = source.options, group.volumes
    tilt = Tilt.of(group.slices) if options.resample else None
    if tilt:
        volumes = [[*map(tilt.removed, volume)] for volume in volumes]
    fill_gaps = options.fill_gaps or options.resample
    grid, orientation, gaps = stack_grid(volumes, _names(group), source.name, fill_gaps)
    if placement := tilt.placed(grid) if tilt else None:
        placement.check(source.name)
    return grid, orientation, gaps, placement


def _image(group: Group, source: Source) -> Image:
    grid, orientation, gaps, placement = _stacked(group, source)
    for warning in (*gaps, *(f"{source.name}: {doubt}" for doubt in _doubts(group))):
        log.warning(warning)
    pixels, units, changes = _values(group.slices, orientation, source)
    if gaps:
        parts = np.split(
            pixels, np.cumsum([len(volume) for volume in group.volumes[:-1]], dtype=int)
        )
        voxels = np.empty((len(parts), *grid.shape), pixels.dtype)
        for index, volume in enumerate(group.volumes):
            voxels[index] = _interpolated(parts[index], volume, grid)
    else:
        voxels = pixels.reshape(-1, *grid.shape)
    if gaps or placement:
        tags = SliceTags(_thickness(group, grid), group.volumes[0][0].helical)
    else:
        tags = _slice_tags(group, grid)
    if placement:
        voxels, grid, note = straightened(voxels, placement, source.name)
        changes.append(note)
    labels = group.labels or []
    phases = tuple(label.phase for label in labels if label.phase is not None)
    texts = tuple(map(str, labels)) if any(label.text for label in labels) else None
    layout = f"{len(voxels)} volumes, {group.how}" if len(voxels) > 1 else "one volume"
    notes = [f"DICOM: {len(group.slices)} slices in {layout}", *group.notes, *changes]
    source = _source(source, group.volumes[0][0], orientation, notes)
    return Image(
        voxels, grid, phases if len(phases) == len(voxels) else None, texts, units, tags, source
    )


def _scan(group: Group, source: Source) -> SliceScan:
    frames = cine.arrange(group.slices, source.name)
    thickness = _thickness(group, frames.grid)
    notes = [f"DICOM: {len(frames.slices)} cine slices, {group.how}", frames.note, *group.notes]
    pixels, units, changes = _values(frames.slices, frames.orientation, source)
    if units == STORED_UNITS:
        raise DataError(f"{source.name}: a cine scan must be in HU; give --hu-offset")
    return SliceScan(
        pixels,
        frames.grid,
        frames.indices,
        frames.times,
        thickness,
        None if frames.times is None else _started(frames.slices),
        _source(source, frames.slices[0], frames.orientation, notes + changes),
        cine.numbered_slabs(frames),
    )


def read_dicom(path: Path, source: Source, single_slice: bool) -> Image | SliceScan:
    group = _find(path, source, single_slice)
    if group.cine and source.options.fill_gaps:
        raise OptionError(f"--fill-gaps is for whole volumes, and {source.name} is a cine scan")
    return _scan(group, source) if group.cine else _image(group, source)


def read_dicom_grid(path: Path, source: Source) -> Grid:
    group = _find(path, source)
    if group.cine:
        return cine.arrange(group.slices, source.name).grid
    grid, _, _, placement = _stacked(group, source)
    return straight_grid(placement, source.name) if placement else grid


def history_of(one: Slice) -> tuple[str, ...]:
    return history_in(parse_annotation(one.annotation))
