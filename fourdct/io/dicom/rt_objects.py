"""What a structure set, a registration or a dose holds, as plain values for `info`."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset, dcmread, uid

from fourdct.io.dicom import looks_like_dicom
from fourdct.io.dicom.decoding import decoded_frames
from fourdct.io.dicom.header import (
    ANNOTATION,
    CT_CLASSES,
    META_BYTES,
    declared_class,
    parsing,
    read_header,
    tags_of,
)
from fourdct.io.dicom.listing import files_under
from fourdct.io.dicom.structure_set import check_whole, read_rois
from fourdct.io.npz.stored_values import Fields, finite
from fourdct.io.volumes.annotation import history_in, parse_annotation
from fourdct.io.volumes.orientation import Placement
from fourdct.memory import check_input_fits


def _structure_set(dataset: Dataset, path: Path) -> Fields:
    structures = []
    for roi in read_rois(dataset, path):
        contours = [tags_of(item) for item in roi.contours]
        heights = [z for tags in contours for z in tags.numbers("ContourData")[2::3]]
        shapes = sorted({tags.text("ContourGeometricType") for tags in contours})
        structures.append(
            {
                "name": roi.name,
                "type": roi.interpreted_type or None,
                "contours": len(contours),
                "shapes": " and ".join(shapes) or None,
                "z_range_mm": [min(heights), max(heights)] if heights else None,
            }
        )
    return {"kind": "structure set", "structures": structures}


def _where(item: Dataset, size: Any, spacing: Any) -> Fields:
    across, down = finite(item.ImageOrientationPatient).reshape(2, 3)
    steps = np.array([across, down, np.cross(across, down)]) * finite(spacing)[:, None]
    placement = Placement(tuple(map(int, size)), steps, finite(item.ImagePositionPatient))
    if placement.orientation is None:
        return {"oblique_grid": list(placement.size), "spacing_mm": placement.spacing.tolist()}
    return {"grid": asdict(placement.straight("")[0])}


def _dose(dataset: Dataset, path: Path) -> Fields:
    facts: Fields = {
        "kind": "dose",
        "units": str(dataset.get("DoseUnits", "")).replace("GY", "Gy") or None,
        "summed_over": str(dataset.get("DoseSummationType", "")).lower() or None,
        "histograms": len(dataset.get("DVHSequence") or ()) or None,
    }
    if "PixelData" not in dataset and "Rows" not in dataset:
        return facts
    values = decoded_frames(path)
    gaps = np.diff(tags_of(dataset).numbers("GridFrameOffsetVector") or [0])
    step = gaps.mean() if len(gaps) else float(dataset.get("SliceThickness") or 1)
    facts |= _where(dataset, values.shape[::-1], [*dataset.PixelSpacing[::-1], step])
    if len(gaps) and np.ptp(gaps) > 0.01:
        facts["uneven_slice_gap_range_mm"] = [abs(gaps).min().item(), abs(gaps).max().item()]
    extremes = finite([values.min(), values.max()]) * float(dataset.get("DoseGridScaling") or 1)
    return facts | {"range": finite(extremes).tolist()}


def _matrices(items: Any) -> list[Fields]:
    """Those that move anything."""
    described = []
    for item in items or ():
        matrix = finite(item.FrameOfReferenceTransformationMatrix).reshape(4, 4)
        kind = str(item.get("FrameOfReferenceTransformationMatrixType", ""))
        cosine = np.clip((np.trace(matrix[:3, :3]) - 1) / 2, -1, 1)
        turn = round(float(np.degrees(np.arccos(cosine))), 3) if kind == "RIGID" else None
        if not np.allclose(matrix, np.eye(4)):
            shift = matrix[:3, 3].tolist()
            described.append({"type": kind.lower(), "shift_mm": shift, "rotation_degrees": turn})
    return described


def _rigid_registration(dataset: Dataset, path: Path) -> Fields:
    matrices = [
        matrix
        for item in dataset.RegistrationSequence
        for step in item.MatrixRegistrationSequence
        for matrix in _matrices(step.MatrixSequence)
    ]
    frames = len(dataset.RegistrationSequence)
    return {"kind": "spatial registration", "frames_of_reference": frames, "matrices": matrices}


def _deformable_registration(dataset: Dataset, path: Path) -> Fields:
    facts: Fields = {"kind": "deformable registration", "fields": 0, "matrices": []}
    for item in dataset.DeformableRegistrationSequence:
        for when in ("Pre", "Post"):
            facts["matrices"] += _matrices(item.get(f"{when}DeformationMatrixRegistrationSequence"))
        for field in item.get("DeformableRegistrationGridSequence") or ():
            facts["fields"] += 1
            if facts["fields"] > 1:
                facts["notes"] = ("the grid and the vectors are those of its first field",)
                continue
            order = "<" if dataset.original_encoding[1] else ">"
            vectors = np.frombuffer(field.VectorGridData, f"{order}f4")
            lengths = np.linalg.norm(vectors.reshape(np.prod(field.GridDimensions), 3), axis=1)
            known = lengths[np.isfinite(lengths)]
            facts |= _where(field, field.GridDimensions, field.GridResolution)
            facts["longest_vector_mm"] = known.max(initial=0).item()
            facts["unknown_voxels"] = len(lengths) - len(known)
    return facts


DESCRIBERS: dict[str, Callable[[Dataset, Path], Fields]] = {
    uid.RTStructureSetStorage: _structure_set,
    uid.RTDoseStorage: _dose,
    uid.SpatialRegistrationStorage: _rigid_registration,
    uid.DeformableSpatialRegistrationStorage: _deformable_registration,
}


def class_of(path: Path) -> str | None:
    with path.open("rb") as stream, parsing(path):
        if not looks_like_dicom(head := stream.read(META_BYTES)):
            return None
        return declared_class(head) or read_header(stream)[1].text("SOPClassUID")


def _described(path: Path, sop_class: str) -> Fields:
    check_input_fits(3 * path.stat().st_size, str(path))
    with parsing(path), np.errstate(all="ignore"):
        dataset = dcmread(path, force=True)
        check_whole(dataset, path)
        tags = tags_of(dataset)
        facts = DESCRIBERS[sop_class](dataset, path)
        return {
            "kind": facts.pop("kind"),
            "description": tags.text("SeriesDescription") or tags.text("StructureSetLabel") or None,
            **facts,
            "history": history_in(parse_annotation(tags.raw(tags.private(*ANNOTATION)))),
        }


def describe_rt_objects(root: Path) -> Fields | None:
    """Describes one such file, or a folder of them. None if there are none, or any CT images."""
    found = {}
    for path in map(Path, files_under(root)) if root.is_dir() else [root]:
        if (sop_class := class_of(path)) in (*CT_CLASSES, ""):
            return None
        if sop_class in DESCRIBERS:
            found[path] = sop_class
    described = {path: _described(path, sop_class) for path, sop_class in found.items()}
    if len(described) < 2:
        return next(iter(described.values()), None)
    files = [
        {"name": str(path.relative_to(root)), "kind": facts["kind"]}
        | {"structures": [one["name"] for one in facts.get("structures", ())] or None}
        for path, facts in described.items()
    ]
    return {"kind": "folder", "files": files}
