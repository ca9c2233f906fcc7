"""A breathing trace in a text table: which column is time, and which one breathes."""

import numpy as np

from fourdct.data.signal import DAY_S
from fourdct.errors import DataError
from fourdct.io.tables.table import SECONDS_PER, Heading, Table
from fourdct.io.traces.likeness import breathing_band, likeliest
from fourdct.io.traces.samples import Samples

TIME_NAMES = ("time", "t", "times", "timestamp", "time stamp", "elapsed", "elapsed time")
VALUE_NAMES = ("amplitude", "amp", "signal", "breathing", "respiration", "resp", "value")
BEAM_NAMES = ("beam on", "beam", "xray on", "x ray on")
NOT_BREATHING = {
    *("frame", "index", "sample", "phase", "valid", "validflag", "flag", "mark", "trigger"),
    *("ttlin", "ttlout", *BEAM_NAMES),
}
FLAGS = {
    **dict.fromkeys(("1", "1.0", "1,0", "true", "on", "yes"), True),
    **dict.fromkeys(("0", "0.0", "0,0", "false", "off", "no", ""), False),
}
EARLIEST_UNIX_TIME = 1e8


def table_samples(table: Table, column: str | None, rate: float | None) -> Samples:
    notes = ["text table"]
    columns = table.value_columns()
    clocks = [index for index in columns if table.is_clock(index)]
    numeric = [index for index in columns if index not in clocks]
    time = _time_column(table, numeric, clocks)
    if rate:
        times = np.arange(len(table.rows)) / rate
        notes.append(f"rows taken to be {1 / rate:g} s apart")
    elif time is None:
        raise DataError(
            f"{table.name}: no column of times; call one 'time', "
            "or give the samples per second with --signal-rate"
        )
    else:
        times = _seconds(table, time, notes)
    candidates = [
        index
        for index in numeric
        if index != time and table.headings[index].name not in NOT_BREATHING
    ]
    values, units = _breathing(table, candidates, column, times, notes)
    started = _started(table, clocks[0], times) if clocks else None
    order = slice(None, None, -1 if _usual_step(times) < 0 else 1)
    beam = _beam(table)
    beam = None if beam is None else beam[order]
    return Samples(times[order], values[order], units, beam, started, notes)


def _usual_step(times: np.ndarray) -> float:
    steps = np.diff(times[np.isfinite(times)])
    return float(np.median(steps)) if len(steps) else 0.0


def _rises(values: np.ndarray) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return len(steps) > 0 and np.mean(steps >= 0) > 0.9 and np.mean(steps > 0) > 0.5


def _time_column(table: Table, numeric: list[int], clocks: list[int]) -> int | None:
    named = table.find(*TIME_NAMES, *SECONDS_PER)
    if named is not None:
        return named
    timed = [index for index in numeric if table.headings[index].unit.lower() in SECONDS_PER]
    if timed or clocks:
        return (timed or clocks)[0]
    for index in numeric[:-1]:
        values = table.numbers(index)
        counts_rows = _usual_step(values) == 1 or table.headings[index].name in NOT_BREATHING
        if _rises(values) and not counts_rows:
            return index
    return None


def _seconds(table: Table, column: int, notes: list[str]) -> np.ndarray:
    label = table.label(column)
    if table.is_clock(column):
        notes.append(f"time from the clock in {label}")
        times = table.clocks(column)
        return (times - times[np.isfinite(times)][0] + DAY_S / 2) % DAY_S - DAY_S / 2
    times = table.numbers(column, "s")
    scale = table.scale(column, SECONDS_PER) or SECONDS_PER.get(table.headings[column].name)
    if scale is None:
        # No device samples breathing less than once a second, so a longer step is in ms.
        step = abs(_usual_step(times))
        if step == 1:
            raise DataError(
                f"{table.name}: {label} steps by 1, which may be s, ms or a count; "
                "head it 'time (s)' or 'time (ms)', or give --signal-rate"
            )
        scale = 1e-3 if step > 1 else 1.0
        label += f", taken to be in {'ms' if step > 1 else 's'}"
    notes.append(f"time from {label}")
    times *= scale
    since_1970 = times[times > EARLIEST_UNIX_TIME]
    if len(since_1970) > len(times) / 2:
        notes.append("Unix times have no time zone, so time counts from the first sample")
        times -= since_1970.min()
    return times


def _started(table: Table, column: int, times: np.ndarray) -> float | None:
    """The time of day at time 0; None for a stopwatch, which has no hours or starts from zero."""
    clocks = table.clocks(column)
    known = np.flatnonzero(np.isfinite(clocks - times))
    if not len(known) or table.texts(column)[known[0]].count(":") < 2 or clocks[known[0]] < 1:
        return None
    return float(clocks[known[0]] - times[known[0]]) % DAY_S


def _beam(table: Table) -> np.ndarray | None:
    column = table.find(*BEAM_NAMES)
    if column is None:
        return None
    flags = [text.lower() for text in table.texts(column)]
    for row, flag in enumerate(flags):
        if flag not in FLAGS:
            raise table.error(row, f"{flag[:40]!r} in {table.label(column)} is not 0 or 1")
    return np.array([FLAGS[flag] for flag in flags])


def _breathing(
    table: Table, candidates: list[int], wanted: str | None, times: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, str]:
    chosen = table.find(*VALUE_NAMES) if wanted is None else _wanted_column(table, wanted)
    axes = [index for index in candidates if table.headings[index].name in ("x", "y", "z")]
    step, why = abs(_usual_step(times)) or 1.0, ""
    if len(axes) > 1 and (chosen is None or chosen in axes):
        position = np.column_stack([table.numbers(index) for index in axes])
        position[(position == 0).all(axis=1)] = np.nan  # How trackers write a hidden marker.
        if chosen is None:
            direction = _main_direction(position, step)
            names = [table.headings[index].name for index in axes]
            terms = " ".join(f"{w:+.2f} {name}" for w, name in zip(direction, names, strict=True))
            notes.append(f"breathing along the marker's main direction, {terms}")
            return position @ direction, table.headings[axes[0]].unit
        values = position[:, axes.index(chosen)]
    else:
        if chosen is None:
            if not candidates:
                raise DataError(f"{table.name}: no column of breathing values beside the times")
            units = [table.headings[index].unit for index in candidates]
            chosen = candidates[likeliest([*map(table.numbers, candidates)], units, step)]
            why = "; it looks most like breathing, and --signal-column picks another"
        values = table.numbers(chosen)
    among = f", of {len(candidates)} that hold values{why}" if len(candidates) > 1 else ""
    notes.append(f"breathing from {table.label(chosen)}{among}")
    return values, table.headings[chosen].unit


def _wanted_column(table: Table, wanted: str) -> int:
    count = len(table.headings)
    found = table.find(Heading.parse(wanted.strip()).name) if wanted.strip() else None
    if found is not None:
        return found
    if wanted.isdecimal() and 1 <= int(wanted) <= count:
        return int(wanted) - 1
    names = "".join(f"'{heading.name}', " for heading in table.headings if heading.name)
    raise DataError(f"{table.name}: no column '{wanted}'; choose from {names}1 to {count}")


def _main_direction(position: np.ndarray, step: float) -> np.ndarray:
    """The first principal axis of the breathing band, with its largest component positive."""
    seen = position[np.isfinite(position).all(axis=1)]
    if len(seen) < 2:
        return np.eye(position.shape[1])[-1]
    moving = breathing_band(seen, step)
    direction = np.linalg.eigh(moving.T @ moving).eigenvectors[:, -1]
    return direction * np.sign(direction[np.abs(direction).argmax()])
