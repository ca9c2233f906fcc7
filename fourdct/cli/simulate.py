"""fourdct simulate"""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fourdct.cli.common import (
    Number,
    chosen_grid,
    grid_options,
    options_for,
    output_option,
    refuse_given,
    save,
    seed_option,
    standard,
)
from fourdct.cli.image_options import image_options, read_image
from fourdct.cli.places import Point
from fourdct.cli.signal_options import SignalOptions, TraceOptions, trace_options
from fourdct.errors import OptionError
from fourdct.progress import log

if TYPE_CHECKING:
    from fourdct.simulate.simulation import AnySimulation

KINDS = ("cine", "helical-sorted", "cbct", "cbct-analytic", "spiral", "ungated")
COUNT = click.IntRange(min=1)


def _detector(ctx: click.Context, param: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    if text.count(",") != 1:
        raise click.BadParameter(f"give it as {param.metavar}")
    return tuple(click.INT(part, param, ctx) for part in text.split(","))


@click.command("simulate")
@click.argument("kind", type=click.Choice(KINDS), default="cine")
@output_option("a trailing / for the scan with its truth, .npz for the scan alone")
@click.option(
    "--anatomy",
    metavar="thorax|abdomen|phantom|CT",
    help="A drawn patient, a rigid phantom whose rod holds a ball, or any CT of a thorax. "
    "[default: thorax]",
)
@click.option(
    "--tumour", type=Point(), help="Where that CT gets a ball. [default: right lower lobe]"
)
@click.option("--travel", type=Number(), help="Of that rod, peak to peak in mm. [default: 20]")
@click.option("--ball", type=Number(), help="The ball's diameter in mm. [default: 20; CT: 14]")
@click.option(
    "--waveform",
    type=click.Choice(["irregular", "sine", "cos4"]),
    help="Of the invented breaths; the last two are exact. [default: irregular]",
)
@click.option("--period", type=Number(), help="Of an exact waveform, in s. [default: 4]")
@click.option("--depth", type=Number(), help="Scales all motion: 0 (still) to 3. [default: 1]")
@click.option("--irregularity", type=Number(), help="0 (all breaths alike) to 2. [default: 1]")
@click.option("--signal", metavar="TRACE", help="Breathe as in this trace, from its start.")
@trace_options
@click.option("--frames", type=COUNT, help="Cine images at each couch position. [default: 14]")
@click.option("--slab", type=COUNT, help="Slices that the detector covers at once. [default: 8]")
@click.option("--noise", type=Number(), help="A slice's standard deviation in HU. [default: 12]")
@click.option(
    "--dwell", type=Number(), help="Seconds that a slice is in the beam. [default: a breath + 1.5]"
)
@click.option(
    "--join",
    type=click.Choice(["handover", "nearest", "taper"]),
    help="How helical-sorted joins breaths: by a short blend, a hard seam, or a blend over the "
    "beam's width. The last two interpolate across gaps. [default: handover]",
)
@click.option(
    "--orbit",
    type=click.Choice(["full", "short", "half-fan"]),
    help="Of a cone beam. [default: half-fan; analytic: full]",
)
@click.option("--views", type=COUNT, help="Cone-beam views. [default: 660; analytic: 640]")
@click.option("--duration", type=Number(), help="Of the orbit in s. [default: 60; analytic: 115.2]")
@click.option(
    "--detector",
    metavar="COLUMNS,ROWS",
    callback=_detector,
    help="Pixels of a view. [default: 256,192; analytic: 512,512; spiral: 288,16; ungated: 384,64]",
)
@click.option("--pixel", type=Number(), help="Their size in mm. [default: 409.6 / COLUMNS]")
@click.option(
    "--photons",
    type=Number(),
    help="That reach a pixel through air; 0 for no noise. "
    "[default: 1e5; analytic: 0; spiral and ungated: 2e5]",
)
@click.option(
    "--scatter",
    type=Number(),
    help="Scattered over primary photons behind 200 mm of water, in a cone beam. [default: 0]",
)
@click.option("--pitch", type=Number(), help="Of a helix. [default: 0.09; ungated: 0.984]")
@click.option(
    "--collimation", type=Number(), help="All its rows at the axis, mm. [default: 24; ungated: 40]"
)
@click.option(
    "--turn-time",
    type=Number(),
    help="Of the gantry, in s. A cine or sorted slice is blurred over half of it. "
    "[default: 0.5; those slices: instantaneous]",
)
@click.option(
    "--turn-views", type=COUNT, help="A helix's views a turn. [default: 360; ungated: 720]"
)
@click.option("--moments", type=COUNT, help="Volumes of truth. [default: 20]")
@grid_options
@seed_option
@image_options("like", "anatomy")
@standard
def command(
    kind: str,
    output: str | None,
    signal: str | None,
    trace: TraceOptions,
    like: str | None,
    size: tuple[int, int, int] | None,
    spacing: tuple[float, float, float] | None,
    **options: Any,
) -> None:
    """Scan a thorax, an abdomen, a rigid phantom or your own CT, in a motion that is known.

    A folder gets the scan (cine/ and its phase sorting, sorted/, as DICOM; or a cone beam's scan/,
    in RTK's form), trace.csv, and the truth: truth.mha and tumour.csv, at the moments of
    moments-time.csv. cbct-analytic is the phantom of Rit et al. 2007, with exact line integrals.

    spiral (low pitch) and ungated (fast) give helical raw data: scan/, as DICOM-CT-PD. The truth of
    ungated is each slice as the source passed it, and still/ is a scan of that truth held still.

    \b
    Examples:
      fourdct simulate --spacing 8 --slab 4 -o phantom/
      fourdct simulate cbct --spacing 8 --detector 48,32 --views 100 -o linac/
      fourdct simulate spiral --spacing 8 --detector 64,8 --turn-views 64 -o spiral/
    """
    with_truth = output is not None and output.endswith(os.sep)
    if kind != "cine":
        refuse_given(("frames",), "is only for a cine scan")
    if not with_truth and kind != "ungated":
        unused = ("moments", "like", "size", "spacing") if kind == "cbct-analytic" else ("moments",)
        refuse_given(unused, "needs -o FOLDER/, where the truth goes")
    if signal is None:
        trace.refuse("needs --signal")
    else:
        refuse_given(("irregularity",), "is for invented breathing; --signal has its own")
        refuse_given(("signal_invert_beam",), "has no effect: the scan starts with the trace")
    invented = signal is None and options["irregularity"] != 0
    if kind == "cbct-analytic" and not invented and not options["photons"]:
        refuse_given(("seed",), "has no effect without irregular breaths or --photons")

    from fourdct.data import Image, ProjectionScan, SliceScan
    from fourdct.io import check_target
    from fourdct.simulate import simulate_scan
    from fourdct.simulate.from_ct import Anatomy
    from fourdct.simulate.settings import CHOICES, complete

    settings: Any = {name: value for name, value in options.items() if value is not None}
    ct = None if settings.get("anatomy") in (None, *CHOICES["anatomy"]) else settings["anatomy"]
    scan_type = {"cine": SliceScan, "helical-sorted": Image}.get(kind, ProjectionScan)
    check_target(output, (signal, like, ct), Path if with_truth else scan_type)
    if ct is not None:
        if ct != "-" and not Path(ct).exists():
            raise OptionError(
                f"--anatomy {ct}: give {', '.join(CHOICES['anatomy'])}, or a CT's path"
            )
        settings["anatomy"] = Anatomy(read_image(ct, "anatomy"))
        shift = settings["anatomy"].shift + 0
        log.info("%s: is moved by (%g, %g, %g) mm, to lie at the isocentre", ct, *shift)
    elif "anatomy" in settings and options_for("anatomy").given() and not like:
        raise OptionError("--series, --hu-offset and --resample are for a CT as --anatomy")
    grid = complete(kind, settings)["grid"]
    grid = chosen_grid(grid, like, size, spacing) or grid
    breathing = SignalOptions(signal, None, trace).read()
    simulation = simulate_scan(kind, grid=grid, trace=breathing, **settings)
    log.info("%s: a scan lasting %.0f s, on %s", kind, simulation.duration, grid)
    if output is not None and with_truth:
        _save_with_truth(simulation, output)
    else:
        save(simulation.scan, output)


def _save_with_truth(simulation: "AnySimulation", output: str) -> None:
    from fourdct.io import atomic, write_text
    from fourdct.io.tables.csv_output import format_csv
    from fourdct.io.tables.moments import write_moments
    from fourdct.simulate.helical import UngatedSimulation
    from fourdct.simulate.slices import SliceSimulation

    with atomic.folder(output) as folder:
        if isinstance(simulation, SliceSimulation):
            if simulation.cine:
                save(simulation.cine, f"{folder}/cine/")
            save(simulation.sorted, f"{folder}/sorted/")
            write_moments(simulation.slice_moments, folder / "moments-slice.csv")
            header = ("phase", "z", "time", "share")
            write_text(format_csv(header, simulation.exposure_rows()), folder / "slice-times.csv")
        else:
            save(simulation.scan, f"{folder}/scan/")
        save(simulation.trace, f"{folder}/trace.csv")
        save(simulation.truth, f"{folder}/truth.mha")
        if isinstance(simulation, UngatedSimulation):
            save(simulation.still, f"{folder}/still/")
        else:
            write_moments(simulation.moments, folder / "moments-time.csv")
        times, centres = simulation.moment_times.round(6), simulation.tumour_centres.round(3)
        rows = zip(times.tolist(), *centres.T.tolist(), strict=True)
        write_text(format_csv(("time", "x", "y", "z"), rows), folder / "tumour.csv")
