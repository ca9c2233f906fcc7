"""The states that an ITV must cover: a representative breath, and the scan's own breaths."""

import math
from itertools import pairwise

import numpy as np

from fourdct.breathing.cycles import end_inhales
from fourdct.data import Motion, Signal, SortedHelical
from fourdct.errors import OptionError
from fourdct.motion.amplitude import PrincipalMode
from fourdct.motion.gating import moment_phases, window_states
from fourdct.motion.outliers import unexplained_moments
from fourdct.motion.spline import displacement_at
from fourdct.motion.state_names import Window
from fourdct.motion.states import choose_states
from fourdct.progress import log

STEP_MM = 0.5
"""The ITV samples the structure's path at about this spacing."""
USUAL_FRAME_S = 0.4
"""The time between frames that is assumed for a scan with no clock."""
_MOST_STEPS = 250


class StructureMotion:
    """The motion at some places (xyz, place) of a structure, by which states are compared."""

    def __init__(self, motion: Motion, places: np.ndarray) -> None:
        self.motion, deformation = motion, motion.deformation
        self.fields = np.array(
            [
                displacement_at(field, deformation.control_grid, places.T)
                for field in deformation.fields
            ]
        )
        """(surrogate, place, xyz) in mm."""

    def distances(self, states: np.ndarray, other: np.ndarray) -> np.ndarray:
        """(state): the farthest that any of the places is from where `other` has it, in mm."""
        return np.linalg.norm(np.tensordot(states - other, self.fields, 1), axis=-1).max(axis=-1)

    def itv_states(self, percentile: float | None, window: Window | None) -> tuple[np.ndarray, str]:
        """The states (state, surrogate) that an ITV unites, and what they cover in words.

        Those of `mc_recon`'s volumes come first. A `window` keeps only its own phases.
        """
        motion, name = self.motion, self.motion.source.name
        if percentile is not None and not 0 < percentile <= 100:
            raise OptionError(f"--percentile must be above 0 and at most 100, not {percentile:g}")
        usual = (window_states(motion, window, 10) if window else choose_states(motion)).values
        if percentile is not None and motion.field_per_phase:
            raise OptionError(f"{name} is groupwise, so all its breaths are alike; fit it as free")
        if (breath := motion.representative_breath) is None:
            if percentile is not None:
                raise OptionError(f"{name} has too few frames to show a breath, or a percentile")
            log.warning("%s: has too few frames to show a breath; the ITV covers only those", name)
            paths = [self._path(frames) for frames in motion.timeline.moments_by_position]
            covered = "the frames"
        elif window and window.width < 100:
            paths = [window_states(motion, window, 1).values]
            covered = f"{window} of the representative breath"
        else:
            paths = [np.vstack([breath, breath[:1]])]
            covered = "the representative breath"
        if percentile is not None and breath is not None:
            breaths = self._breaths(breath)
            kept = self._nearest_breaths(breaths, breath, percentile)
            if window and window.width < 100:
                phases = moment_phases(motion)
                paths += [part for moments in kept for part in self._gated(moments, phases, window)]
            else:
                paths += [self._path(moments) for moments in kept]
            covered += f" and {len(kept)} of the scan's {len(breaths)} breaths"
        return self._thinned(usual, np.vstack([self._filled(path) for path in paths])), covered

    def _breaths(self, usual: np.ndarray) -> list[np.ndarray]:
        """The moments of each breath of the scan. A couch position of a sorted scan saw one."""
        motion, timeline = self.motion, self.motion.timeline
        if isinstance(motion.acquisition, SortedHelical):
            return motion.acquisition.moments_by_breath
        every = np.arange(timeline.count)
        if timeline.phases is not None:
            return [every[frames] for frames in timeline.moments_by_position]
        fields = self.fields.swapaxes(1, 2)
        inhale = np.tensordot(usual[0] - usual.mean(axis=0), fields, 1)
        amplitude = PrincipalMode.of(usual, fields, inhale).amplitude(motion.deformation.surrogates)
        times = timeline.times
        if times is None:
            times = USUAL_FRAME_S * np.arange(timeline.count)
        breaths = []
        for frames in timeline.moments_by_position:
            clock, own, exhales = times[frames], amplitude[frames], []
            if len(clock) > 2 and (np.diff(clock) > 0).all():
                peaks = np.searchsorted(clock, end_inhales(Signal(clock, own)))
                exhales = [a + own[a:b].argmin() for a, b in pairwise(np.unique(peaks))]
            # An exhale belongs to the breaths on both sides of it.
            ends = frames.start + np.array([0, *exhales, len(clock) - 1])
            breaths += [every[first : last + 1] for first, last in pairwise(ends)]
        return breaths

    def _nearest_breaths(
        self, breaths: list[np.ndarray], usual: np.ndarray, percentile: float
    ) -> list[np.ndarray]:
        """The breaths that take the structure least far from its representative path."""
        motion, name = self.motion, self.motion.source.name
        strays = np.array([self.distances(usual, s).min() for s in motion.deformation.surrogates])
        breaths = sorted(breaths, key=lambda breath: strays[breath].max())
        kept = breaths[: math.ceil(round(percentile / 100 * len(breaths), 9))]
        log.info(
            "%d of %d breaths stray up to %.1f mm from the representative one, and all %.1f mm",
            *(len(kept), len(breaths), strays[kept[-1]].max(), strays.max()),
        )
        unexplained = unexplained_moments(motion)
        if count := sum(unexplained[breath].any() for breath in kept):
            log.warning(
                "%s: does not explain some slices of %d of those breaths, whose amplitude "
                "may be wrong",
                *(name, count),
            )
        return kept

    def _path(self, moments: slice | np.ndarray) -> np.ndarray:
        states, phases = self.motion.deformation.surrogates[moments], self.motion.timeline.phases
        return states if phases is None else np.vstack([states, states[:1]])

    def _gated(self, moments: np.ndarray, phases: np.ndarray, window: Window) -> list[np.ndarray]:
        """The stretches of a breath's path during which the gate is open."""
        inside = window.holds(phases[moments])
        stretches = np.split(moments, 1 + np.flatnonzero(np.diff(inside)))
        return [self.motion.surrogates[own] for own in stretches[int(not inside[0]) :: 2]]

    def _filled(self, path: np.ndarray) -> np.ndarray:
        """Adds states between those of a path, wherever the structure would otherwise jump."""
        steps = [np.ceil(self.distances(a, b) / STEP_MM) for a, b in pairwise(path)]
        between = (
            np.linspace(a, b, int(min(count, _MOST_STEPS)), endpoint=False)[1:]
            for (a, b), count in zip(pairwise(path), steps, strict=True)
        )
        return np.vstack([path, *between])

    def _thinned(self, needed: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Adds `others` to `needed` by farthest-point sampling, which keeps the turning points."""
        kept = list(needed)
        nearest = np.min([self.distances(others, state) for state in kept], axis=0)
        while (far := nearest > STEP_MM).any():
            others, nearest = others[far], nearest[far]
            kept.append(others[nearest.argmax()])
            nearest = np.minimum(nearest, self.distances(others, kept[-1]))
        return np.array(kept)
