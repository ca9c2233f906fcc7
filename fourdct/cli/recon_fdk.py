"""fourdct recon-fdk"""

from typing import TYPE_CHECKING, Any

import click

from fourdct.cli.common import (
    Number,
    chosen_grid,
    grid_options,
    image_output_option,
    options,
    save,
    standard,
)
from fourdct.cli.scan_options import calibration_files, scan_options
from fourdct.errors import OptionError
from fourdct.progress import log
from fourdct.scan_settings import ScanSettings

if TYPE_CHECKING:
    from fourdct.data import Grid, ProjectionScan

filter_options = options(
    click.option(
        "--filter",
        type=click.Choice(["ramp", "shepp-logan", "cosine", "hann"]),
        help="[default: hann, with a cut-off and a thickness that suit the voxels]",
    ),
    click.option(
        "--cutoff", type=Number(), help="As a fraction of the detector's Nyquist frequency."
    ),
    click.option(
        "--thickness", type=Number(), metavar="MM", help="Average rows into slices so thick."
    ),
    click.option(
        "--truncation-correction/--no-truncation-correction",
        default=True,
        show_default=True,
        help="Continue a patient who is wider than the detector.",
    ),
    click.option(
        "--water",
        type=Number(),
        metavar="MU",
        help="Water's attenuation in 1/mm [default: the scan's own, else 0.02].",
    ),
)


def checked_grid(
    scan: "ProjectionScan",
    like: str | None,
    size: tuple[int, int, int] | None,
    spacing: tuple[float, float, float] | None,
) -> "Grid | None":
    """The grid that `grid_options` ask for, once the scan has been described and checked."""
    from fourdct.recon.field import default_grid
    from fourdct.recon.opposed import check_opposed_rays
    from fourdct.recon.orbit import classify_orbit

    if scan.source.notes:
        log.info("%s: %s", scan.source.name, "; ".join(scan.source.notes))
    field = default_grid(scan.geometry, classify_orbit(scan.geometry, scan.source.name))
    grid = chosen_grid(field, like, size, spacing)
    check_opposed_rays(scan)
    return grid


@click.command("recon-fdk")
@click.argument("source", metavar="SCAN|BINNING")
@image_output_option
@click.option(
    "--method",
    type=click.Choice(["fdk", "mckinnon-bates"]),
    default="fdk",
    show_default=True,
    help="mckinnon-bates takes the streaks of still anatomy out of gated volumes.",
)
@click.option("--scan", "moved", metavar="SCAN", help="Where a binning's scan is, if it has moved.")
@click.option(
    "--units",
    type=click.Choice(["HU", "mu"], case_sensitive=False),
    default="HU",
    show_default=True,
    help="mu is attenuation in 1/mm.",
)
@filter_options
@grid_options
@scan_options
@standard
def command(
    source: str,
    output: str | None,
    moved: str | None,
    like: str | None,
    size: tuple[int, int, int] | None,
    spacing: tuple[float, float, float] | None,
    settings: ScanSettings,
    **choices: Any,
) -> None:
    """Reconstruct a cone-beam scan, whole or bin by bin.

    SCAN is an RTK, Elekta or Varian folder; BINNING comes from sort-projections; - is standard
    input. Full, short and half-fan scans are told apart by their geometry. The default grid is
    the field of view, and voxels outside that are set to air.

    \b
    Examples:
      fourdct recon-fdk cbct/ --spacing 1 -o static.mha
      fourdct sort-projections cbct/ | fourdct recon-fdk - --method mckinnon-bates -o 4d.mha
    """
    from fourdct.data import Binning, Image, ProjectionScan
    from fourdct.io import check_target, read_as
    from fourdct.io.linked import read_linked_scan
    from fourdct.recon.fdk import recon_fdk

    if [source, moved, like].count("-") > 1:
        raise OptionError("only one of the inputs can be standard input")
    if choices["units"] == "mu" and (output or "").endswith("/"):
        raise OptionError("CT in DICOM is in HU; leave out --units mu, or write a file")
    if choices["units"] == "mu" and choices["water"] and not choices["truncation_correction"]:
        raise OptionError("--water has no use with --units mu and --no-truncation-correction")
    check_target(output, [source, moved, like, *calibration_files(settings)], Image)
    given = read_as(source, ProjectionScan, Binning, settings=settings)
    if isinstance(given, Binning):
        check_target(output, [*given.scan.paths, *calibration_files(given.scan.settings)], Image)
        scan, binning = read_linked_scan(given, moved, settings), given
    elif moved:
        raise OptionError(f"{given.source.name} is a scan already; --scan is for a binning")
    else:
        scan, binning = given, None
    grid = checked_grid(scan, like, size, spacing)
    save(recon_fdk(scan, binning, grid=grid, **choices), output)
