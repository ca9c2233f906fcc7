"""The options that say how to read a scan of views."""

import functools
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from fourdct.cli.common import Command, Number, options
from fourdct.scan_settings import POSITIONS, ScanSettings


class ImageOrNumber(Number):
    name = "image|value"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            float(value)
        except ValueError:
            return Path(value)
        return super().convert(value, param, ctx)


OPTIONS = (
    click.option("--air", type=ImageOrNumber(), help="The detector's reading without a patient."),
    click.option("--dark", type=ImageOrNumber(), help="Its reading with the beam off."),
    click.option(
        "--line-integrals", is_flag=True, help="Pixels that look like intensities are not."
    ),
    click.option("--reverse-rotation", is_flag=True, help="Negate the gantry angles."),
    click.option(
        "--angle-offset",
        type=Number(),
        default=0.0,
        metavar="DEG",
        help="Add to the gantry angles.",
    ),
    click.option("--negate-u-offset", is_flag=True, help="Negate the detector's sideways offset."),
    click.option("--negate-v-offset", is_flag=True, help="Negate its offset along the couch."),
    click.option("--flip-columns", is_flag=True, help="Mirror each view sideways."),
    click.option("--flip-rows", is_flag=True, help="Mirror each view along the couch."),
    click.option(
        "--position",
        type=click.Choice(POSITIONS, case_sensitive=False),
        metavar="HFS|FFS|...",
        help="How the patient lay: HF or FF, then S, P, DL or DR [default: the scan's, else HFS].",
    ),
    click.option("--source-to-axis", type=Number(), metavar="MM", help="For TIFF or PNG views."),
    click.option("--source-to-detector", type=Number(), metavar="MM", help="For those too."),
    click.option("--pixel-size", type=Number(), metavar="MM", help="Theirs, on the detector."),
    click.option(
        "--angle-step",
        type=Number(),
        metavar="DEG",
        help="Between them [default: one turn in all].",
    ),
    click.option("--horizontal-axis", is_flag=True, help="The axis of rotation lies across them."),
    click.option(
        "--detector-offset",
        type=Number(),
        default=0.0,
        metavar="MM",
        help="Move the panel sideways.",
    ),
    click.option(
        "--detector-turn", type=Number(), default=0.0, metavar="DEG", help="Turn it in its plane."
    ),
    click.option("--refine-geometry", is_flag=True, help="Find those two from opposed rays."),
)


def scan_options(command: Command) -> Command:
    """Adds the options, and passes them on as `settings`, for `read` or `read_linked_scan`."""

    @options(*OPTIONS)
    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        # Only the commands that reconstruct a cone beam have --scatter.
        given = {f.name: arguments.pop(f.name) for f in fields(ScanSettings) if f.name in arguments}
        command(settings=ScanSettings(**given), **arguments)

    return run


def calibration_files(settings: ScanSettings | None) -> list[Path]:
    """The air and dark images, which `check_target` must know as inputs."""
    values = settings.given().values() if settings else ()
    return [value for value in values if isinstance(value, Path)]
