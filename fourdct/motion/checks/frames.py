"""The slices that a motion was fitted to, where those are not simply its scan."""

from fourdct.data import Image, Motion, ProjectionScan, Scan, SliceScan, SliceTags, SpiralFrames
from fourdct.data.boxes import overlap
from fourdct.motion.settings import recorded_settings
from fourdct.motion.spiral.frames import spiral_frames
from fourdct.motion.spiral.settings import FrameSettings
from fourdct.progress import quietly
from fourdct.recon.fan_beam.spiral import Spiral


def fitted_part(motion: Motion, scan: Scan, pixel_mm: float = 0.0) -> Scan:
    """A spiral scan's half turns, on pixels of at least `pixel_mm`; what was registered of slices;
    or else the scan itself."""
    if isinstance(scan, ProjectionScan):
        if not isinstance(motion.acquisition, SpiralFrames):
            return scan
        pixel, step = max(pixel_mm, motion.grid.spacing[0]), motion.grid.spacing[2]
        grid = motion.grid.resized(spacing=(pixel, pixel, step))
        settings = recorded_settings(motion, "frames", FrameSettings())
        with quietly():
            return spiral_frames(scan, Spiral.of(scan), grid, settings, motion.timeline.times)[0]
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
