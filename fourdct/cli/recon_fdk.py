"""fourdct recon-fdk"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from fourdct.cli.common import (
    chosen_grid,
    grid_options,
    image_output_option,
    log_notes,
    save,
    standard,
)
from fourdct.cli.image_options import image_options, read_image
from fourdct.cli.recon_options import binning_options, filter_options, read_scan_or_binning
from fourdct.cli.scan_options import scan_options
from fourdct.scan_settings import ScanSettings

if TYPE_CHECKING:
    from fourdct.data import Grid, ProjectionScan


def cone_beam_grid(
    scan: "ProjectionScan",
    like: str | None,
    size: tuple[int, int, int] | None,
    spacing: tuple[float, float, float] | None,
) -> "Grid | None":
    """Logs how the scan was read, and gives the grid that `grid_options` ask for."""
    from fourdct.recon.cone_beam.field_of_view import default_grid
    from fourdct.recon.cone_beam.orbit import classify_orbit

    log_notes(scan.source)
    field = default_grid(scan.geometry, classify_orbit(scan.geometry, scan.source.name))
    return chosen_grid(field, like, size, spacing)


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
@click.option(
    "--reference", metavar="IMAGE", help="A planning CT, to guide --scatter auto, which it implies."
)
@binning_options
@filter_options
@grid_options
@scan_options
@image_options("reference", "like")
@standard
def command(
    source: str,
    output: str | None,
    reference: str | None,
    moved: str | None,
    like: str | None,
    size: tuple[int, int, int] | None,
    spacing: tuple[float, float, float] | None,
    settings: ScanSettings,
    **choices: Any,
) -> None:
    """Reconstruct a cone-beam scan, whole or bin by bin.

    SCAN is an RTK, Elekta or Varian folder, or one of TIFF or PNG views; BINNING comes from
    sort-projections; - is standard input. Full, short and half-fan scans are told apart by their
    geometry. The default grid is the field of view, and voxels outside that are set to air.

    \b
    Examples:
      fourdct recon-fdk cbct/ --spacing 2 -o static.mha
      fourdct sort-projections cbct/ | fourdct recon-fdk - --method mckinnon-bates -o 4d.mha
    """
    from fourdct.recon.cone_beam.fdk import recon_fdk

    if reference is not None and settings.scatter is None:
        settings = replace(settings, scatter="auto")
    scan, binning = read_scan_or_binning(
        source, moved, [reference, like], output, settings, choices
    )
    plan = None if reference is None else read_image(reference, "reference")
    grid = cone_beam_grid(scan, like, size, spacing)
    save(recon_fdk(scan, binning, grid=grid, reference=plan, **choices), output)
