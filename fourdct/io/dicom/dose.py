"""RT Dose files (DICOM PS3.3, A.18), as an Image in Gy."""

import re
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset, dcmread
from pydicom.datadict import keyword_dict
from pydicom.uid import RTDoseStorage
from scipy.interpolate import make_interp_spline

from fourdct.data import Image, Source
from fourdct.data.structures import DOSE_UNITS
from fourdct.errors import DataError, OptionError
from fourdct.io import atomic
from fourdct.io.dicom.context import Context, read_context
from fourdct.io.dicom.decoding import decoded_frames
from fourdct.io.dicom.encoding import Encoder, decimals
from fourdct.io.dicom.export import (
    LONGEST_SIDE,
    RESEARCH_ONLY,
    first_series_number,
    series_description,
    series_elements,
)
from fourdct.io.dicom.header import ANNOTATION, parsing, tags_of
from fourdct.io.dicom.labels import PERCENT
from fourdct.io.dicom.referring import inherited
from fourdct.io.dicom.structure_set import check_whole
from fourdct.io.npz.stored_values import finite
from fourdct.io.volumes.annotation import history_in, parse_annotation
from fourdct.io.volumes.orientation import Orientation, Placement
from fourdct.io.volumes.voxels import as_voxels, check_finite
from fourdct.io.writing import is_folder, numbered_name
from fourdct.memory import check_input_fits
from fourdct.progress import log

# With explicit VR, the list of frames could be too long.
RD = Encoder(RTDoseStorage, implicit=True)
EVEN_MM, MOST_PLANES = 0.01, 4000
STEPS = 65535
"""Of the greatest dose. Every program reads 16 bits."""


@dataclass(frozen=True)
class DoseContext(Context):
    """What a dose that is made from another inherits."""

    dose_type: str = "PHYSICAL"
    summation: str = "PLAN"
    plans: Any = ()
    """The items of ReferencedRTPlanSequence."""


def read_dose(path: Path, source: Source) -> Image:
    """Its phase is the percentage in its description, if that has one."""
    name = source.name
    check_input_fits(6 * path.stat().st_size, name)
    with parsing(path), np.errstate(all="ignore"):
        dataset = dcmread(path, force=True)
        check_whole(dataset, path)
        tags = tags_of(dataset)
        if "Rows" not in dataset:
            raise DataError(f"{name}: holds no dose grid; export the dose with its voxels")
        if (units := tags.text("DoseUnits").upper()) != "GY":
            raise DataError(f"{name}: its dose is in {units or 'no'} units; export it in Gy")
        if not 0 < (scale := tags.number("DoseGridScaling") or 0) < np.inf:
            raise DataError(f"{name}: has no valid DoseGridScaling; export it again")
        values, placement = _placed(decoded_frames(path) * np.float32(scale), dataset, name)
        plans = tuple(dataset.get("ReferencedRTPlanSequence") or ())
        for plan in plans:
            plan.walk(lambda *_: None)  # Decodes them now, while a fault has a message.
        own = parse_annotation(tags.raw(tags.private(*ANNOTATION)))
        texts = tags.text("SeriesDescription"), tags.text("DoseComment")
        kinds = tags.text("DoseType") or "PHYSICAL", tags.text("DoseSummationType") or "PLAN"
    placement.check(name)
    grid, orientation = placement.straight(name, "export it on an axial grid")
    voxels = as_voxels(orientation.to_lps(values[None]).astype(np.float32), name)
    if voxels.min() < 0:
        raise DataError(f"{name}: has negative values, so it is no dose; give the dose itself")
    context = DoseContext(**vars(read_context(path, orientation)))
    context = replace(context, dose_type=kinds[0], summation=kinds[1], plans=plans)
    percents = {float(found.replace(",", ".")) for found in re.findall(PERCENT, " ".join(texts))}
    phases = {percent for percent in percents if percent <= 100}
    phase = phases.pop() if len(phases) == 1 else None
    source = replace(source, history=history_in(own), notes=("RT Dose",), dicom=context)
    return Image(voxels, grid, None if phase is None else (phase,), None, DOSE_UNITS, source=source)


def _placed(values: np.ndarray, dataset: Dataset, name: str) -> tuple[np.ndarray, Placement]:
    across, down = finite(dataset.ImageOrientationPatient).reshape(2, 3)
    normal, origin = np.cross(across, down), finite(dataset.ImagePositionPatient)
    offsets = finite(tags_of(dataset).numbers("GridFrameOffsetVector"))
    gaps = np.diff(offsets)
    if len(offsets) != len(values) or len(values) < 2 or not gaps.min() * gaps.max() > 0:
        raise DataError(f"{name}: its GridFrameOffsetVector does not place a stack of planes")
    # The offsets start at 0 and run along the normal, or else are the planes' own z.
    are_own_z = abs(offsets[0] - origin[2]) <= 10 * EVEN_MM and normal[2] > 0.999
    if abs(offsets[0]) > EVEN_MM and not are_own_z:
        raise DataError(
            f"{name}: its GridFrameOffsetVector starts at {offsets[0]:g}, which leaves the place "
            "of its planes in doubt; export it with offsets from 0"
        )
    depths = np.abs(offsets - offsets[0])
    if np.abs(depths - np.linspace(0, depths[-1], len(depths))).max() > 10 * EVEN_MM:
        count = min(round(depths[-1] / np.abs(gaps).min()) + 1, MOST_PLANES)
        check_input_fits(16 * count * values[0].size, name)
        values = make_interp_spline(depths, values, 1)(np.linspace(0, depths[-1], count))
        log.warning("%s: its planes are unevenly spaced, and are interpolated to %d", name, count)
    spacing = *finite(dataset.PixelSpacing)[::-1], (offsets[-1] - offsets[0]) / (len(values) - 1)
    steps = np.array([across, down, normal]) * np.array(spacing)[:, None]
    return values, Placement(values.shape[::-1], steps, origin)


def check_alike(doses: list[Image]) -> None:
    """Refuses doses that cannot be one treatment's, in several phases."""
    contexts = [dose.source.dicom for dose in doses if isinstance(dose.source.dicom, DoseContext)]
    name = " and ".join(dict.fromkeys(dose.source.name for dose in (doses[0], doses[-1])))
    if len(kinds := {f"{each.dose_type} {each.summation}".lower() for each in contexts}) > 1:
        raise DataError(f"{name}: mix {' and '.join(sorted(kinds))} doses; give one kind")
    plans = [each.plans[0] for each in contexts if each.plans]
    same_plan = len({str(plan.get("ReferencedSOPInstanceUID")) for plan in plans}) == 1
    if same_plan and any(plan != plans[0] for plan in plans):
        raise DataError(f"{name}: are the beams of one plan; export each phase's whole plan dose")


def check_writable(dose: Image, target: str | Path | None, volumes: int) -> None:
    if not isinstance(dose.source.dicom, DoseContext):
        raise DataError(
            f"{target}: an RTDOSE names its plan, and {dose.source.name} has none; write .mha"
        )
    if volumes > 1 and not is_folder(target):
        raise OptionError(f"{target}: an RTDOSE holds one state; give a folder for {volumes}")


def write_dose(dose: Image, target: str | Path) -> None:
    """Writes a file for each volume, for the study and plan of the RTDOSE that it came from."""
    check_writable(dose, target, len(dose.voxels))
    check_finite(dose.voxels, "the dose")
    if max(dose.grid.size) > LONGEST_SIDE:
        raise DataError(f"{target}: {dose.grid} are too many for DICOM")
    if is_folder(target):
        with atomic.folder(target) as root:
            for index, state in enumerate(dose.names):
                name = numbered_name("RD", index, state)
                (root / f"{name}.dcm").write_bytes(_dose_file(dose.volume(index)))
        return
    content = _dose_file(dose)
    with atomic.file(target) as stream:
        stream.write(content)


def _dose_file(dose: Image) -> bytes:
    context, grid, now = dose.source.dicom, dose.grid, datetime.now()
    across, down, _ = context.orientation.directions
    turned = Orientation.nearest(np.array([across, down, np.cross(across, down)]))
    assert turned is not None
    first = np.zeros(3)
    for axis, sign in zip(turned.axes, turned.signs, strict=True):
        first[axis] = grid.centres(axis)[0 if sign > 0 else -1]
    scale = float(decimals(max(float(dose.voxels.max()), 1e-6) / STEPS))
    stored = np.rint(turned.from_lps(dose.voxels)[0] / scale).clip(0, STEPS).astype("<u2", "C")
    pitch = np.take(grid.spacing, turned.axes)
    title = f"dose on {dose.names[0]}" if dose.phases or dose.labels else "dose"
    tags = {
        "Modality": "RTDOSE",
        "SeriesNumber": first_series_number([stored]),
        "SeriesDescription": series_description(title),
        "OperatorsName": "",
        "InstanceNumber": 1,
        "ContentDate": f"{now:%Y%m%d}",
        "ContentTime": f"{now:%H%M%S}",
        "ImagePositionPatient": decimals(*first),
        "ImageOrientationPatient": decimals(*across, *down),
        "PixelSpacing": decimals(pitch[1], pitch[0]),
        "SliceThickness": decimals(pitch[2]),
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        **dict(zip(("NumberOfFrames", "Rows", "Columns"), stored.shape, strict=True)),
        **{"BitsAllocated": 16, "BitsStored": 16, "HighBit": 15, "PixelRepresentation": 0},
        "FrameIncrementPointer": keyword_dict["GridFrameOffsetVector"],
        "GridFrameOffsetVector": decimals(*(pitch[2] * np.arange(len(stored)))),
        "DoseUnits": "GY",
        "DoseType": context.dose_type,
        "DoseSummationType": context.summation,
        "DoseComment": RESEARCH_ONLY,
        "DoseGridScaling": decimals(scale),
    }
    common, character_set = inherited(RD, dose.source, now)
    if context.plans:
        common |= RD.named({"ReferencedRTPlanSequence": list(context.plans)}, character_set)
    annotation = {"history": dose.source.history}
    return RD.file(common | series_elements(RD, tags, annotation), stored.tobytes())
