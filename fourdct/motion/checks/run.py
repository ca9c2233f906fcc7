"""Runs the checks that suit a kind of motion."""

import numpy as np

from fourdct.data import Motion, ProjectionScan, Scan, Slabs
from fourdct.data.check import SEVERITIES, Check, Finding
from fourdct.motion.checks.anatomy import ends, folds, steps
from fourdct.motion.checks.depth import wrong_depth
from fourdct.motion.checks.held_out import PIXEL_MM, HeldOut
from fourdct.motion.checks.mismatch import Mismatch
from fourdct.motion.checks.pauses import pauses
from fourdct.motion.checks.phases import phase_findings
from fourdct.motion.checks.spread import spread_of
from fourdct.motion.diagnostics import POOR_FIT, unexplained_parts
from fourdct.motion.slices.reconstruct import has_failed
from fourdct.motion.stack import stack_of

NEEDING_SLICES = (
    "whether the model follows each part of the anatomy",
    "how well it predicts data that were left out",
    "pauses in breathing, steps, things that pass, and tissue beyond the scan",
)
FOLDING_VOXEL_MM = 6.0


def is_of_slices(motion: Motion) -> bool:
    """Whether it was fitted to a sorted 4D CT or to cine slices alone."""
    return isinstance(motion.acquisition, Slabs) and motion.registration is None


def run_checks(motion: Motion, scan: Scan) -> Check:
    fingerprint = motion.deformation.fingerprint
    if isinstance(scan, ProjectionScan) or not is_of_slices(motion):
        return Check(worst_first(_from_the_fit(motion)), NEEDING_SLICES, fingerprint)
    held = HeldOut.of(motion, stack_of(scan).near(PIXEL_MM))
    mismatch = Mismatch(held)
    found = [*phase_findings(held), *pauses(held), *steps(held), *mismatch.unfollowed()]
    if not any(finding.severity == "fail" for finding in found):
        # In a failed fit, every misplaced edge would seem to come and go.
        found = [*mismatch.passing(), *found]
    found += [*wrong_depth(held), *folds(motion, held.grid, held.body), *ends(held)]
    if has_failed(motion, held.stack):
        found.append(_poor_fit(motion, "fail"))
    elif 0 < motion.explained < POOR_FIT:
        found.append(_poor_fit(motion, "review"))
    spread = spread_of(held, mismatch.misses)
    return Check(worst_first(found), (), fingerprint, held.accuracy, spread)


def worst_first(findings: list[Finding]) -> tuple[Finding, ...]:
    return tuple(sorted(findings, key=lambda finding: -SEVERITIES.index(finding.severity)))


def _from_the_fit(motion: Motion) -> list[Finding]:
    """What a motion tells without its scan."""
    grid = motion.image_grid.resized(spacing=(FOLDING_VOXEL_MM,) * 3)
    found = folds(motion, grid, np.ones(grid.shape, bool))
    if motion.explained < POOR_FIT:
        found.append(_poor_fit(motion, "review"))
    if parts := unexplained_parts(motion):
        message = f"the model does not explain {len(parts)} of the scan's parts, which info lists"
        found.append(Finding.in_box("not explained", "review", motion.known_box, message))
    return found


def _poor_fit(motion: Motion, severity: str) -> Finding:
    message = f"the motion explains only {motion.explained:.0%} of what changes"
    return Finding.in_box("poor fit", severity, motion.known_box, message)
