"""The options and the inputs that the commands which reconstruct from views share."""

from typing import TYPE_CHECKING, Any

import click

from fourdct.cli.common import Number, options
from fourdct.cli.scan_options import calibration_files
from fourdct.errors import OptionError
from fourdct.scan_settings import SCATTER_CHOICES, ScanSettings

if TYPE_CHECKING:
    from fourdct.data import Binning, ProjectionScan

binning_options = options(
    click.option(
        "--scan", "moved", metavar="SCAN", help="Where a binning's scan is, if it has moved."
    ),
    click.option(
        "--units",
        type=click.Choice(["HU", "mu"], case_sensitive=False),
        default="HU",
        show_default=True,
        help="mu is attenuation in 1/mm.",
    ),
)
scatter_option = click.option(
    "--scatter",
    type=click.Choice(SCATTER_CHOICES),
    help="Correct a cone beam by its folder's calibration, or estimate scatter and beam hardening "
    "[default: as a motion was fitted; else folder, if it has one].",
)
"""It reaches a command in the `settings` of `scan_options`."""
fan_beam_filter_options = options(
    click.option(
        "--filter",
        type=click.Choice(["ramp", "shepp-logan", "cosine", "hann"]),
        help="[default: hann for cone-beam, else shepp-logan, with a cut-off and a thickness that "
        "suit the voxels]",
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
filter_options = options(fan_beam_filter_options, scatter_option)


def read_scan_or_binning(
    source: str,
    moved: str | None,
    images: list[str | None],
    output: str | None,
    settings: ScanSettings,
    choices: dict[str, Any],
) -> tuple["ProjectionScan", "Binning | None"]:
    """Checks the options and the output, then reads a scan, or a binning with its scan."""
    from fourdct.data import Binning, Image, ProjectionScan
    from fourdct.io import check_target, read_as
    from fourdct.io.linked import read_linked_scan

    if choices["units"] == "mu" and (output or "").endswith("/"):
        raise OptionError("CT in DICOM is in HU; leave out --units mu, or write a file")
    if choices["units"] == "mu" and choices["water"] and not choices["truncation_correction"]:
        raise OptionError("--water has no use with --units mu and --no-truncation-correction")
    check_target(output, [source, moved, *images, *calibration_files(settings)], Image)
    given = read_as(source, ProjectionScan, Binning, settings=settings)
    if isinstance(given, Binning):
        check_target(output, [*given.scan.paths, *calibration_files(given.scan.settings)], Image)
        return read_linked_scan(given, moved, settings), given
    if moved:
        raise OptionError(f"{given.source.name} is a scan already; --scan is for a binning")
    return given, None
