"""What a user asks of a fit and of a reconstruction, in the one form that every kind takes."""

from dataclasses import dataclass
from typing import Any

from fourdct.data import Grid, Image, Moments, Signal, Source


@dataclass(frozen=True, eq=False)
class FitRequest:
    """The arguments of `fit_motion_model`."""

    signal: Signal | None
    signal_offset: float | None
    asked_method: str | None
    prior_image: Image | None
    """The planning CT that was given as `reference`."""

    @property
    def method(self) -> str:
        return self.asked_method or ("free" if self.signal is None else "optimised")


@dataclass(frozen=True, eq=False)
class ReconRequest:
    """The arguments of `mc_recon`."""

    at: Moments | None
    state: str | None
    grid: Grid
    reference: Image | None
    filtering: dict[str, Any]
    source: Source
    """For the image."""
