"""Runs the checks that suit a kind of motion."""

from dataclasses import replace

import numpy as np

from fourdct.data import (
    Image,
    Motion,
    ProjectionScan,
    Scan,
    Ungated,
)
from fourdct.data.check import SEVERITIES, Check, Finding, Spread
from fourdct.motion.checks.anatomy import beyond_reference, ends, folds, steps
from fourdct.motion.checks.conjugates import Conjugates
from fourdct.motion.checks.depth import wrong_depth
from fourdct.motion.checks.frames import fitted_part
from fourdct.motion.checks.held_out import PIXEL_MM, HeldOut
from fourdct.motion.checks.mismatch import Mismatch, poor_fit
from fourdct.motion.checks.pauses import no_motion, pauses
from fourdct.motion.checks.phases import phase_findings
from fourdct.motion.checks.refit import refitted_error
from fourdct.motion.checks.registered import against_reference, failed_slices, slice_thickness
from fourdct.motion.checks.spread import smoothed, spread_of
from fourdct.motion.checks.views import GatedViews, gated_views, wrong_states
from fourdct.motion.diagnostics import POOR_FIT
from fourdct.motion.registration.reconstruct import checked_reference
from fourdct.motion.slices.reconstruct import has_failed
from fourdct.motion.stack import Stack, any_stack, stack_of
from fourdct.progress import quietly


def run_checks(
    motion: Motion, scan: Scan, reference: Image | None = None, refit: bool = False
) -> Check:
    """`reference` is a registration's. To `refit` takes about a third as long as the fit did."""
    scan = fitted_part(motion, scan, as_fitted=True)
    if isinstance(scan, ProjectionScan):
        with quietly():
            if isinstance(motion.acquisition, Ungated):
                return _of_ungated(Conjugates.of(motion, scan))
            if still := no_motion(motion):
                return Check(tuple(still), (), motion.deformation.fingerprint)
            return _of_cone_beam(gated_views(motion, scan))
    if motion.registration:
        volume = any_stack(checked_reference(motion, reference))
        return check_registration(motion, any_stack(scan), volume, slice_thickness(motion, scan))
    check = check_slices(motion, stack := stack_of(scan))
    if not refit or check.accuracy is None or check.verdict == "fail":
        return check
    accuracy = replace(check.accuracy, refitted_hu=refitted_error(motion, stack.near(PIXEL_MM)))
    return replace(check, accuracy=accuracy)


def worst_first(findings: list[Finding]) -> tuple[Finding, ...]:
    return tuple(sorted(findings, key=lambda finding: -SEVERITIES.index(finding.severity)))


def check_slices(motion: Motion, stack: Stack) -> Check:
    held = HeldOut.of(motion, stack.near(PIXEL_MM))
    mismatch = Mismatch(held)
    found = [*_in_frames(held, mismatch, steps(held)), *ends(held)]
    found += _explained(motion, has_failed(motion, held.stack))
    return _check(held, found, spread_of(held, mismatch.misses))


def check_registration(motion: Motion, slices: Stack, reference: Stack, thickness: float) -> Check:
    held = against_reference(motion, slices, reference, thickness)
    mismatch = Mismatch(held)
    found = [*_in_frames(held, mismatch, failed_slices(held)), *beyond_reference(held)]
    found += _explained(held.motion)
    return _check(held, found, spread_of(held, mismatch.misses))


def _in_frames(held: HeldOut, mismatch: Mismatch, own: list[Finding]) -> list[Finding]:
    """What any frames of slices can show, with the findings that are one kind's `own`."""
    still = no_motion(held.motion) or pauses(held)
    found = [*phase_findings(held), *still, *own, *mismatch.unfollowed()]
    if not any(finding.severity == "fail" for finding in found):
        # In a failed fit, every misplaced edge would seem to come and go.
        found = [*mismatch.passing(), *found]
    return [*found, *wrong_depth(held)]


def _of_cone_beam(gated: GatedViews) -> Check:
    motion, mismatch = gated.motion, Mismatch(gated)
    found = [*mismatch.unfollowed(), *wrong_states(gated), *ends(gated)]
    found += _explained(motion)
    return _check(gated, found, spread_of(gated, mismatch.misses, gated.unseen))


def _of_ungated(pairs: Conjugates) -> Check:
    spread = Spread(np.zeros(0), np.zeros((0, 2)), *smoothed(pairs.misses, pairs.grid))
    return _check(pairs, pairs.unfollowed(), spread)


def _explained(motion: Motion, failed: bool = False) -> list[Finding]:
    if failed or 0 < motion.explained < POOR_FIT:
        return [poor_fit(motion, motion.explained, "fail" if failed else "review")]
    return []


def _check(seen: HeldOut | Conjugates, found: list[Finding], spread: Spread | None) -> Check:
    found = [*found, *folds(seen.motion, seen.grid, seen.body)]
    return Check(worst_first(found), (), seen.motion.deformation.fingerprint, seen.accuracy, spread)
