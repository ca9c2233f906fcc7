"""How an estimator's settings are recorded in its Motion, and read back to reconstruct."""

import json
import math
from dataclasses import asdict, fields, replace
from typing import Any, TypeVar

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


def recorded_settings(motion: Motion, part: str, default: T) -> T:
    """One group of the settings that `motion` was fitted with, whose values are all numbers.

    What the record lacks comes from `default`, and what `default` no longer has is ignored.
    """

    def like(usual: Any, value: Any) -> Any:
        if isinstance(usual, tuple):
            return tuple(like(*pair) for pair in zip(usual, value, strict=True))
        if not 0 <= value < math.inf:
            raise ValueError(value)
        return type(usual)(value)

    try:
        record = dict(motion.settings.get(part, {}))
        names = {each.name for each in fields(default)} & record.keys()
        return replace(default, **{n: like(getattr(default, n), record[n]) for n in names})
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(
            f"{motion.source.name}: is damaged: its {part} settings cannot be used; fit again"
        ) from error
