"""Every tuned value of the fit to an ungated scan. docs/methods.md has the symbols."""

from dataclasses import dataclass


@dataclass(frozen=True)
class UngatedSettings:
    pass
