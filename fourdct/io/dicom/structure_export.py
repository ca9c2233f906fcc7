"""Structures as RT Structure Sets, each on one CT series."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
from pydicom.datadict import keyword_dict
from pydicom.uid import RTStructureSetStorage

from fourdct.data import Structure
from fourdct.data.structures import REFERENCE, SCANNED
from fourdct.errors import DataError, OptionError
from fourdct.io import atomic
from fourdct.io.dicom.context import valid_text
from fourdct.io.dicom.encoding import Elements, Encoder
from fourdct.io.dicom.export import (
    RESEARCH_ONLY,
    first_series_number,
    series_description,
    series_elements,
)
from fourdct.io.dicom.geometry import slice_indices
from fourdct.io.dicom.referring import image_references, inherited, warn_if_scanned
from fourdct.io.dicom.structure_set import CLOSED, EXCLUSIVE
from fourdct.io.dicom.study import Study, Volume
from fourdct.io.writing import check_target, is_dicom_file, is_folder, numbered_name

# With explicit VR, a contour could have only about 2,500 points.
RS = Encoder(RTStructureSetStorage, implicit=True)
STUDY_CLASS = "1.2.840.10008.3.1.2.3.1"
ITV_COLOUR, PHASE_COLOUR = "255\\0\\0", "0\\200\\255"


def write_structures(
    structures: Sequence[Structure], target: str | Path, study: Study, on: str | None = None
) -> None:
    """Writes structures, which must have been made on `study.grid`, as RT Structure Sets.

    A .dcm file holds them all, on the study's only volume or the one in the state `on`. A folder
    gets a file for each volume, with the structures of that state and those of no one state.
    """
    contours = (points.tobytes() for one in structures for points in one.contours)
    names = ascii([one.name for one in structures]).encode()
    number = first_series_number([names, *contours, study.volumes[0].slices[0].series.encode()])
    if is_folder(target):
        check_target(target, kind=Path)
        volumes = drawable(study)
        if any(one.state and not one.state.startswith(SCANNED) for one in structures):
            warn_if_scanned(volumes, study.name)
        with atomic.folder(target) as root:
            for index, volume in enumerate(volumes):
                states = None, volume.state, (volume.state or "").removeprefix(SCANNED)
                if own := [one for one in structures if one.state in states]:
                    name = numbered_name("RS", index, volume.name)
                    content = _structure_set(own, volume, number + index)
                    (root / f"{name}.dcm").write_bytes(content)
    elif is_dicom_file(target):
        check_target(target, kind=str)
        content = _structure_set(structures, chosen_volume(study, on), number)
        with atomic.file(target) as stream:
            stream.write(content)
    else:
        raise OptionError(f"{target}: structure sets need the ending .dcm, or / for a folder")


def drawable(study: Study) -> list[Volume]:
    """Gives the volumes to draw on, refusing a registration's reference: its place differs."""
    if held := [volume for volume in study.volumes if volume.state == REFERENCE]:
        raise DataError(
            f"{held[0].slices[0].path.parent}: is the registration's reference, but the ITV lies "
            "where the slices are; give mc-recon's phases or mid-position instead"
        )
    return study.volumes


def volumes_for(study: Study, states: Sequence[str]) -> Study:
    """Keeps the volumes that show these states, and refuses a state that has none."""
    volumes = drawable(study)
    found = {state: [v for v in study.showing(state) if v in volumes] for state in states}
    if missing := [state for state, shown in found.items() if not shown]:
        raise DataError(
            f"{study.name}: has no series of {missing[0]} to draw on, among {study.listing()}; "
            "give mc-recon's by --ct"
        )
    return replace(study, volumes=list(dict.fromkeys(v for shown in found.values() for v in shown)))


def chosen_volume(study: Study, state: str | None) -> Volume:
    found = drawable(study)
    if len(found) > 1 and state:
        shown = study.showing(state) or study.showing(state.removeprefix(SCANNED))
        found = [volume for volume in shown if volume in found]
    if len(found) != 1:
        raise OptionError(
            f"a structure set lies on one series, and {study.name} has {study.listing()}; give "
            "one of them by --ct, or a folder by -o"
        )
    return found[0]


def _structure_set(structures: Sequence[Structure], volume: Volume, number: int) -> bytes:
    now, first = datetime.now(), volume.slices[0]
    common, character_set = inherited(RS, volume.source, now, (one.name for one in structures))
    images = image_references(RS, volume.slices)
    series = RS.named({"SeriesInstanceUID": first.series})
    series |= RS.sequence("ContourImageSequence", images)
    study = RS.named(
        {"ReferencedSOPClassUID": STUDY_CLASS, "ReferencedSOPInstanceUID": first.study}
    )
    study |= RS.sequence("RTReferencedSeriesSequence", [series])
    frame = RS.named({"FrameOfReferenceUID": volume.frame})
    frame |= RS.sequence("RTReferencedStudySequence", [study])
    rois, contours, observations = [], [], []
    for roi, one in enumerate(structures, start=1):
        state = f"in {one.state}; " if one.state else ""
        about = {
            "ROINumber": roi,
            "ReferencedFrameOfReferenceUID": volume.frame,
            "ROIName": valid_text("ROIName", one.name),
            "ROIDescription": f"fourdct: {state}{one.description}"[:1024],
            "ROIGenerationAlgorithm": "AUTOMATIC",
        }
        rois.append(RS.named(about, character_set))
        colour = "\\".join(map(str, one.colour)) or (PHASE_COLOUR if one.state else ITV_COLOUR)
        contours.append(
            RS.named({"ReferencedROINumber": roi, "ROIDisplayColor": colour})
            | RS.sequence("ContourSequence", _contours(one, volume, images))
        )
        numbers = {"ObservationNumber": roi, "ReferencedROINumber": roi}
        kind = re.sub(r"[^A-Z\d_ ]", "", one.interpreted_type.upper())[:16]
        observations.append(
            RS.named(numbers | {"RTROIInterpretedType": kind, "ROIInterpreter": ""})
        )
    title = series_description(f"{structures[0].name[:24]} on {volume.name}")
    tags = {
        "Modality": "RTSTRUCT",
        "SeriesNumber": number,
        "SeriesDescription": title,
        "OperatorsName": "",
        "InstanceNumber": 1,
        "StructureSetLabel": "fourdct",
        "StructureSetName": title,
        "StructureSetDescription": RESEARCH_ONLY,
        "StructureSetDate": f"{now:%Y%m%d}",
        "StructureSetTime": f"{now:%H%M%S}",
        "ApprovalStatus": "UNAPPROVED",
    }
    return RS.file(
        common
        | series_elements(RS, tags, {"history": structures[0].source.history})
        | RS.sequence("ReferencedFrameOfReferenceSequence", [frame])
        | RS.sequence("StructureSetROISequence", rois)
        | RS.sequence("ROIContourSequence", contours)
        | RS.sequence("RTROIObservationsSequence", observations)
    )


def _contours(structure: Structure, volume: Volume, images: list[Elements]) -> list[Elements]:
    indices = slice_indices(volume.grid, np.array([points[0, 2] for points in structure.contours]))
    if (indices < 0).any():
        raise DataError(
            f"{volume.slices[0].path.parent}: {structure.name!r} has contours off its slices; make "
            "the structure on this series' grid"
        )
    kind = RS.named({"ContourGeometricType": EXCLUSIVE if structure.exclusive else CLOSED})
    items = []
    for points, index in zip(structure.contours, indices, strict=True):
        # Importers want the slice's own z, which may be rounded otherwise than the grid's.
        z = f"{volume.slices[index].z:.4f}"
        text = "\\".join(f"{x:.4f}\\{y:.4f}\\{z}" for x, y, _ in points.tolist())
        items.append(
            kind
            | RS.sequence("ContourImageSequence", [images[index]])
            | RS.named({"NumberOfContourPoints": len(points)})
            | RS.packed(keyword_dict["ContourData"], "DS", text.encode())
        )
    return items
