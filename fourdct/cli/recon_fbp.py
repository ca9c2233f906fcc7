"""fourdct recon-fbp"""

from typing import Any

import click

from fourdct.cli.common import (
    chosen_grid,
    grid_options,
    image_output_option,
    log_notes,
    save,
    standard,
)
from fourdct.cli.image_options import image_options
from fourdct.cli.recon_options import binning_options, fan_beam_filter_options, read_scan_or_binning
from fourdct.cli.scan_options import scan_options
from fourdct.scan_settings import ScanSettings


@click.command("recon-fbp")
@click.argument("source", metavar="SCAN|BINNING")
@image_output_option
@click.option(
    "--least-artifacts",
    is_flag=True,
    help="Of bin-reference's candidates, take those in which the breaths join best.",
)
@binning_options
@fan_beam_filter_options
@grid_options
@scan_options
@image_options("like")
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
    """Reconstruct an axial or helical CT scan, whole or bin by bin.

    SCAN is a DICOM-CT-PD folder; BINNING comes from sort-projections or bin-reference; - is
    standard input. The default grid is the field of view, over the z range that has enough
    data, and voxels outside that are set to air.

    \b
    Examples:
      fourdct recon-fbp raw/ --spacing 2 -o ct/
      fourdct sort-projections raw/ --signal rpm.vxp | fourdct recon-fbp - -o 4d.mha
    """
    from fourdct.recon.fan_beam.fbp import default_grid, recon_fbp
    from fourdct.recon.fan_beam.helix import classify_helix

    scan, binning = read_scan_or_binning(source, moved, [like], output, settings, choices)
    log_notes(scan.source)
    field = default_grid(classify_helix(scan.geometry, scan.source.name), binning is not None)
    grid = chosen_grid(field, like, size, spacing)
    save(recon_fbp(scan, binning, grid=grid, **choices), output)
