"""Tells the user what a motion's check found, and passes the verdict on to results."""

import logging

import numpy as np

from fourdct.data import Motion
from fourdct.data.boxes import overlap
from fourdct.data.check import VERDICT_NOTE, Check, Finding
from fourdct.motion.diagnostics import listed
from fourdct.progress import log


def announce_check(check: Check, name: str) -> None:
    doubts = [finding for finding in check.findings if finding.severity != "note"]
    for finding in check.findings[len(doubts) :]:
        log.info("%s: %s", name, finding)
    if check.not_checked:
        log.info("%s: not checked: %s", name, "; ".join(check.not_checked))
    level = logging.WARNING if doubts else logging.INFO
    lines = listed([f"{name}: {VERDICT_NOTE}{check.verdict}. {check.advice}", *map(str, doubts)])
    log.log(level, "%s", lines)


def warn_if_failed(motion: Motion) -> None:
    if motion.check and motion.check.verdict == "fail":
        announce_check(motion.check, motion.source.name)


def history_of(motion: Motion) -> tuple[str, ...]:
    """For what is made from it. The verdict is a comment, which a command adds to its own entry."""
    check = motion.check
    return motion.source.history + ((f"# {VERDICT_NOTE}{check.verdict}",) if check else ())


def findings_in(check: Check | None, box: np.ndarray) -> list[Finding]:
    """Those that touch a box. A failure counts everywhere."""
    return [
        finding
        for finding in (check.findings if check else ())
        if finding.severity == "fail" or (np.diff(overlap(finding.box, box)) >= 0).all()
    ]


def warn_of_findings(motion: Motion, boxes: dict[str, np.ndarray], notes: bool = True) -> None:
    """`boxes` are where each target goes, by what messages call it."""
    held: dict[Finding, list[str]] = {}
    for target, box in boxes.items():
        for finding in findings_in(motion.check, box):
            if notes or finding.severity != "note":
                held.setdefault(finding, []).append(target)
    lines = [
        f"{first}{f' and {len(more)} more' * bool(more)}: {finding}"
        for finding, (first, *more) in held.items()
    ]
    if lines and motion.check:
        log.warning(
            "%s: its check (%s) has findings at the target:\n  %s",
            *(motion.source.name, motion.check.verdict, listed(lines)),
            # A report lists the findings themselves.
            extra={"brief": f"The target lies in {len(lines)} of the check's findings."},
        )
