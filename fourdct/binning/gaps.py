"""Where a spiral scan did not see a breathing state."""

from collections.abc import Iterable

import numpy as np

from fourdct.progress import log
from fourdct.recon.fan_beam.spiral import Range, Spiral, describe, passed_range

FAR_FROM_STATE = 0.25
"""As a share of a breath's peak-to-peak amplitude: about 4 mm at the diaphragm."""


def report_gaps(spiral: Spiral, gates: dict[str, np.ndarray]) -> None:
    """Warns of each stretch of the table where some bin has no data, and says what stands in."""
    allowed_s = spiral.longest_breath * spiral.view_s
    gaps = {label: spiral.gaps(gate) for label, gate in gates.items()}
    log.info(
        "%s: the pitch allows breaths of up to %.1f s, from %s",
        *(spiral.name, allowed_s, describe(passed_range(spiral.helix))),
    )
    # The bins' gaps in one long breath follow each other along the table.
    for low, high in _merged((gap for found in gaps.values() for gap in found), spiral.helix.reach):
        lengths = {
            label: max(b - a for a, b in here)
            for label, found in gaps.items()
            if (here := [(a, b) for a, b in found if low <= a and b <= high])
        }
        lacking_s = max(lengths.values()) / spiral.feed * spiral.view_s
        log.warning(
            "%s: from %s a breath was too long for the pitch (%.1f s or more; it allows %.1f s), "
            "so there are gaps of up to %.1f mm in %s; the views nearest in time will fill "
            "them, and those may show other states",
            *(spiral.name, describe((low, high)), allowed_s + lacking_s, allowed_s),
            max(lengths.values()),
            "every bin" if len(lengths) == len(gates) else f"bin {', '.join(lengths)}",
        )


def report_stand_ins(spiral: Spiral, label: str, moments: np.ndarray, misses: np.ndarray) -> None:
    """Warns where a bin's moments miss its state, by `misses` in peak-to-peak amplitudes."""
    if not len(moments):
        return
    order = np.argsort(spiral.helix.heights[moments])
    heights, misses = spiral.helix.heights[moments[order]], misses[order]
    # Each moment serves the slices that it sees, and that are nearer to it than to the next.
    low, high = passed_range(spiral.helix)
    edges = np.clip([low, *(heights[1:] + heights[:-1]) / 2, high], low, high)
    lows = np.maximum(edges[:-1], heights - spiral.helix.reach)
    highs = np.minimum(edges[1:], heights + spiral.helix.reach)
    far = (np.abs(misses) > FAR_FROM_STATE) & (lows < highs)
    if places := _merged(zip(lows[far], highs[far], strict=True), 0):
        worst = max(misses[far], key=abs)
        log.warning(
            "%s: the breathing did not reach bin %s from %s; the nearest state stands in, up to "
            "%.0f%% of a breath %s",
            *(spiral.name, label, " and ".join(map(describe, places))),
            *(100 * abs(worst), "deeper" if worst > 0 else "shallower"),
        )


def _merged(ranges: Iterable[Range], within: float) -> list[Range]:
    """Sorts the ranges, and joins those that are no more than `within` apart."""
    joined: list[Range] = []
    for low, high in sorted(ranges):
        if joined and low <= joined[-1][1] + within:
            joined[-1] = joined[-1][0], max(high, joined[-1][1])
        else:
            joined.append((low, high))
    return joined
