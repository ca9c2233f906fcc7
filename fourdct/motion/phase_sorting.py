"""The scan that a motion was fitted to, as phases to compare its result with."""

import numpy as np

from fourdct.data import Binning, Grid, Image, Motion, ProjectionScan, Scan
from fourdct.motion.amplitude import body_amplitude
from fourdct.motion.breath import STEPS, breath_at, phases_from_amplitude
from fourdct.motion.stack import any_stack
from fourdct.motion.states import PHASES, choose_states
from fourdct.progress import quietly
from fourdct.recon.cone_beam.fdk import recon_fdk

COARSE_MM = 20.0


def representative_phases(motion: Motion, amplitude: np.ndarray) -> np.ndarray:
    """(moment): its fraction of the representative breath, which must exist."""
    timeline, states = motion.timeline, motion.deformation.surrogates
    if timeline.phases is not None:
        return timeline.phases / 100
    breath, phases = motion.representative_breath, phases_from_amplitude(amplitude, timeline)
    assert breath is not None
    tried = (phases + start / STEPS for start in range(STEPS))
    return min(tried, key=lambda turned: np.abs(states - breath_at(breath, turned)).sum()) % 1


def gates_of(motion: Motion, count: int) -> np.ndarray:
    """(bin, view): a cone beam's views in equally full bins, the first about end-inhale."""
    grid = motion.grid.resized(spacing=(COARSE_MM,) * 3)
    amplitude = body_amplitude(motion.deformation, grid, np.ones(grid.shape, bool))
    order = np.argsort((representative_phases(motion, amplitude) + 0.5 / count) % 1, kind="stable")
    return np.argsort(order) * count // len(order) == np.arange(count)[:, None]


def as_phases(motion: Motion, scan: Scan, grid: Grid) -> tuple[Image, np.ndarray]:
    """The image, and the states (z, volume, surrogate) in which its slices were taken.

    Of unsorted slices, each gives the frame whose state is nearest each phase. A cone beam's views
    are gated, and reconstructed on `grid` without the motion.
    """
    timeline, deformation = motion.timeline, motion.deformation
    if isinstance(scan, ProjectionScan):
        return _gated(motion, scan, grid)
    stack = any_stack(scan)
    low, high, first, last = timeline.slabs.T
    firsts = first.repeat(high - low)[:, None]
    if timeline.phases is not None and isinstance(scan, Image):
        phases = tuple(timeline.phases[timeline.moments_by_position[0]].tolist())
        image = Image(scan.voxels, scan.grid, phases, source=scan.source)
        return image, deformation.surrogates[firsts + np.arange(len(phases))]
    states, fields = choose_states(motion), deformation.fields.reshape(len(deformation.fields), -1)
    apart = deformation.surrogates[:, None] - states.values
    distances = np.einsum("msk,kl,msl->ms", apart, fields @ fields.T, apart)
    frames = np.array([distances[a:b].argmin(axis=0) for a, b in zip(first, last, strict=True)])
    frames = frames.repeat(high - low, axis=0)
    voxels = stack.pixels[np.take_along_axis(stack.table, frames, axis=1).T]
    image = Image(voxels, scan.grid, states.phases, states.labels, source=scan.source)
    return image, deformation.surrogates[firsts + frames]


def _gated(motion: Motion, scan: ProjectionScan, grid: Grid) -> tuple[Image, np.ndarray]:
    gates, phases = gates_of(motion, len(PHASES)).astype(np.float32), tuple(map(float, PHASES))
    labels = tuple(f"{phase}%" for phase in PHASES)
    binning = Binning(gates, labels, phases, "by the fitted breathing", motion.scan, scan.source)
    with quietly():
        image = recon_fdk(scan, binning, grid=grid, method="mckinnon-bates")
    means = gates @ motion.deformation.surrogates / gates.sum(axis=1, keepdims=True)
    return image, np.tile(means, (grid.size[2], 1, 1))
