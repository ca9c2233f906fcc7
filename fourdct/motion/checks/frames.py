"""The slices that a motion was fitted to, where those are not simply its scan."""

from fourdct.data import Image, Motion, ProjectionScan, Scan, SliceScan, SliceTags, SpiralFrames
from fourdct.data.boxes import overlap
from fourdct.motion.settings import recorded_settings
from fourdct.motion.spiral.frames import fitted_frames, spiral_frames
from fourdct.motion.spiral.settings import FrameSettings
from fourdct.progress import quietly
from fourdct.recon.fan_beam.spiral import Spiral


def fitted_part(motion: Motion, scan: Scan, as_fitted: bool = False) -> Scan:
    """A spiral scan's half turns, on the motion's pixels or `as_fitted`; what was registered of
    slices; or else the scan itself."""
    if isinstance(scan, ProjectionScan):
        if not isinstance(motion.acquisition, SpiralFrames):
            return scan
        make, times = fitted_frames if as_fitted else spiral_frames, motion.timeline.times
        settings = recorded_settings(motion, "frames", FrameSettings())
        with quietly():
            return make(scan, Spiral.of(scan), motion.grid, settings, times)[0]
    if motion.registration is None:
        return scan
    z, y, x = where = scan.grid.within(overlap(motion.known_box, motion.grid.box))
    grid, source = scan.grid.part(where), scan.source
    if isinstance(scan, Image):
        voxels, tags = scan.voxels[:, z, y, x], SliceTags(scan.thickness)
        return Image(voxels, grid, scan.phases, scan.labels, tags=tags, source=source)
    kept = (scan.levels >= z.start) & (scan.levels < z.stop)
    levels = scan.levels[kept] - z.start
    return SliceScan(scan.pixels[kept, y, x], grid, levels, None, scan.thickness, source=source)
