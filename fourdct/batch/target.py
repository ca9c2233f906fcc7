"""Finds the structures in a patient's folder that get an ITV."""

from pathlib import Path

from fourdct.errors import DataError
from fourdct.io.dicom.structure_set import drawn_rois, find_structure_set


def target_arguments(folder: Path, structure: str, roi: str) -> list[str]:
    """For `itv`; none if the patient has no structure. The default `roi` is every GTV."""
    given = folder / structure
    if (path := find_structure_set(given)) is None:
        return ["--structure", str(given)] if structure and given.is_file() else []
    names = [roi]
    if not roi:
        drawn = [one for one in drawn_rois(path)[1] if one.contours and one.encloses]
        gtvs = [
            one
            for one in drawn
            if one.interpreted_type == "GTV" or one.name.upper().startswith("GTV")
        ]
        if not (names := [one.name for one in (drawn if len(drawn) == 1 else gtvs)]):
            raise DataError(f"{path}: has no structure that is a GTV; name the target by --roi")
    return ["--structure", str(path), *(f"--roi={name}" for name in names)]
