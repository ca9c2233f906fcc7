"""RTK's phase files, and a binning's weights as a table."""

from pathlib import Path

import numpy as np

from fourdct.data import Binning
from fourdct.errors import DataError
from fourdct.io.tables.csv_output import format_csv
from fourdct.io.tables.parsing import read_table


def read_phases(path: Path, views: int) -> np.ndarray:
    """Reads each view's phase, as one fraction of the breath a line."""
    table = read_table(path, str(path))
    phases = table.series(("phase", "phases"), {"%": 0.01}, "")
    if (outside := np.flatnonzero((phases < 0) | (phases > 1))).size:
        raise table.error(outside[0], f"{phases[outside[0]]:g} is not a phase from 0 to 1")
    if len(phases) != views:
        raise DataError(f"{path}: has {len(phases)} phases, but the scan has {views} views")
    return phases


def format_phases(phases: np.ndarray) -> str:
    # RTK refuses a phase of 1, to which one could round.
    return "".join(f"{phase:.6f}\n" for phase in phases.round(6) % 1)


def format_weights(binning: Binning) -> str:
    """Gives CSV with a row for each view: what it was sorted by, then its weight in each bin."""
    known = {}
    if record := binning.record:
        known = {
            "angle (deg)": record.angles,
            "time (s)": record.times,
            "signal": record.signal,
            "phase": record.phases,
        }
    columns = [(name, values) for name, values in known.items() if values is not None]
    columns += zip((f"bin {label}" for label in binning.labels), binning.weights, strict=True)
    names, values = zip(*columns, strict=True)
    rows = (
        [view, *(float(f"{v:.7g}") for v in row)] for view, row in enumerate(np.transpose(values))
    )
    return format_csv(["view", *names], rows)
