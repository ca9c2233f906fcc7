"""fourdct info"""

import json

import click

from fourdct.cli.common import output_option, standard
from fourdct.cli.scan_options import calibration_files, scan_options
from fourdct.cli.signal_options import TraceOptions, trace_options
from fourdct.scan_settings import ScanSettings


@click.command("info")
@click.argument("source", metavar="INPUT")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@output_option("text")
@trace_options
@scan_options
@standard
def command(
    source: str, as_json: bool, output: str | None, trace: TraceOptions, settings: ScanSettings
) -> None:
    """Say what a file or folder holds.

    Prints its kind, grid or orbit, and history, how its files were read, and what was left out.
    All of it is read, so this also checks it. INPUT may be - for standard input.

    \b
    Example:
      fourdct info 4dct/
    """
    from fourdct.data import ProjectionScan
    from fourdct.io import check_target, read, write_text
    from fourdct.recon.cone_beam.opposed import check_opposed_rays
    from fourdct.summary import format_summary, summarise

    check_target(output, [source, *calibration_files(settings)], str)
    thing = read(source, settings=settings, **vars(trace))
    facts = summarise(thing)
    if isinstance(thing, ProjectionScan):
        check_opposed_rays(thing)
    write_text(json.dumps(facts, indent=2) + "\n" if as_json else format_summary(facts), output)
