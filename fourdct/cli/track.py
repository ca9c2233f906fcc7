"""fourdct track"""

import click

from fourdct.cli.common import bytes_or_path, output_option, standard
from fourdct.cli.image_options import image_options, read_image
from fourdct.cli.places import Point
from fourdct.errors import OptionError
from fourdct.progress import log

MOST_LINES = 20


@click.command("track")
@click.argument("source", metavar="MOTION")
@click.option("--point", type=Point(), multiple=True, help="In mm. May be repeated.")
@click.option("--points", metavar="FILE", help="Or a table with columns x, y, z, and perhaps name.")
@click.option("--mask", metavar="IMAGE", help="Or the centre of wherever this image is positive.")
@click.option("--at", metavar="FILE", help="The moments, as rows of this CSV: time, or phase,z.")
@click.option("--breath", is_flag=True, help="Or ten phases of the representative breath.")
@output_option("CSV")
@image_options("mask")
@standard
def command(
    source: str,
    point: tuple[tuple[float, float, float], ...],
    points: str | None,
    mask: str | None,
    at: str | None,
    breath: bool,
    output: str | None,
) -> None:
    """Follow points through a motion, and say how far they travel.

    MOTION comes from fit-motion-model or register-2d3d; - is standard input. Give the points
    where they lie in its reference: the mid-position, or the volume that the slices were
    registered to. By default the paths run over every moment of the scan, or over ten phases if
    it is sorted or has no clock.

    \b
    Examples:
      fourdct track motion.npz --point=-85,10,-30 -o path.csv
      fourdct register-2d3d cine/ --reference hold.mha | fourdct track - --mask gtv.mha
    """
    from fourdct.data import Image, Motion, Points
    from fourdct.io import check_target, read_as, write_text
    from fourdct.io.linked import check_not_mirrored
    from fourdct.io.tables.moments import read_moments
    from fourdct.io.tables.paths import paths_csv, read_points
    from fourdct.motion.track import track

    inputs = [source, points, mask, at]
    if bool(point) + (points is not None) + (mask is not None) != 1:
        raise OptionError("give one of --point, --points and --mask")
    check_target(output, inputs, str)
    moments = None if at is None else read_moments(bytes_or_path(at))
    what: Points | Image
    if mask is not None:
        what = read_image(mask, "mask")
    else:
        what = (
            Points.numbered(point, "--point")
            if points is None
            else read_points(bytes_or_path(points))
        )
    motion = read_as(source, Motion)
    check_target(output, motion.linked_paths, str)
    check_not_mirrored(motion)
    paths = track(motion, what, at=moments, breath=breath)
    for label, peak_to_peak in zip(paths.points[:MOST_LINES], paths.travel, strict=False):
        log.info(
            "point %r travels %.1f mm along x, %.1f along y and %.1f along z", label, *peak_to_peak
        )
    write_text(paths_csv(paths), output)
