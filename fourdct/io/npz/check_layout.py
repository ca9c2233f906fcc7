"""How a motion's NPZ stores its check. Older readers ignore these keys."""

from dataclasses import asdict

import numpy as np

from fourdct.data import Grid
from fourdct.data.check import Accuracy, Check, Finding, Spread
from fourdct.io.npz.stored_values import Fields, as_number, as_numbers, finite, optional

ARRAYS = ("unseen", "departures", "misses")


def encode_check(check: Check | None) -> Fields:
    if check is None:
        return {}
    spread = check.spread
    record = {
        "findings": [asdict(finding) for finding in check.findings],
        "not_checked": check.not_checked,
        "fingerprint": check.fingerprint,
        "accuracy": optional(_stored_accuracy, check.accuracy),
        "grid": spread and asdict(spread.grid),
    }
    arrays = {f"check_{name}": np.float32(getattr(spread, name)) for name in ARRAYS if spread}
    return {"check": record} | arrays


def decode_check(fields: Fields) -> Check | None:
    if (record := fields.get("check")) is None:
        return None
    spread = None
    if record["grid"] is not None:
        unseen, departures, misses = (finite(fields[f"check_{name}"]) for name in ARRAYS)
        spread = Spread(unseen, departures, misses, Grid(**record["grid"]))
    return Check(
        tuple(map(_finding, record["findings"])),
        tuple(map(str, record["not_checked"])),
        int(record["fingerprint"]),
        optional(lambda a: Accuracy(**{k: as_number(v) for k, v in a.items()}), record["accuracy"]),
        spread,
    )


def _finding(record: Fields) -> Finding:
    values: Fields = {key: str(record[key]) for key in ("kind", "severity", "message")}
    values |= {key: as_numbers(record[key]) for key in ("centre", "size", "phases", "times")}
    return Finding(**values)


def _stored_accuracy(accuracy: Accuracy) -> dict[str, float]:
    return {name: value for name, value in asdict(accuracy).items() if name != "refitted_hu"}
