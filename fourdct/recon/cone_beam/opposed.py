"""A check of a scan's signs: the line between two source positions is measured from both ends."""

from typing import NamedTuple
from weakref import WeakSet

import numpy as np

from fourdct.data import Geometry, ProjectionScan, ScanSettings
from fourdct.progress import log

SIGNS = ("reverse_rotation", "negate_u_offset", "flip_columns")
"""All three together mirror the patient, which no ray can show. So any two equal the third."""
SAMPLED_VIEWS, FEWEST_LINES = 128, 16
BAND_MM = 4.0
"""Rows within this of a line are averaged, against noise."""
CLEARLY_BETTER, AGREEING, UNRELATED = 0.75, 0.35, 0.6
BY_MOTION = 0.05
"""A few mm of motion cause such a mismatch, which a wrong quarter-pixel offset may lessen."""
LEAST_DIFFERENCE = 0.01
"""As a share of the usual line integral. Below this, a wrong sign does no harm."""
_SIDES = np.arange(2)[:, None, None]
_checked: WeakSet[ProjectionScan] = WeakSet()


class Agreement(NamedTuple):
    difference: float
    """The mean absolute difference between the two measurements of a line."""
    mismatch: float
    """That, over the difference between unrelated lines: 0 is perfect and 1 is chance."""


def check_signs(scan: ProjectionScan) -> None:
    """Runs `check_opposed_rays` on a scan of one orbit, once, however many steps of a job ask."""
    if scan not in _checked and not scan.geometry.couch_moves:
        check_opposed_rays(scan)
        _checked.add(scan)


def as_checked(scan: ProjectionScan) -> ProjectionScan:
    """Spares `check_signs` a scan that differs from a checked one only by a correction."""
    _checked.add(scan)
    return scan


def check_opposed_rays(scan: ProjectionScan) -> str | None:
    """Warns if opposed rays disagree, and gives the setting whose change would mend that."""
    agreements, usual = _agreements(scan)
    given = agreements.pop(None, None)
    if given is None:
        log.debug("%s: too few opposed rays to check its signs", scan.source.name)
        return None
    log.debug("%s: opposed rays: %s; with a sign changed: %s", scan.source.name, given, agreements)
    best = min(agreements, key=lambda sign: round(agreements[sign].mismatch, 6), default=None)
    # A wrong offset can leave only air where rays seem to oppose, and air agrees with air.
    differs = given.difference > LEAST_DIFFERENCE * usual and given.mismatch > BY_MOTION
    matters = differs or given.mismatch > UNRELATED
    if (
        best
        and matters
        and agreements[best].mismatch < min(AGREEING, CLEARLY_BETTER * given.mismatch)
    ):
        others = [sign for sign in SIGNS if sign != best]
        if np.abs(scan.geometry.offsets[:, 0]).max() < scan.geometry.pitch[0] / 100:
            others.remove("negate_u_offset")
        log.warning(
            "%s: opposed rays disagree (mismatch %.2f, where 1 is chance), but fit %s (%.2f), or "
            "%s, which gives the mirror image; check left and right on a known object",
            *(scan.source.name, given.mismatch, _change(scan.settings, [best])),
            *(agreements[best].mismatch, _change(scan.settings, others)),
        )
        return best
    if given.mismatch > UNRELATED and given.difference > 10 * LEAST_DIFFERENCE * usual:
        log.warning(
            "%s: opposed rays disagree (mismatch %.2f, where 1 is chance), and no change of sign "
            "mends that; check that the geometry is this scan's, and the air calibration",
            *(scan.source.name, given.mismatch),
        )
    return None


def _change(settings: ScanSettings, signs: list[str]) -> str:
    return " and ".join(
        f"{'without' if getattr(settings, sign) else 'with'} --{sign.replace('_', '-')}"
        for sign in signs
    )


def _agreements(scan: ProjectionScan) -> tuple[dict[str | None, Agreement], float]:
    """Measures how well opposed rays agree with each sign changed, and under None, as given.

    It also gives the usual line integral through the patient.
    """
    geometry = scan.geometry
    by_angle = geometry.angles.argsort()
    spread = np.linspace(0, len(geometry) - 1, min(SAMPLED_VIEWS, len(geometry)))
    picked = by_angle[spread.round().astype(int)]
    every = ScanSettings(reverse_rotation=True, negate_u_offset=True, flip_columns=True)
    trials = {None: geometry} | {sign: geometry.corrected(every.among(sign)) for sign in SIGNS}
    columns, rows = np.swapaxes([_hits(trial, picked) for trial in trials.values()], 0, 1)
    measured = np.full(columns.shape, np.nan)
    band = np.arange(-(reach := int(BAND_MM / geometry.pitch[1])), reach + 1)[:, None]
    peaks = []
    for n in range(len(picked)):
        (view,) = scan.views(picked[n : n + 1])
        peaks.append(float(view[len(view) // 2].max()))
        seen = np.isfinite(columns[:, n])
        left, share = np.divmod(columns[:, n][seen], 1)
        near = np.clip(rows[:, n][seen].round().astype(int) + band, 0, len(view) - 1)
        # In double precision, since the sum of huge pixels would overflow.
        first, second = view[near, left.astype(int) + _SIDES].mean(axis=1, dtype=float)
        measured[:, n][seen] = first + share * (second - first)
    agreements = {}
    for sign, lines in zip(trials, measured, strict=True):
        both = np.triu(np.isfinite(lines + lines.T))
        if both.sum() >= FEWEST_LINES:
            difference = float(np.abs(lines - lines.T)[both].mean())
            chance = _mean_difference(np.concatenate([lines[both], lines.T[both]]))
            agreements[sign] = Agreement(difference, difference / chance if chance > 1e-6 else 1.0)
    return agreements, float(np.median(peaks))


def _mean_difference(values: np.ndarray) -> float:
    """Gives the mean absolute difference over all pairs of values, from their ranks."""
    count = len(values)
    return float(2 * np.sort(values) @ (2 * np.arange(count) - count + 1) / (count * (count - 1)))


def _hits(geometry: Geometry, views: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gives the column and row (view, other view) that face the other's source; NaN if none do."""
    places = geometry.pixels_at(views, geometry.sources[views])
    inside = ((places >= 0) & (places < np.subtract(geometry.size, 1))).all(axis=-1)
    columns, rows = np.where(inside, np.moveaxis(places, -1, 0), np.nan)
    return columns, rows
