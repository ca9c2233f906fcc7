"""What a user must be told about a registration."""

import numpy as np

from fourdct.data import Motion
from fourdct.data.grid import describe_box
from fourdct.errors import DataError
from fourdct.motion.quality import unexplained_slabs
from fourdct.motion.registration.residuals import Residuals
from fourdct.motion.verdict import listed
from fourdct.progress import log

MOST_UNEXPLAINED = 0.5
"""Of the variance of a slice's detail."""
LEAST_STARTED, LEAST_MATCHED = 0.2, 0.5
"""Of the slices with lung: that the disks must match, and that the result must."""


def failures(left: Residuals, lungs_only: bool) -> np.ndarray:
    import os

    if os.environ.get("DUMP"):
        np.save(
            "/tmp/w/left.npy", np.array([left.before, left.after, left.in_lung, left.unexplained])
        )
    return (left.unexplained > MOST_UNEXPLAINED) & (left.in_lung | (not lungs_only))


def check_matched(names: tuple[str, str], matched: np.ndarray, early: bool = False) -> None:
    if not matched.any() or matched.mean() < (LEAST_STARTED if early else LEAST_MATCHED):
        raise DataError(
            f"{names[0]}: the lungs of {np.sum(~matched)} of the {len(matched)} slices tried match "
            f"nothing near them in {names[1]}; check that the two are of one patient, and share "
            "their coordinates"
        )


def announce(motion: Motion, names: tuple[str, str]) -> None:
    found, name = motion.registration, names[0]
    assert found is not None
    before, after = (v[found.in_lung].mean() for v in (found.before, found.after))
    log.info(
        "%s: the lungs of %d slices differ from %s by %.1f HU before, and %.1f HU after; %d of "
        "%d slices failed",
        *(name, found.in_lung.sum(), names[1], before, after, found.failed.sum(), len(found.z)),
    )
    log.info("%s: the motion is known at %s", name, describe_box(found.region))
    if motion.method == "quadratic":
        log.info("%s: only the lungs were registered; what lies around them is a guess", name)
    if lines := unexplained_slabs(motion):
        log.warning("%s: %s does not explain these slices:\n  %s", name, names[1], listed(lines))
