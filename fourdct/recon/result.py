"""A reconstruction's volumes as an Image: one for the scan, or one for each bin."""

import numpy as np

from fourdct.data import Binning, Grid, Image, ProjectionScan, SliceTags, Source
from fourdct.errors import DataError


def check_binning(binning: Binning, count: int, scan_name: str) -> None:
    name = binning.source.name
    if (sorted_count := binning.weights.shape[1]) != count:
        raise DataError(f"{name}: sorts {sorted_count} views, but {scan_name} has {count}")
    for label, gate in zip(binning.labels, binning.weights, strict=True):
        if not gate.any():
            raise DataError(
                f"{name}: bin {label} holds no views; sort again into fewer or wider bins"
            )


def as_image(
    voxels: np.ndarray,
    grid: Grid,
    scan: ProjectionScan,
    binning: Binning | None,
    units: str,
    thickness: float | None,
) -> Image:
    source = scan.source
    history = (binning.source if binning else source).history
    return Image(
        voxels,
        grid,
        binning.phases if binning else None,
        binning.labels if binning and not binning.phases else None,
        "HU" if units == "HU" else "1/mm",
        SliceTags(thickness),
        Source(source.name, history=history, dicom=source.dicom, position=source.position),
    )
