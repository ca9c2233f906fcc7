"""A displacement field as a Deformable Spatial Registration (DICOM PS3.3, C.20.3)."""

from datetime import datetime
from pathlib import Path

import numpy as np
from pydicom.datadict import keyword_dict
from pydicom.uid import DeformableSpatialRegistrationStorage

from fourdct.data import Field
from fourdct.errors import DataError
from fourdct.io import atomic
from fourdct.io.dicom.encoding import Elements, Encoder, decimals
from fourdct.io.dicom.export import first_series_number, series_description, series_elements
from fourdct.io.dicom.referring import image_references, inherited, warn_if_scanned
from fourdct.io.dicom.slices import grouped
from fourdct.io.dicom.study import Study, Volume
from fourdct.io.npz.stored_values import Fields

REG = Encoder(DeformableSpatialRegistrationStorage)
MOST_VOXELS = 350_000_000
"""An element holds 4 GiB."""


def volume_in(study: Study, state: str) -> Volume:
    found = study.showing(state)
    if len(found) != 1:
        raise DataError(
            f"{study.name}: has {len(found) or 'no'} series of {state}, among {study.listing()}; a "
            "registration names its two series, so give each once by --ct, as mc-recon wrote it"
        )
    return found[0]


def write_registration(field: Field, annotation: Fields, target: str | Path, study: Study) -> None:
    assert field.fixed is not None and field.moving is not None
    assert field.jacobian is not None and field.known is not None
    if field.known.size > MOST_VOXELS:
        raise DataError(f"{target}: {field.grid} are too many for DICOM; choose a larger --spacing")
    fixed, moving = volume_in(study, field.fixed), volume_in(study, field.moving)
    warn_if_scanned([fixed, moving], study.name)
    now, folds = datetime.now(), "FOLDS; " * bool(field.folded_voxels)
    tags = {
        "Modality": "REG",
        "SeriesNumber": first_series_number([np.ascontiguousarray(field.vectors)]),
        "SeriesDescription": series_description(f"{field.moving} onto {field.fixed}"),
        "Laterality": "",
        "InstanceNumber": 1,
        "ContentDate": f"{now:%Y%m%d}",
        "ContentTime": f"{now:%H%M%S}",
        "ContentLabel": "FOURDCT",
        "ContentDescription": f"{folds}least Jacobian {field.jacobian.min():.2f}; research only",
        "ContentCreatorName": "",
    }
    items = [_item(moving) | _deformation(field), _item(fixed)]
    content = REG.file(
        inherited(REG, fixed.source, now)[0]
        | series_elements(REG, tags, annotation)
        | REG.sequence("DeformableRegistrationSequence", items)
        | _common_references(fixed, moving)
    )
    with atomic.file(target) as stream:
        stream.write(content)


def _item(volume: Volume) -> Elements:
    return (
        REG.named({"SourceFrameOfReferenceUID": volume.frame})
        | REG.sequence("ReferencedImageSequence", image_references(REG, volume.slices))
        | REG.sequence("RegistrationTypeCodeSequence", [])
    )


def _deformation(field: Field) -> Elements:
    assert field.known is not None
    grid = field.grid
    vectors = np.moveaxis(field.vectors, 0, -1).astype("<f4", order="C")
    vectors[~field.known] = np.nan
    layout = {
        "ImagePositionPatient": decimals(*grid.origin),
        "ImageOrientationPatient": decimals(1, 0, 0, 0, 1, 0),
        "GridDimensions": list(grid.size),
        "GridResolution": list(grid.spacing),
    }
    data = REG.packed(keyword_dict["VectorGridData"], "OF", vectors.tobytes())
    del vectors
    # The matrices are optional, but some importers look for them.
    identity = {
        "FrameOfReferenceTransformationMatrix": decimals(*np.eye(4).flat),
        "FrameOfReferenceTransformationMatrixType": "RIGID",
    }
    return (
        REG.sequence("PreDeformationMatrixRegistrationSequence", [REG.named(identity)])
        | REG.sequence("PostDeformationMatrixRegistrationSequence", [REG.named(identity)])
        | REG.sequence("DeformableRegistrationGridSequence", [REG.named(layout) | data])
    )


def _common_references(fixed: Volume, moving: Volume) -> Elements:
    """Lists every referenced image again, by study and series, as the standard requires."""
    elements: Elements = {}
    for uid, in_study in grouped(fixed.slices + moving.slices, lambda one: one.study).items():
        items = []
        for series, slices in grouped(in_study, lambda one: one.series).items():
            files = list({one.uid: one for one in slices}.values())
            items.append(
                REG.named({"SeriesInstanceUID": series})
                | REG.sequence("ReferencedInstanceSequence", image_references(REG, files, False))
            )
        listed = REG.sequence("ReferencedSeriesSequence", items)
        if uid != fixed.slices[0].study:
            other = [REG.named({"StudyInstanceUID": uid}) | listed]
            listed = REG.sequence("StudiesContainingOtherReferencedInstancesSequence", other)
        elements |= listed
    return elements
