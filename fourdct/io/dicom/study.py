"""The CT series of one patient that structure sets and registrations refer to."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from fourdct.data import Grid, Image, ProjectionScan, SliceScan, Source
from fourdct.data.structures import REFERENCE, SCANNED
from fourdct.errors import DataError
from fourdct.io.dicom.choosing import choose
from fourdct.io.dicom.context import read_context
from fourdct.io.dicom.geometry import stack_grid
from fourdct.io.dicom.labels import Label, is_summary, label_series
from fourdct.io.dicom.load import history_of
from fourdct.io.dicom.slices import Slice, describe, grouped
from fourdct.io.dicom.survey import survey
from fourdct.io.inputs import opened
from fourdct.io.volumes.orientation import Orientation
from fourdct.progress import log
from fourdct.scan_settings import ImageOptions


@dataclass(frozen=True, eq=False)
class Volume:
    slices: list[Slice]
    """By z."""
    name: str
    state: str | None
    """As `Structure.state`, or else what kind of summary it is."""

    @cached_property
    def grid(self) -> Grid:
        return stack_grid([self.slices], [self.name], str(self.slices[0].path.parent), False)[0]

    @property
    def frame(self) -> str:
        return self.slices[0].frame_of_reference

    @property
    def history(self) -> tuple[str, ...]:
        return history_of(self.slices[0])

    @property
    def source(self) -> Source:
        path = self.slices[0].path
        return Source(str(path.parent), dicom=read_context(path, Orientation()))


@dataclass(frozen=True, eq=False)
class Study:
    volumes: list[Volume]
    """Those that output may refer to."""
    scanned: list[Volume]
    """Those of the motion's own scan, and of its reference."""
    frames: set[str]
    """The scan's frames of reference. None are known if it is not DICOM."""
    name: str
    scan_name: str
    unpacked: tuple[Any, ...] = ()
    """Keeps the files of zipped folders on disk."""

    @property
    def grid(self) -> Grid:
        first, *others = self.volumes
        for other in others:
            if not other.grid.matches(first.grid):
                raise DataError(
                    f"{self.name}: {first.name} has {first.grid}, and {other.name} has "
                    f"{other.grid}; give only series on one grid"
                )
        return first.grid

    def showing(self, state: str) -> list[Volume]:
        """The given volumes in that state; or else the scanner's attempts at it."""
        pool = self.volumes + [volume for volume in self.scanned if volume.state == REFERENCE]
        for wanted in (state, SCANNED + state):
            if found := {v.slices[0].uid: v for v in pool if v.state == wanted}:
                return list(found.values())
        return []

    def or_scanned(self) -> "Study":
        """With the scan's own series to refer to, if no others were given."""
        own = [volume for volume in self.scanned if volume.state != REFERENCE]
        return self if self.volumes else replace(self, volumes=own, name=self.scan_name)

    def listing(self) -> str:
        names = [volume.name for volume in self.volumes]
        return ", ".join(names[:15]) + " and more" * (len(names) > 15) or "no series"


def read_study(
    ct: str | Path | Sequence[str | Path],
    scan: Image | SliceScan | ProjectionScan | None = None,
    reference: Image | None = None,
    *,
    series: str | ImageOptions | None = None,
) -> Study:
    """The headers of the series in the folders `ct`, such as `mc_recon`'s, in any number.

    They must share the frame of reference of the motion's `scan`, if there is one. A registration
    also has a `reference`. Both are as `read` gave them. `series` keeps only one scan of those in
    `ct`.
    """
    folders = [ct] if isinstance(ct, str | Path) else ct
    unpacked: list[Any] = []
    source = scan.source if scan else Source()
    own = [] if isinstance(scan, ProjectionScan) else _slices_of(source, unpacked)
    held = _slices_of(reference.source, unpacked) if reference else []
    own_series, held_series = ({one.series for one in slices} for slices in (own, held))
    frames = {one.frame_of_reference for one in own}
    if source.dicom:
        frames.add(source.dicom.values.get("FrameOfReferenceUID", ""))
    frames.discard("")
    given: dict[tuple[str, int], Slice] = {}
    for folder in folders:
        given |= {(one.uid, one.frame): one for one in _surveyed(folder, unpacked)}
    name = " and ".join(map(str, folders))
    options = series if isinstance(series, ImageOptions) else ImageOptions(series)
    volumes = _volumes(_chosen([*given.values()], name, options), own_series, held_series)
    for volume in volumes:
        if not (volume.frame and volume.slices[0].uid and volume.slices[0].series):
            raise DataError(f"{name}: {describe(volume.slices)} lacks UIDs; export it again")
        if frames and volume.frame not in frames and volume.slices[0].series not in held_series:
            raise DataError(
                f"{name}: {describe(volume.slices)} is in another frame of reference than "
                f"{source.name}, which the motion was fitted to; give mc-recon's DICOM output"
            )
    if scan and not frames:
        log.warning(
            "%s: has no DICOM frame of reference, so nothing shows that the other inputs belong "
            "to it",
            scan.source.name,
        )
    scanned = _volumes(own + held, own_series, held_series)
    return Study(volumes, scanned, frames, name, source.name, (*unpacked,))


def _surveyed(given: str | Path, unpacked: list[Any]) -> list[Slice]:
    with opened(given) as (content, source):
        if source.path is None or isinstance(content, bytes):
            raise DataError(f"{source.name}: is a pipe; give the CT's folder")
        unpacked.append(source.unpacked)
        return survey(content, source.name)[0]


def _chosen(slices: list[Slice], name: str, options: ImageOptions) -> list[Slice]:
    return slices if options.series is None else choose(slices, name, options).slices


def _slices_of(source: Source, unpacked: list[Any]) -> list[Slice]:
    slices = _surveyed(source.path, unpacked) if source.dicom and source.path else []
    return slices and _chosen(slices, source.name, source.options)


def _volumes(slices: Iterable[Slice], own: set[str], held: set[str]) -> list[Volume]:
    volumes = []
    by_uid = grouped(slices, lambda one: one.series)
    for (uid, series), found in zip(by_uid.items(), label_series([*by_uid.values()]), strict=True):
        labels: Sequence[Label | None] = found or [None] * len(series)
        for label, pairs in grouped(zip(labels, series, strict=True), lambda p: p[0]).items():
            stack = sorted((one for _, one in pairs), key=lambda one: one.z)
            name, state = str(label or stack[0].description or "a series with no description"), None
            if uid in held:
                state = REFERENCE
            elif is_summary(stack[0]):
                state = name = stack[0].description
            elif label and label.style == "fourdct" and uid not in own:
                state = name if label.text or label.phase is not None else None
            elif label and label.phase is not None:
                state = f"{SCANNED}{label.phase % 100:g}%"
            volumes.append(Volume(stack, name, state))
    return volumes
