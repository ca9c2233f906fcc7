"""The options that name a breathing trace and say how to read it."""

import functools
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import click

from fourdct.cli.common import Command, Number, log_notes, options
from fourdct.errors import OptionError

if TYPE_CHECKING:
    from fourdct.data import Signal

READER_OPTIONS = (
    click.option(
        "--signal-column", metavar="NAME", help="The trace's column, by heading or number from 1."
    ),
    click.option(
        "--signal-rate", type=Number(), metavar="HZ", help="Samples a second; replaces any times."
    ),
    click.option("--signal-invert", is_flag=True, help="Turn the trace over, so inhale is upward."),
    click.option("--signal-invert-beam", is_flag=True, help="Swap the trace's beam on and off."),
)


@dataclass(frozen=True)
class TraceOptions:
    """How to read a trace. The fields are the keywords of `read_trace`."""

    column: str | None = None
    rate: float | None = None
    invert: bool = False
    invert_beam: bool = False

    def refuse(self, reason: str) -> None:
        """Raises if any option was given, where `reason` says why it would be ignored."""
        for field in fields(self):
            if getattr(self, field.name) is not field.default:
                raise OptionError(f"--signal-{field.name.replace('_', '-')} {reason}")


@dataclass(frozen=True)
class SignalOptions:
    path: str | None
    offset: float | None
    reader: TraceOptions

    def read(self) -> "Signal | None":
        """The trace on its own clock; `breathing.align.align` takes it and `offset` from there."""
        if self.path is None:
            return None
        from fourdct.data import Signal
        from fourdct.io import read_as

        signal = read_as(self.path, Signal, **vars(self.reader))
        log_notes(signal.source)
        return signal


def trace_options(command: Command) -> Command:
    """Adds the reader's overrides, and passes them on as one argument, `trace: TraceOptions`."""

    @options(*READER_OPTIONS)
    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        given = {f.name: arguments.pop(f"signal_{f.name}") for f in fields(TraceOptions)}
        command(trace=TraceOptions(**given), **arguments)

    return run


def signal_options(command: Command, main_may_be_trace: bool = False) -> Command:
    """Adds --signal and its options, and passes them on as `signal: SignalOptions`."""

    @click.option("--signal", metavar="TRACE", help="Breathing: .vxp, CSV/TXT, DICOM or NPZ.")
    @click.option(
        "--signal-offset", type=Number(), metavar="S", help="Seconds to add to the trace's times."
    )
    @trace_options
    @functools.wraps(command)
    def run(
        signal: str | None, signal_offset: float | None, trace: TraceOptions, **arguments: Any
    ) -> None:
        try:
            if signal is None and not main_may_be_trace:
                trace.refuse("needs --signal")
            if signal is None and signal_offset is not None:
                raise OptionError("--signal-offset needs --signal")
        except OptionError as error:  # This may run outside `standard`, which would translate it.
            raise click.UsageError(str(error)) from error
        command(signal=SignalOptions(signal, signal_offset, trace), **arguments)

    return run
