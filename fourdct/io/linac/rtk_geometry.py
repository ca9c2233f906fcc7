"""RTK's geometry.xml."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fourdct.data import Geometry
from fourdct.errors import DataError
from fourdct.io.linac.markup import numbers, read_xml
from fourdct.io.linac.parameters import Parameters

ROOT = "RTKThreeDCircularGeometry"
TAGS = (
    "GantryAngle", "SourceToIsocenterDistance", "SourceToDetectorDistance",
    "ProjectionOffsetX", "ProjectionOffsetY", "SourceOffsetX", "SourceOffsetY",
    "OutOfPlaneAngle", "InPlaneAngle",
)  # fmt: skip
"""In the order of `Parameters`."""
JAWS = ("CollimationUInf", "CollimationVInf", "CollimationUSup", "CollimationVSup")
RADIUS = "RadiusCylindricalDetector"
MATRIX_TOLERANCE = 1e-3


class StackLayout(NamedTuple):
    """What RTK takes from the views' own files."""

    name: str
    shape: tuple[int, ...]
    """Views, rows, columns."""
    corner: np.ndarray
    steps: np.ndarray
    """(u, v) of the first pixel, and from one column, and one row, to the next."""


def read_geometry(path: Path, name: str, stack: StackLayout) -> Geometry:
    root = read_xml(path, name)
    if root.tag != ROOT or root.get("version") not in ("2", "3"):
        raise DataError(f"{name}: is not version 2 or 3 of RTK's <{ROOT}>")
    # A value holds until another replaces it, wherever in the file it stands.
    current = dict.fromkeys((*TAGS, RADIUS), 0.0) | dict.fromkeys(JAWS, math.inf)
    rows: list[list[float]] = []
    matrices = {}
    for child in root:
        for element in child if child.tag == "Projection" else [child]:
            tag = TAGS[0] if element.tag == "Angle" else element.tag
            if tag == "Matrix":
                matrices[len(rows)] = numbers(element, name, 12)
            elif tag in JAWS:
                (current[tag],) = numbers(element, name, 1, largest=math.inf)
            elif tag in current:
                (current[tag],) = numbers(element, name, 1)
        if child.tag == "Projection":
            rows.append([current[tag] for tag in (*TAGS, *JAWS)])
    count, height, width = stack.shape
    if len(rows) != count:
        raise DataError(
            f"{name}: describes {len(rows)} views, but {stack.name} holds {count}; "
            "check that they belong to the same scan"
        )
    table = np.transpose(rows)
    parameters = Parameters(*table[: len(TAGS)])
    if not np.all(parameters.source_to_detector):
        raise DataError(
            f"{name}: is a parallel-beam geometry (SourceToDetectorDistance is 0 or missing); "
            "only cone beams are supported"
        )
    _check_matrices(parameters, matrices, name)
    _check_jaws(parameters, table[len(TAGS) :], stack, name)
    return parameters.geometry(name, (width, height), stack.steps, stack.corner, current[RADIUS])


def _check_matrices(parameters: Parameters, given: dict[int, list[float]], name: str) -> None:
    for view, expected in enumerate(parameters.matrices().reshape(-1, 12)):
        if view not in given:
            raise DataError(f"{name}: view {view} (from 0) has no <Matrix>; let RTK write the file")
        if np.abs(expected - given[view]).max() > MATRIX_TOLERANCE:
            raise DataError(
                f"{name}: the <Matrix> of view {view} (from 0) disagrees with its parameters; "
                "if one was edited, let RTK write the file again"
            )


def _check_jaws(parameters: Parameters, jaws: np.ndarray, stack: StackLayout, name: str) -> None:
    """Refuses jaws that shade a view. Each is a distance from the central ray, at the axis."""
    _, sid, sdd, px, py, sx, sy, *_ = parameters.table()
    last = stack.corner + stack.steps * np.subtract(stack.shape[:0:-1], 1)
    low, high = np.sort([stack.corner, last], axis=0)[..., None]
    shift, source = np.array([px, py]), np.array([sx, sy])
    low, high = (source + (edge + shift - source) * sid / sdd for edge in (low, high))
    if (shaded := np.vstack([-low, high]) > jaws + MATRIX_TOLERANCE).any():
        jaw, view = np.argwhere(shaded)[0]
        raise DataError(
            f"{name}: <{JAWS[jaw]}> shades part of view {view} (from 0), which would be taken "
            "for attenuation; crop the views to the open field"
        )


def format_geometry(parameters: Parameters, radius: float) -> str:
    def element(tag: str, *values: float) -> str:
        return f"<{tag}>{' '.join(f'{value + 0.0:.15g}' for value in values)}</{tag}>"

    # Rounding makes constants constant again after their way through sines and cosines.
    table = parameters.table().round(9)
    varies = np.ptp(table, axis=1) > 0
    varies[0] = True
    lines = ['<?xml version="1.0"?>', "<!DOCTYPE RTKGEOMETRY>", f'<{ROOT} version="3">']
    constants = [(TAGS[p], table[p, 0]) for p in np.flatnonzero(~varies)] + [(RADIUS, radius)]
    lines += [f"  {element(tag, value)}" for tag, value in constants if value]
    for values, matrix in zip(table.T, Parameters(*table).matrices(), strict=True):
        own = [element(TAGS[p], values[p]) for p in np.flatnonzero(varies)]
        own.append(element("Matrix", *matrix.flat))
        lines += ["  <Projection>", *(f"    {line}" for line in own), "  </Projection>"]
    return "\n".join([*lines, f"</{ROOT}>\n"])
