"""fourdct info"""

import json
from pathlib import Path
from typing import Any

import click

from fourdct.cli.common import options_for, output_option, standard
from fourdct.cli.image_options import MAIN, image_options
from fourdct.cli.scan_options import calibration_files, scan_options
from fourdct.cli.signal_options import TraceOptions, trace_options
from fourdct.errors import DataError
from fourdct.scan_settings import ImageOptions, ScanSettings


@click.command("info")
@click.argument("source", metavar="INPUT")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@output_option("text")
@trace_options
@scan_options
@image_options(MAIN)
@standard
def command(
    source: str, as_json: bool, output: str | None, trace: TraceOptions, settings: ScanSettings
) -> None:
    """Say what a file or folder holds.

    Prints its kind, grid or orbit, and history, how its files were read, and what was left out.
    All of it is read, so this also checks it. It also describes an RTSTRUCT, a REG, an RTDOSE,
    and fourdct's tables and reports. INPUT may be a ZIP archive, or - for standard input.

    \b
    Example:
      fourdct info 4dct/
    """
    from fourdct.io import check_target, write_text
    from fourdct.summary import format_summary

    check_target(output, [source, *calibration_files(settings)], str)
    facts = facts_of(source, options_for(MAIN), trace, settings)
    write_text(json.dumps(facts, indent=2) + "\n" if as_json else format_summary(facts), output)


def facts_of(
    given: str | Path, options: ImageOptions, trace: TraceOptions, settings: ScanSettings
) -> dict[str, Any]:
    from fourdct.data import ProjectionScan
    from fourdct.io.describing import describe, describe_simulation
    from fourdct.io.inputs import opened
    from fourdct.io.reading import read_opened
    from fourdct.recon.cone_beam.opposed import check_opposed_rays
    from fourdct.summary import summarise

    has_options = options.given() or settings.given() or trace != TraceOptions()
    with opened(given) as (content, source):
        if not has_options and (facts := describe(content, source.name)):
            return facts
        try:
            thing = read_opened(content, source, options, settings=settings, **vars(trace))
        except DataError:
            if has_options or not (facts := describe_simulation(content)):
                raise
            return facts
    facts = summarise(thing)
    if isinstance(thing, ProjectionScan):
        check_opposed_rays(thing)
    return facts
