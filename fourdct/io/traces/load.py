"""Breathing traces in any supported format, recognised by content."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fourdct.data import Signal, Source
from fourdct.data.signal import DAY_S
from fourdct.errors import OptionError
from fourdct.io.dicom import looks_like_dicom
from fourdct.io.tables.csv_output import format_csv
from fourdct.io.tables.parsing import parse_table
from fourdct.io.tables.text import read_bytes, read_lines
from fourdct.io.traces.rpm import is_rpm, read_rpm
from fourdct.io.traces.samples import Samples, to_signal
from fourdct.io.traces.table import table_samples
from fourdct.io.traces.waveform import read_waveform


def read_trace(
    path: Path | bytes,
    name: str,
    *,
    column: str | None = None,
    rate: float | None = None,
    invert: bool = False,
    invert_beam: bool = False,
) -> Signal:
    """An RPM file, a DICOM Respiratory Waveform or a text table. `name` is for messages.

    `column` is a table's heading or a column number from 1. `rate`, in samples per second,
    replaces the file's times. `invert` turns the values over, and `invert_beam` the beam flags.
    """
    _check_rate(rate)
    content = read_bytes(path, name)
    source = Source(name, None if isinstance(path, bytes) else path)
    lines = None if looks_like_dicom(content) else read_lines(content, name)
    if lines is not None and not is_rpm(lines):
        samples = table_samples(parse_table(lines, name), column, rate)
        return as_asked(samples, source, invert=invert, invert_beam=invert_beam)
    samples = read_waveform(content, name) if lines is None else read_rpm(lines, name)
    return as_asked(samples, source, column, rate, invert, invert_beam)


def as_asked(
    samples: Samples,
    source: Source,
    column: str | None = None,
    rate: float | None = None,
    invert: bool = False,
    invert_beam: bool = False,
) -> Signal:
    """Applies the options of `read_trace` to a device's one channel."""
    _check_rate(rate)
    if column is not None:
        raise OptionError(f"--signal-column is for text tables, and {source.name} is not one")
    if rate:
        samples = replace(samples, times=np.arange(len(samples.times)) / rate)
        samples.notes.append(f"samples taken to be {1 / rate:g} s apart")
    if invert:
        samples = replace(samples, values=-samples.values)
        samples.notes.append("values inverted on request")
    if invert_beam:
        if samples.beam is None:
            raise OptionError(f"--signal-invert-beam needs beam flags, and {source.name} has none")
        samples = replace(samples, beam=~samples.beam)
        samples.notes.append("beam flags inverted on request")
    return to_signal(samples, source)


def _check_rate(rate: float | None) -> None:
    if rate is not None and not 0 < rate < np.inf:
        raise OptionError(f"--signal-rate must be positive, not {rate:g}")


def format_trace(signal: Signal) -> str:
    """CSV that `read_trace` reads back, with any beam flags and time of day."""
    columns = {
        "time (s)": signal.times.round(6).tolist(),
        f"amplitude ({signal.units})" if signal.units else "amplitude": [
            float(f"{value:.9g}") for value in signal.values
        ],
    }
    if signal.beam_on is not None:
        on = np.searchsorted(signal.beam_on.ravel(), signal.times, side="right") % 2
        on[-1] |= signal.beam_on[-1, 1] == signal.times[-1] and on[-2]
        columns["beam_on"] = on.tolist()
    if signal.started is not None:
        seconds = (signal.started + signal.times).round(4) % DAY_S
        columns["time_of_day"] = [
            f"{s // 3600:02.0f}:{s // 60 % 60:02.0f}:{s % 60:07.4f}" for s in seconds
        ]
    return format_csv([*columns], zip(*columns.values(), strict=True))
