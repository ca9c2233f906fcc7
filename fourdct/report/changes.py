"""The lungs and the target, as each image shows them in each volume."""

import base64
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from fourdct.data import Grid, Image
from fourdct.data.grid import Triple
from fourdct.errors import DataError
from fourdct.metrics.masks import COARSE_MM, lung_mask
from fourdct.metrics.target import Sighting, find_target
from fourdct.report.scene import Scene

MOST_VOLUMES, OUTLINE_CELLS = 20, 28


@dataclass(frozen=True, eq=False)
class Measured:
    """One pane's volumes."""

    lungs_ml: list[float]
    """Empty if there are no lungs."""
    target: list[Sighting | None]
    """Empty if it was not sought, or is nowhere."""


def measure(scene: Scene, start: Triple | Image | None) -> list[Measured]:
    """For each pane. A long series, or what is no CT, is left unmeasured."""
    found = []
    for image in (pane.image for pane in scene.panes):
        lungs: list[float] = []
        target: list[Sighting | None] = []
        if scene.span is None and image.units == "HU" and len(image.voxels) <= MOST_VOLUMES:
            lungs = _lungs_ml(image) if len(image.voxels) > 1 else []
            with suppress(DataError):  # The page says so.
                target = [] if start is None else find_target(image, start)
        found.append(Measured(lungs if any(lungs) else [], target))
    return found


def _lungs_ml(image: Image) -> list[float]:
    z, y, x = (slice(None, None, max(round(COARSE_MM / mm), 1)) for mm in image.grid.spacing[::-1])
    grid = image.grid.part((z, y, x))
    voxel_ml = float(np.prod(grid.spacing)) / 1000
    return [lung_mask(volume[z, y, x], grid).sum() * voxel_ml for volume in image.voxels]


def outline(found: Sighting | None) -> dict[str, Any] | None:
    """A cube of bits (z, y, x), from which the page draws the contour on any cut."""
    if found is None:
        return None
    surface = found.surface
    step = 2.1 * float(surface.radii.max()) / OUTLINE_CELLS
    first = surface.origin - step * (OUTLINE_CELLS - 1) / 2
    cube = Grid((OUTLINE_CELLS,) * 3, (step,) * 3, tuple(first))
    bits = np.packbits(surface.holds(cube.places(np.ones(cube.shape, bool))))
    layout = {"low": cube.box[:, 0].tolist(), "step": step, "cells": OUTLINE_CELLS}
    return layout | {"bits": base64.b64encode(bits.tobytes()).decode()}
