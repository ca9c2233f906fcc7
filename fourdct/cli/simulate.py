"""fourdct simulate"""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from fourdct.cli.common import (
    Number,
    chosen_grid,
    grid_options,
    output_option,
    save,
    seed_option,
    standard,
)
from fourdct.cli.signal_options import SignalOptions, TraceOptions, trace_options
from fourdct.errors import OptionError
from fourdct.progress import log

if TYPE_CHECKING:
    from fourdct.simulate import Simulation

COUNT = click.IntRange(min=1)


@click.command("simulate", context_settings={"show_default": True})
@click.argument("kind", type=click.Choice(["cine", "helical-sorted"]), default="cine")
@output_option("a trailing / for the scan with its truth, .npz for the scan alone")
@click.option("--depth", type=Number(), default=1.0, help="Scales all motion: 0 (still) to 3.")
@click.option("--irregularity", type=Number(), default=1.0, help="0 (all breaths alike) to 2.")
@click.option("--signal", metavar="TRACE", help="Breathe as in this trace, from its start.")
@trace_options
@click.option("--frames", type=COUNT, default=14, help="Cine images at each couch position.")
@click.option("--slab", type=COUNT, default=8, help="Slices that the detector covers at once.")
@click.option("--noise", type=Number(), default=12.0, help="Standard deviation in HU.")
@click.option("--moments", type=COUNT, default=20, help="Volumes of truth.")
@grid_options
@seed_option
@standard
def command(
    kind: str,
    output: str | None,
    signal: str | None,
    trace: TraceOptions,
    like: str | None,
    size: tuple[int, int, int] | None,
    spacing: tuple[float, float, float] | None,
    **settings: Any,
) -> None:
    """Scan a breathing thorax whose motion is known.

    A folder gets the scan as DICOM (cine/ and its phase sorting, sorted/), trace.csv, and the
    truth: truth.mha and tumour.csv, at the moments of moments-time.csv and moments-slice.csv.

    \b
    Examples:
      fourdct simulate -o phantom/
      fourdct simulate --spacing 3 | fourdct fit-motion-model - -o motion.npz
    """
    with_truth = output is not None and output.endswith(os.sep)
    if kind != "cine":
        _refuse("frames", "is only for a cine scan")
    if not with_truth:
        _refuse("moments", "needs -o FOLDER/, where the truth goes")
    if signal is None:
        trace.refuse("needs --signal")
    else:
        _refuse("irregularity", "is for invented breathing; --signal has its own")
        _refuse("signal_invert_beam", "has no effect: the scan starts with the trace")

    from fourdct.data import Image, SliceScan
    from fourdct.io import check_target
    from fourdct.simulate import THORAX, simulate_scan

    scan_type = SliceScan if kind == "cine" else Image
    check_target(output, (signal, like), Path if with_truth else scan_type)
    grid = chosen_grid(THORAX, like, size, spacing) or THORAX
    breathing = SignalOptions(signal, None, trace).read()
    simulation = simulate_scan(kind, grid=grid, trace=breathing, **settings)
    log.info("a %s scan lasting %.0f s, on %s", kind, simulation.sorted_times.max(), grid)
    if output is not None and with_truth:
        _save_with_truth(simulation, output)
    else:
        save(simulation.cine or simulation.sorted, output)


def _refuse(name: str, reason: str) -> None:
    if click.get_current_context().get_parameter_source(name) != ParameterSource.DEFAULT:
        raise OptionError(f"--{name.replace('_', '-')} {reason}")


def _save_with_truth(simulation: "Simulation", output: str) -> None:
    from fourdct.io import atomic, write_text
    from fourdct.io.moments import write_moments
    from fourdct.io.table import format_csv

    with atomic.folder(output) as folder:
        if simulation.cine:
            save(simulation.cine, f"{folder}/cine/")
        save(simulation.sorted, f"{folder}/sorted/")
        save(simulation.trace, f"{folder}/trace.csv")
        save(simulation.truth, f"{folder}/truth.mha")
        write_moments(simulation.moments, folder / "moments-time.csv")
        write_moments(simulation.slice_moments, folder / "moments-slice.csv")
        times, centres = simulation.moment_times.round(6), simulation.tumour_centres.round(3)
        rows = zip(times.tolist(), *centres.T.tolist(), strict=True)
        write_text(format_csv(("time", "x", "y", "z"), rows), folder / "tumour.csv")
