"""What a user must be told about a registration."""

import numpy as np

from fourdct.data import Motion
from fourdct.data.boxes import describe_box
from fourdct.errors import DataError
from fourdct.motion.diagnostics import listed, unexplained_parts
from fourdct.motion.registration.residuals import Residuals
from fourdct.motion.registration.settings import FailureSettings
from fourdct.progress import log


def failed_slices(
    residuals: Residuals, names: tuple[str, str], whole_body: bool, settings: FailureSettings
) -> np.ndarray:
    """(slice): whether it failed. Refuses a registration that explains hardly anything."""
    unexplained, in_lung = residuals.unexplained, residuals.in_lung
    judged = unexplained[in_lung] if in_lung.any() else unexplained
    if np.median(judged) > settings.other_patient:
        raise _mismatch_error(names, judged <= settings.failed)
    return (unexplained > settings.failed) & (in_lung | whole_body)


def check_matched(names: tuple[str, str], matched: np.ndarray, settings: FailureSettings) -> None:
    """Refuses slices of which the disks have `matched` too few."""
    if matched.sum() <= settings.least_matched * len(matched):
        raise _mismatch_error(names, matched)


def _mismatch_error(names: tuple[str, str], matched: np.ndarray) -> DataError:
    return DataError(
        f"{names[0]}: the lungs of {np.sum(~matched)} of the {len(matched)} slices tried match "
        f"nothing near them in {names[1]}; check that the two are of one patient, and share "
        "their coordinates"
    )


def announce(motion: Motion, names: tuple[str, str], settings: FailureSettings) -> None:
    """Logs the residuals and the known region, and warns of failed slices."""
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
    if found.failed.sum() > settings.most_failed_share * found.in_lung.sum():
        log.warning(
            "%s: so many slices failed that none of this motion should be trusted; check that %s "
            "is of the same patient, and shows the lung's vessels",
            *names,
        )
    if lines := unexplained_parts(motion):
        log.warning("%s: %s does not explain these slices:\n  %s", name, names[1], listed(lines))
