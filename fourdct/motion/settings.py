"""How an estimator's settings are recorded in its Motion, and read back to reconstruct."""

import json
import math
from dataclasses import asdict, fields, replace
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from fourdct.data import Motion
from fourdct.errors import DataError

T = TypeVar("T", bound=Any)


def checked_settings(given: object, kind: type[T], name: str) -> T:
    """The defaults of `kind`, unless others of that very class are `given` for the scan `name`."""
    if given is not None and type(given) is not kind:
        raise TypeError(f"{name} needs {kind.__name__}, not {type(given).__name__}")
    return given or kind()


def as_recorded(settings: Any) -> dict[str, Any]:
    """A dataclass of settings, as the plain data that a file gives back."""
    return json.loads(json.dumps(asdict(settings), allow_nan=False, default=lambda v: v.tolist()))


def recorded_settings(motion: Motion, part: str, default: T, released: T | None = None) -> T:
    """One group of the settings that `motion` was fitted with, whose values are all numbers.

    What the record lacks comes from `default`, and what `default` no longer has is ignored. A
    motion from before version 4 has no record, and keeps its image with those `released` then.
    """
    if not motion.settings:
        return released or default
    try:
        record = dict(motion.settings.get(part, {}))
        names = {each.name for each in fields(default)} & record.keys()
        kinds = get_type_hints(type(default))
        return replace(default, **{name: _read_as(kinds[name], record[name]) for name in names})
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(
            f"{motion.source.name}: is damaged: its {part} settings cannot be used; fit again"
        ) from error


def _read_as(kind: Any, value: Any) -> Any:
    """A recorded value as its setting's declared type: a number, or a tuple of them."""
    if get_origin(kind) is tuple:
        parts = get_args(kind)
        if parts[-1] is ...:
            parts = parts[:1] * max(len(value), 1)
        return tuple(_read_as(*pair) for pair in zip(parts, value, strict=True))
    if not 0 <= value < math.inf or (kind is int and value != int(value)):
        raise ValueError(value)
    return kind(value)
