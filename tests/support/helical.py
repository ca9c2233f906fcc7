"""Small axial and helical scans of an asymmetric phantom, with exact line integrals."""

import numpy as np
from cone_beam import PHANTOM, WATER

from fourdct.data import fan_geometry
from fourdct.simulate.solids import scan_solids

SIZE, PITCH = (112, 16), (3.8, 3.6)
"""A field of 230 mm, and rows of 2 mm at the axis."""
VIEWS_A_TURN, TURN_S = 120, 0.5


def helix_of(
    pitch=1.0,
    z_range=(-40, 40),
    views_a_turn=VIEWS_A_TURN,
    size=SIZE,
    pixel=PITCH,
    first_angle=20.0,
    backwards=False,
    spots=None,
    **scanner,
):
    """The source goes from the first z to the second; with `pitch` 0, it turns once at the first.

    `spots` are the shifts that a flying focal spot takes in turn. `scanner` is for `fan_geometry`.
    """
    scale = scanner.get("source_to_axis", 595.0) / scanner.get("source_to_detector", 1085.6)
    start, end = z_range
    step = np.sign(end - start) * pitch * size[1] * pixel[1] * scale / views_a_turn
    views = np.arange(round((end - start) / step) + 1 if pitch else views_a_turn)
    angles = first_angle + (-360 if backwards else 360) * views / views_a_turn
    shifts = None if spots is None else np.array(spots, float)[views % len(spots)]
    return fan_geometry(angles, start + step * views, size, pixel, shifts=shifts, **scanner)


def helical_scan(geometry, solids=PHANTOM, turn_s=TURN_S):
    """`solids` may be a function of the time in seconds. The views are traced when asked for."""
    x, y, _ = geometry.origins.T
    angles = np.unwrap(np.arctan2(x, y))
    times = turn_s * np.abs(angles - angles[0]) / (2 * np.pi)
    placed = (lambda view: solids(times[view])) if callable(solids) else solids
    return scan_solids(placed, geometry, times, WATER)
