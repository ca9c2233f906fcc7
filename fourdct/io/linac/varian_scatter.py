"""Varian's scatter kernels (Sun and Star-Lack, Phys Med Biol 55:6695, 2010)."""

import math
from pathlib import Path
from xml.etree.ElementTree import Element

from fourdct.data.correction import DEEPEST, Correction, ScatterKernel
from fourdct.errors import DataError
from fourdct.io.linac.frames import files_like
from fourdct.io.linac.markup import number, read_xml
from fourdct.io.linac.varian_frames import MM_PER_CM

PLACES = "Calibrations/SC-*/Current/Calibration.xml", "Calibrations/SC-*/Factory/Calibration.xml"
REMEDY = "give --scatter auto, or --scatter none"
ITERATIONS = 8
GRID_SLOPE = 0.015
"""For each mm. The file is not known to state it; public readers agree on this."""


def read_scatter_calibration(folder: Path) -> Correction | None:
    if not (paths := files_like(folder, *PLACES)):
        return None
    name = str(paths[0])
    if len(paths) > 1:
        raise DataError(f"{name}: is one of {len(paths)} calibrations of scatter; {REMEDY}")
    root = read_xml(paths[0], name)
    if not (models := list(root.iter("ObjectScatterModel"))):
        raise DataError(f"{name}: has no <ObjectScatterModel>; {REMEDY}")
    water = number(root, name, "muH2O")
    models.sort(key=lambda model: number(model, name, "Thickness"))
    bounds = [*(water * number(model, name, "Thickness") for model in models), DEEPEST]
    passed = number(root, name, "LamellaTransmission", default=1.0)
    try:
        if not (0.01 < water < 0.04 and 0 <= passed <= 1):
            raise ValueError("<muH2O> or <LamellaTransmission> is out of range")
        kernels = tuple(
            kernel
            for n, model in enumerate(models)
            for kernel in _kernels(model, name, water, bounds[n], bounds[n + 1])
        )
        return Correction(0, kernels, ITERATIONS, GRID_SLOPE, passed)
    except ValueError as error:
        raise DataError(f"{name}: {error}; {REMEDY}") from error


def _kernels(
    model: Element, name: str, water: float, thinnest: float, thickest: float
) -> list[ScatterKernel]:
    """The file's lengths are in cm, and its amplitude is the first Gaussian's peak for each cm²."""
    peak, second, alpha, beta = (number(model, name, tag) for tag in ("A", "B", "alpha", "beta"))
    gamma = number(model, name, "gamma", default=0) / (MM_PER_CM * water)
    widths = (abs(number(model, name, tag)) for tag in ("sigma1", "sigma2"))
    return [
        ScatterKernel(
            height * 2 * math.pi * cm**2, alpha, beta, MM_PER_CM * cm, thinnest, thickest, gamma
        )
        for height, cm in zip((peak, peak * second), widths, strict=True)
    ]
