"""fourdct mc-recon"""

import sys
from pathlib import Path

import click

from fourdct.cli.common import chosen_grid, grid_options, image_output_option, save, standard
from fourdct.errors import OptionError
from fourdct.progress import log


@click.command("mc-recon")
@click.argument("source", metavar="MOTION")
@image_output_option
@click.option("--at", metavar="FILE", help="One volume a row of this CSV: time, or phase,z.")
@click.option(
    "--state",
    type=click.Choice(["mid-position", "deepest", "shallowest"]),
    help="One volume: the breath's mean, or the end of the deepest or shallowest inhalation.",
)
@click.option("--scan", metavar="SCAN", help="Where the scan is, if it has moved.")
@grid_options
@standard
def command(
    source: str,
    output: str | None,
    at: str | None,
    state: str | None,
    scan: str | None,
    like: str | None,
    size: tuple[int, int, int] | None,
    spacing: tuple[float, float, float] | None,
) -> None:
    """Rebuild a scan without its motion artifacts.

    MOTION comes from fit-motion-model; - is standard input. The result is ten phases of a
    representative breath, each made from all the slices, on the scan's grid.

    \b
    Examples:
      fourdct fit-motion-model 4dct/ | fourdct mc-recon - -o clean/
      fourdct mc-recon motion.npz --state mid-position --spacing 2 -o mid.mha
    """
    from fourdct.data import Image, Motion
    from fourdct.io import check_target, read_as
    from fourdct.io.linked import read_linked_scan
    from fourdct.io.moments import read_moments
    from fourdct.recon.compensated import mc_recon

    inputs = [source, at, scan, like]
    if inputs.count("-") > 1:
        raise OptionError("only one of the inputs can be standard input")
    if at and state:
        raise OptionError("give --at or --state, not both")
    check_target(output, inputs, Image)
    moments = (
        None if at is None else read_moments(sys.stdin.buffer.read() if at == "-" else Path(at))
    )
    motion = read_as(source, Motion)
    grid = chosen_grid(motion.grid, like, size, spacing)
    check_target(output, motion.scan.paths, Image)
    image = mc_recon(motion, read_linked_scan(motion, scan), at=moments, state=state, grid=grid)
    log.info("%d volumes on %s", len(image.voxels), image.grid)
    save(image, output)
