"""What the user says about a cone-beam scan that its files do not.

It stands apart from `data` so that options can be parsed before NumPy starts its threads.
"""

from dataclasses import dataclass, fields
from pathlib import Path


@dataclass(frozen=True)
class ScanSettings:
    """How to read a scan's pixels, and corrections to its geometry."""

    air: Path | float | None = None
    """The detector's reading with nothing in the beam: an image, or one value for all pixels."""
    dark: Path | float | None = None
    """Its reading with the beam off."""
    line_integrals: bool = False
    """The pixels are line integrals, however they look."""
    reverse_rotation: bool = False
    negate_u_offset: bool = False
    negate_v_offset: bool = False
    flip_columns: bool = False
    flip_rows: bool = False
    angle_offset: float = 0.0
    """Degrees added to every angle, after any reversal."""

    def given(self) -> dict[str, Path | float]:
        """The settings that are not at their defaults."""
        return {f.name: v for f in fields(self) if (v := getattr(self, f.name)) != f.default}

    def __str__(self) -> str:
        """As options of a command."""
        flags = {f"--{name.replace('_', '-')}": value for name, value in self.given().items()}
        return " ".join(flag if v is True else f"{flag} {v}" for flag, v in flags.items())
