"""Leaves out the rows and columns that a linac's collimator shades."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from fourdct.data import ProjectionScan
from fourdct.data.projections import NO_MARGINS, Margins
from fourdct.io.linac.raw import RawScan
from fourdct.progress import log

PROBED_VIEWS = 16
"""A blade is told from anatomy by staying put as the gantry turns, which fewer cannot show."""
PENUMBRA_MM = 12.0
"""On the panel. The blades lie near the focal spot, so their edges are blurred."""
SHADE, HALF_SHADE, LIT = 0.3, 0.7, 0.9
"""Shares of the brightness a penumbra further in. The second is enough to bear out a stated blade,
beside which scatter may be nearly as bright as a thick patient."""


def shaded_margins(raw: RawScan) -> Margins:
    """Finds the shade in the intensities, since an air calibration may or may not share it."""
    scan, geometry = raw.scan, raw.scan.geometry
    if len(geometry) < PROBED_VIEWS:
        return NO_MARGINS
    probed = np.arange(PROBED_VIEWS) * len(geometry) // PROBED_VIEWS
    brightest = np.max([scan.views(np.array([view]))[0] for view in probed], axis=0)
    # The isocentre is always lit, and whatever reaches over it is the patient.
    middle = np.median(geometry.pixels_at(probed, np.zeros((1, 3)))[:, 0], axis=0)
    margins = []
    for axis, count in enumerate(geometry.size):
        # A quantile and a median, against faulty pixels and lines.
        profile = ndimage.median_filter(np.quantile(brightest, 0.95, axis=axis), 3, mode="nearest")
        width = int(np.ceil(PENUMBRA_MM / geometry.pitch[axis]))
        first, last = (-1, count) if raw.blades is None else raw.blades[axis]
        sides = (
            (profile, middle[axis], first),
            (profile[::-1], count - 1 - middle[axis], count - 1 - last),
        )
        before, after = (_margin(*side, width, scan.source.name) for side in sides)
        margins.append((before, after))
    return margins[0], margins[1]


def _margin(profile: np.ndarray, middle: float, blade: float, width: int, name: str) -> int:
    """Counts the shaded pixels at the start of a profile, whose penumbra is `width` pixels."""
    reach = max(min(int(middle) - 1, len(profile) - width), 0)
    inside = profile[width : width + reach]
    outside = np.maximum.accumulate(profile)[:reach]
    steps = np.flatnonzero(outside < SHADE * inside)
    # Of a row of steps, the first is the blade's, and the next may be the bowtie's.
    margin = int(steps[np.append(np.diff(steps) > 1, True).argmax()]) + 1 if len(steps) else 0
    if (stated := int(np.ceil(blade))) > margin:
        at = stated - (width + 1) // 2
        if stated < reach and (at <= 0 or outside[at] < HALF_SHADE * inside[at]):
            margin = stated
        else:
            log.warning(
                "%s: its views are lit beyond a blade that it states; that is ignored", name
            )
    if not margin:
        return 0
    edge = profile[margin : min(margin + width, reach) + 1]
    return margin + int(np.argmax(edge >= LIT * edge[-1]))


def without_shade(scan: ProjectionScan, margins: Margins) -> ProjectionScan:
    if margins == NO_MARGINS:
        return scan
    geometry = scan.geometry.cropped(margins)
    ((left, _), (top, _)), (columns, rows) = margins, geometry.size
    lit = np.s_[..., top : top + rows, left : left + columns]
    note = "left out: {} columns and {} rows that the collimator shades".format(*map(sum, margins))
    return replace(
        scan,
        geometry=geometry,
        views=lambda at: scan.views(at)[lit].copy(),
        open_beam=None if scan.open_beam is None else scan.open_beam[lit],
        shaded=margins,
    ).noted(note)
