"""What a user must be told about a registration."""

import numpy as np

from fourdct.data import Motion
from fourdct.data.boxes import describe_box
from fourdct.errors import DataError
from fourdct.motion.diagnostics import listed, unexplained_parts
from fourdct.motion.registration.residuals import Residuals
from fourdct.progress import log

FAILED, FOREIGN = 0.3, 0.7
"""Unexplained shares: of a slice that failed, and of the median slice of another patient."""
LEAST_STARTED = 0.2
"""The share of the slices with lung that the disks must match."""


def failures(left: Residuals, names: tuple[str, str], lungs_only: bool) -> np.ndarray:
    """(slice). If hardly anything is explained, there is no result."""
    judged = left.unexplained[left.in_lung] if left.in_lung.any() else left.unexplained
    if np.median(judged) > FOREIGN:
        raise _foreign(names, judged <= FAILED)
    return (left.unexplained > FAILED) & (left.in_lung | (not lungs_only))


def check_started(names: tuple[str, str], matched: np.ndarray) -> None:
    if matched.sum() <= LEAST_STARTED * len(matched):
        raise _foreign(names, matched)


def _foreign(names: tuple[str, str], matched: np.ndarray) -> DataError:
    return DataError(
        f"{names[0]}: the lungs of {np.sum(~matched)} of the {len(matched)} slices tried match "
        f"nothing near them in {names[1]}; check that the two are of one patient, and share "
        "their coordinates"
    )


def announce(motion: Motion, names: tuple[str, str]) -> None:
    found, name = motion.registration, names[0]
    assert found is not None
    before, after = found.mean_residuals
    log.info(
        "%s: the lungs of %d slices differ from %s by %.1f HU before, and %.1f HU after; %d of "
        "%d slices failed",
        *(name, found.in_lung.sum(), names[1], before, after, found.failed.sum(), len(found.z)),
    )
    log.info("%s: the motion is known at %s", name, describe_box(found.region))
    if motion.method == "quadratic":
        log.info("%s: only the lungs were registered; what lies around them is a guess", name)
    if found.failed.sum() > found.in_lung.sum() / 4:
        log.warning(
            "%s: so many slices failed that none of this motion should be trusted; check that %s "
            "is of the same patient, and shows the lung's vessels",
            *names,
        )
    if lines := unexplained_parts(motion):
        log.warning("%s: %s does not explain these slices:\n  %s", name, names[1], listed(lines))
