"""A fitted motion model, whichever kind of scan it came from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fourdct.data.acquisition import Acquisition, Direction, Registered, Ungated
from fourdct.data.check import Check
from fourdct.data.deformation import Breaths, Deformation
from fourdct.data.flat_motion import FlatAttributes, accepting_flat_arguments
from fourdct.data.grid import Grid
from fourdct.data.scan_link import ScanLink
from fourdct.data.source import Source
from fourdct.data.timeline import Timeline


@accepting_flat_arguments
@dataclass(frozen=True, eq=False, repr=False)
class Motion(FlatAttributes):
    """How a patient moved during a scan.

    The reference is the mid-position, unless the type of `acquisition` says otherwise.
    """

    deformation: Deformation
    acquisition: Acquisition
    breaths: Breaths | None
    """None for an ungated scan, which shows no state of the whole patient."""
    residuals: np.ndarray
    """(moment): how far its slices or its view are from the model's, in HU. It is a robust RMS,
    but for a registration the mean absolute difference. An ungated scan has one value for all its
    data."""
    explained: float
    """The share of the data's variation over time that the motion accounts for. For a registration
    it is 1 - (after / before)², of the slices' mean absolute differences from the reference."""
    method: str
    """As given to `--method`."""
    grid: Grid
    """The scan's."""
    scan: ScanLink
    source: Source = field(default_factory=Source)
    settings: Mapping[str, Any] = field(default_factory=dict)
    """The estimator's tuned values, as plain data. Files before version 4 have none."""
    check: Check | None = None
    """What its scan said of it when it was fitted. It is dropped if the deformation changes."""

    def __post_init__(self) -> None:
        moments, count = self.deformation.surrogates.shape
        if isinstance(self.acquisition, Ungated):
            if count != 2 or self.breaths is not None:
                raise ValueError("an ungated scan's motion is a velocity and an acceleration")
        elif self.breaths is None or not self.breaths.suit(count):
            raise ValueError("its surrogates and its breaths do not belong together")
        shapes = self.timeline.count, self.timeline.slice_count, self.residuals.shape
        if shapes != (moments, self.grid.size[2], (max(moments, 1),)):
            raise ValueError("its surrogates, moments and slices do not belong together")
        if (check := self.check) and check.fingerprint != self.deformation.fingerprint:
            object.__setattr__(self, "check", None)
        elif check and check.spread and check.spread.departures.shape != (moments, count):
            raise ValueError("its uncertainty does not suit its surrogates")

    def __repr__(self) -> str:
        moments, count = self.surrogates.shape
        verdict = self.check.verdict if self.check else "none"
        return (
            f"<Motion of {self.acquisition.kind}, method {self.method}: {count} surrogates at "
            f"{moments} moments, on {self.grid}; explains {self.explained:.0%}; check: {verdict}>"
        )

    @property
    def surrogates(self) -> np.ndarray:
        """(moment, surrogate): the state of the breath at each moment of the scan."""
        return self.deformation.surrogates

    @property
    def times(self) -> np.ndarray | None:
        """(moment): seconds on the scan's clock, if it has one."""
        return self.timeline.times

    @property
    def phases(self) -> np.ndarray | None:
        """(moment): the scanner's percentage of the breath, if the scan is sorted."""
        return self.timeline.phases

    @property
    def direction(self) -> Direction:
        return self.acquisition.direction

    @property
    def timeline(self) -> Timeline:
        return self.acquisition.timeline

    @property
    def representative_breath(self) -> np.ndarray | None:
        """(step, surrogate), if the scan shows a whole breath."""
        return None if self.breaths is None else self.breaths.representative

    @property
    def field_per_phase(self) -> bool:
        """Whether the surrogates only say which phase a moment is in, so all breaths are alike."""
        return self.method == "groupwise"

    @property
    def registration(self) -> Registered | None:
        """The acquisition, if the reference is an image of its own."""
        return self.acquisition if isinstance(self.acquisition, Registered) else None

    @property
    def linked_paths(self) -> tuple[Path, ...]:
        """The files that it needs, which nothing made from it may overwrite."""
        return self.scan.paths + (self.registration.reference.paths if self.registration else ())

    @property
    def reference_grid(self) -> Grid:
        return self.registration.grid if self.registration else self.grid

    @property
    def image_grid(self) -> Grid:
        """The usual grid for images of its states."""
        return self.registration.image_grid if self.registration else self.grid

    @property
    def known_box(self) -> np.ndarray:
        """(axis, 2): where it was measured, in mm."""
        return self.registration.region if self.registration else self.grid.box
