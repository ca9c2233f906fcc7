"""fourdct sort-projections"""

from pathlib import Path
from typing import Any

import click

from fourdct.cli.common import Number, log_notes, output_option, save, standard
from fourdct.cli.scan_options import calibration_files, scan_options
from fourdct.cli.signal_options import SignalOptions, signal_options
from fourdct.errors import DataError, OptionError
from fourdct.scan_settings import ScanSettings


class Fraction(Number):
    """A number from 0 to 1, given as 0.2 or 20%."""

    name = "fraction"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        digits = value.removesuffix("%")
        fraction = super().convert(digits, param, ctx) / (1 if digits == value else 100)
        if not 0 <= fraction <= 1:
            self.fail(f"{value!r} is not from 0 to 1, or from 0% to 100% with its sign", param, ctx)
        return fraction


@click.command("sort-projections")
@click.argument("source", metavar="SCAN")
@output_option(".npz, or .csv for the weights alone")
@click.option(
    "--by",
    type=click.Choice(["phase", "amplitude", "local-amplitude"]),
    default="phase",
    show_default=True,
    help="Time within each breath, depth over the whole scan, or depth within each breath.",
)
@click.option("--bins", type=click.IntRange(min=1), metavar="N", help="How many [default: 10].")
@click.option("--equal-count", is_flag=True, help="Bins of as many views each, not of equal width.")
@click.option(
    "--split", is_flag=True, help="Keep inhale and exhale apart, with half the bins each."
)
@click.option("--centre", type=Fraction(), help="The middle of one window, as 0.5 or 50%.")
@click.option("--width", type=Fraction(), help="Its whole width.")
@click.option("--phases", metavar="FILE", help="Take each view's phase from RTK's phase file.")
@click.option("--save-phases", metavar="FILE", help="Write RTK's phase file.")
@click.option("--save-weights", metavar="CSV", help="Write each view's weight in each bin.")
@click.option(
    "--save-signal", metavar="TRACE", help="Write the breathing at each view (.csv, .npz)."
)
@signal_options
@scan_options
@standard
def command(
    source: str,
    output: str | None,
    phases: str | None,
    save_phases: str | None,
    save_weights: str | None,
    save_signal: str | None,
    signal: SignalOptions,
    settings: ScanSettings,
    **rule: Any,
) -> None:
    """Sort a cone-beam or spiral scan's views by breathing state.

    SCAN is an RTK, Elekta or Varian folder, or - for standard input. Without --signal or
    --phases, the breathing is taken from the views. Phase 0% is end-inhale; amplitude 0% is
    exhale. The result names the scan and how to read it, and is for recon-fdk.

    SCAN may also be low-pitch spiral views in DICOM-CT-PD. Each bin is then half a turn about
    every moment when the breathing passes its state, and the result is for recon-fbp.

    \b
    Examples:
      fourdct sort-projections cbct/ | fourdct recon-fdk - -o 4d.mha
      fourdct sort-projections cbct/ --signal rpm.vxp --by amplitude --equal-count -o bins.npz
      fourdct sort-projections cbct/ --centre 50% --width 20% -o exhale.npz
      fourdct sort-projections raw/ --signal rpm.vxp | fourdct recon-fbp - -o 4d/
    """
    from fourdct.binning.rule import Rule
    from fourdct.binning.sorting import sort_projections
    from fourdct.breathing.view_clock import view_times
    from fourdct.data import Binning, ProjectionScan, Signal
    from fourdct.io import read_as, write_text
    from fourdct.io.tables.gating import format_phases, format_weights, read_phases

    Rule(**rule)
    if phases and (signal.path or save_signal or rule["by"] != "phase"):
        raise OptionError("--phases has no amplitudes, for --by, --save-signal or beside --signal")
    extras = [(save_phases, str), (save_weights, str), (save_signal, Signal)]
    _check_outputs(
        [(output or "-", Binning), *((target, kind) for target, kind in extras if target)],
        [source, signal.path, phases, *calibration_files(settings)],
    )
    trace = signal.read()
    scan = read_as(source, ProjectionScan, settings=settings)
    log_notes(scan.source)
    given = read_phases(Path(phases), len(scan.geometry)) if phases else None
    binning = sort_projections(scan, trace, phases=given, signal_offset=signal.offset, **rule)
    record = binning.record
    assert record is not None
    if save_phases and record.phases is None:
        raise DataError(f"{scan.source.name}: has no whole breath, so no phases to save")
    save(binning, output)
    if save_phases and record.phases is not None:
        write_text(format_phases(record.phases), save_phases)
    if save_weights:
        write_text(format_weights(binning), save_weights)
    if save_signal and record.signal is not None:
        units = trace.units if trace else ""
        save(Signal(view_times(scan), record.signal, units, source=binning.source), save_signal)


def _check_outputs(outputs: list[tuple[str, type]], inputs: list[str | Path | None]) -> None:
    from fourdct.io import check_target

    if len({Path(target).resolve() for target, _ in outputs}) < len(outputs):
        raise OptionError("two of the results would go to the same place")
    for target, kind in outputs:
        check_target(target, inputs, kind)
