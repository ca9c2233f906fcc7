"""The structures of an RT Structure Set."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
from pydicom import Dataset, dcmread, uid

from fourdct.data import Source, Structure
from fourdct.data.structures import REFERENCE
from fourdct.errors import DataError, OptionError
from fourdct.io.dicom import looks_like_dicom
from fourdct.io.dicom.header import META_BYTES, cut_short, parsing, tags_of
from fourdct.io.dicom.listing import files_under, same_file
from fourdct.io.dicom.study import Study, Volume
from fourdct.io.dicom.tags import Tags, flattened
from fourdct.io.inputs import opened
from fourdct.progress import log

MOST_BYTES, MOST_POINTS, MOST_CONTOURS = 256 << 20, 2_000_000, 10_000
FLAT_MM, FARTHEST_MM = 0.1, 1e5
CLOSED, EXCLUSIVE = "CLOSED_PLANAR", "CLOSEDPLANAR_XOR"
AREAS = (CLOSED, EXCLUSIVE, "INTERPOLATED_PLANAR", "")
"""The third is outside the standard. It marks the slices between those that were drawn."""
OPEN, NO_AREAS = "OPEN_PLANAR", ("POINT", "OPEN_NONPLANAR")
OWN_STATE = re.compile(r"fourdct: (?:in ([^;]+);)?")
"""Opens the description of a structure that fourdct made."""
UNDEFINED_LENGTH = 0xFFFFFFFF


def _is_structure_set(path: Path) -> bool:
    with path.open("rb") as stream:
        head = stream.read(2 * META_BYTES)
    return looks_like_dicom(head) and uid.RTStructureSetStorage.encode() in head


def find_structure_set(given: str | Path) -> Path | None:
    """The file itself, or the one in a folder. None if it is something else."""
    path = Path(given)
    paths = map(Path, files_under(path)) if path.is_dir() else [path] * path.is_file()
    found = list(filter(_is_structure_set, paths))
    if others := [other for other in found[1:] if not same_file(found[0], other)]:
        raise DataError(
            f"{given}: holds {len(others) + 1} structure sets, such as {found[0]}; name one"
        )
    return found[0] if found else None


def holds_structure_set(given: str | Path) -> bool:
    if not (Path(given).is_file() or Path(given).is_dir()):
        return False  # A pipe can be read only once.
    with opened(given) as (content, _):
        return isinstance(content, Path) and find_structure_set(content) is not None


@dataclass(frozen=True, eq=False)
class Roi:
    tags: Tags
    contours: list[Dataset]
    interpreted_type: str
    colour: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        return self.tags.text("ROIName")

    @property
    def encloses(self) -> bool:
        """Whether it is more than points and lines, such as an isocentre or a wire."""
        kinds = (Tags(flattened(item), []).text("ContourGeometricType") for item in self.contours)
        return any(kind.upper() not in NO_AREAS for kind in kinds)


def read_rois(dataset: Dataset, path: Path) -> list[Roi]:
    """Every structure of a set. Some programs give one structure's contours in several items."""
    drawn: dict[float | None, list[Dataset]] = {}
    colours: dict[float | None, tuple[int, ...]] = {}
    for item in dataset.get("ROIContourSequence") or ():
        number = tags_of(item).number("ReferencedROINumber")
        drawn.setdefault(number, []).extend(item.get("ContourSequence") or ())
        if len(rgb := tags_of(item).numbers("ROIDisplayColor")) == 3:
            colours[number] = tuple(int(np.clip(value, 0, 255)) for value in np.nan_to_num(rgb))
    observations = map(tags_of, dataset.get("RTROIObservationsSequence") or ())
    types = {t.number("ReferencedROINumber"): t.text("RTROIInterpretedType") for t in observations}
    listed = [tags_of(item, dataset) for item in dataset.StructureSetROISequence]
    numbers = [tags.number("ROINumber") for tags in listed]
    if len(set(numbers)) < len(numbers):
        raise DataError(f"{path}: gives two structures the same number; export it again")
    pairs = zip(listed, numbers, strict=True)
    return [Roi(tags, drawn.get(n, []), types.get(n, ""), colours.get(n, ())) for tags, n in pairs]


def read_structure(
    given: str | Path, roi: str | None = None, study: Study | None = None
) -> Structure:
    """The structure named `roi`, or the only one.

    With a `study`, it is refused if it lies in another frame of reference, and its state is that
    of the images it was drawn on.
    """
    first, *others = read_structures(given, [roi], study)
    if others:
        raise OptionError(f"{given}: {roi!r} names {len(others) + 1} structures; choose one")
    return first


def read_structures(
    given: str | Path, rois: Sequence[str | None] = (), study: Study | None = None
) -> list[Structure]:
    """Those named by `rois`, in which * stands for any text; or else all that enclose a volume.

    They are checked as `read_structure` does.
    """
    with opened(given) as (content, source):
        path = find_structure_set(content) if isinstance(content, Path) else None
        if path is None:
            raise DataError(f"{source.name}: is no DICOM structure set, and holds none")
        structures = _read(path, [rois] if isinstance(rois, str) else rois, study)
    if source.path is None or source.unpacked:
        return [replace(one, source=Source(source.name, source.path)) for one in structures]
    return structures


def drawn_rois(path: Path) -> tuple[Dataset, list[Roi]]:
    """A structure set, and those of its structures that have contours."""
    if path.stat().st_size > MOST_BYTES:
        raise DataError(f"{path}: is over {MOST_BYTES >> 20} MiB; export fewer structures")
    with parsing(path):
        dataset = dcmread(path, force=True)
        check_whole(dataset, path)
        rois = read_rois(dataset, path)
    if not any(one.contours for one in rois):
        raise DataError(f"{path}: has no structure with contours")
    return dataset, rois


def _read(path: Path, wanted: Sequence[str | None], study: Study | None) -> list[Structure]:
    dataset, rois = drawn_rois(path)
    drawn = [one for one in rois if one.contours]
    chosen = [one for name in wanted for one in _chosen(drawn, name, path)]
    if not wanted:
        with parsing(path):
            chosen = [one for one in drawn if one.encloses] or drawn
        if left := [repr(one.name) for one in rois if one not in chosen]:
            log.warning("%s: these enclose nothing, and are left out: %s", path, ", ".join(left))
    return [_structure(one, dataset, path, study) for one in dict.fromkeys(chosen)]


def _structure(chosen: Roi, dataset: Dataset, path: Path, study: Study | None) -> Structure:
    with parsing(path):
        contours, exclusive = _contours(chosen.contours, f"{path}: {chosen.name!r}")
        images, series = _references(dataset, chosen.contours)
    state = grid = None
    if study is not None:
        volume = _drawn_on(study, images, series)
        _check_frame(chosen.tags.text("ReferencedFrameOfReferenceUID"), volume, study, path)
        if volume:
            state = volume.state
            with suppress(DataError):  # Cine slices, for one, lie on no one grid.
                grid = volume.grid
    if own := OWN_STATE.match(chosen.tags.text("ROIDescription")):
        state = own[1] or "an ITV"
    source, looks = Source(str(path), path), (chosen.interpreted_type, chosen.colour)
    return Structure(chosen.name, contours, state, exclusive, "", source, grid, *looks)


def check_whole(dataset: Dataset, path: Path) -> None:
    """Refuses a truncated file, of which pydicom gives whatever part is there."""
    for element in flattened(dataset).values():
        length = getattr(element, "length", UNDEFINED_LENGTH)
        if length != UNDEFINED_LENGTH and len(element.value or b"") < length:
            raise cut_short(path)


def _chosen(rois: list[Roi], wanted: str | None, path: Path) -> list[Roi]:
    names = [one.name for one in rois]
    if wanted is None and len(rois) == 1:
        return rois
    found = [index for index, name in enumerate(names) if name == wanted] or [
        index for index, name in enumerate(names) if name.casefold() == (wanted or "").casefold()
    ]
    if wanted and not found and "*" in wanted:
        pattern = re.sub(r"([\[?])", r"[\1]", wanted.casefold())
        if like := [one for one in rois if fnmatchcase(one.name.casefold(), pattern)]:
            return like
    if wanted is None or not found:
        listed = ", ".join(map(repr, names[:100]))
        raise OptionError(f"{path} has contours of {listed}; choose one by --roi")
    if len(found) > 1:
        raise DataError(f"{path}: has {len(found)} structures named {wanted!r}; rename one")
    return [rois[found[0]]]


def _contours(items: list[Dataset], owner: str) -> tuple[tuple[np.ndarray, ...], bool]:
    too_many = DataError(
        f"{owner} has over {MOST_CONTOURS:,} contours or {MOST_POINTS:,} points; simplify it"
    )
    if len(items) > MOST_CONTOURS:
        raise too_many
    contours, kinds, count, open_heights = [], set(), 0, []
    for number, item in enumerate(items, start=1):
        tags = Tags(flattened(item), [])
        if (kind := tags.text("ContourGeometricType").upper()) in NO_AREAS:
            continue
        if kind not in (*AREAS, OPEN):
            raise DataError(
                f"{owner}: contour {number} is of the unknown type {kind[:40]!r}; export it as "
                f"{CLOSED}"
            )
        count += tags.raw("ContourData").count(b"\\") // 3
        if count > MOST_POINTS:
            raise too_many
        values = np.array(tags.numbers("ContourData"))
        expected = 3 * (tags.number("NumberOfContourPoints") or max(len(values) // 3, 1))
        if len(values) != expected or np.abs(values).max() > FARTHEST_MM:
            raise DataError(f"{owner}: contour {number} has damaged points; export it again")
        points = values.reshape(-1, 3)
        if np.ptp(points[:, 2]) > FLAT_MM:
            raise DataError(f"{owner}: contour {number} is not axial; draw on the axial slices")
        if len(points) > 2 and kind == OPEN and np.abs(points[0] - points[-1]).max() > FLAT_MM:
            open_heights.append(points[0, 2])
        elif len(points) > 2:
            contours.append(points)
            kinds.add(kind)
    if not contours:
        raise DataError(f"{owner} has no closed contour; follow points with fourdct track")
    heights = np.array([points[0, 2] for points in contours])
    for z in open_heights:
        if np.abs(heights - z).min() > FLAT_MM:
            raise DataError(
                f"{owner}: has only an open contour at z = {z:g} mm, so that slice would be lost; "
                "close or delete it"
            )
    if left := len(items) - len(contours):
        log.warning("%s: %d contours enclose nothing, and are left out", owner, left)
    return tuple(contours), EXCLUSIVE in kinds


def _references(dataset: Dataset, contours: list[Dataset]) -> tuple[set[str], set[str]]:
    """The UIDs of the images that the contours lie on, and of the whole set's series."""
    images = {
        str(image.get("ReferencedSOPInstanceUID"))
        for contour in contours
        for image in contour.get("ContourImageSequence") or ()
    }
    series = {
        str(series.get("SeriesInstanceUID"))
        for frame in dataset.get("ReferencedFrameOfReferenceSequence") or ()
        for study in frame.get("RTReferencedStudySequence") or ()
        for series in study.get("RTReferencedSeriesSequence") or ()
    }
    return images, series


def _drawn_on(study: Study, images: set[str], series: set[str]) -> Volume | None:
    volumes = study.volumes + study.scanned
    found = [volume for volume in volumes if any(one.uid in images for one in volume.slices)]
    found = found or [volume for volume in volumes if volume.slices[0].series in series]
    return found[0] if len({volume.state for volume in found}) == 1 else None


def _check_frame(frame: str, drawn_on: Volume | None, study: Study, path: Path) -> None:
    frames, owner = study.frames, study.scan_name
    if not frames:
        frames, owner = {volume.frame for volume in study.volumes}, study.name
    if not frame:
        log.warning("%s: names no frame of reference; it is taken to be the scan's", path)
    elif frames and frame not in frames:
        on_reference = drawn_on and drawn_on.state == REFERENCE and drawn_on.frame == frame
        if not on_reference:
            raise DataError(
                f"{path}: is drawn in another frame of reference than {owner}, so its places mean "
                "nothing there; draw it on this scan, or copy it over in the planning system"
            )
