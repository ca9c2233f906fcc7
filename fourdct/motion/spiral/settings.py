"""Every tuned value of the fit to spiral raw data: those of the slice model, and of its frames."""

from dataclasses import dataclass

from fourdct.motion.optimise.regulariser import RegulariserSettings
from fourdct.motion.slices.settings import SliceSettings


@dataclass(frozen=True)
class FrameSettings:
    fade: float = 0.33
    """The share of half a turn over which a frame fades into the next, so each view counts once."""
    rows: int = 2
    thinnest_mm: float = 2.0
    """A slice is so many detector rows thick, and at least this: one row is mostly noise."""
    fitted_pixel_mm: float = 2.0
    """The fit sees frames on about these pixels. Only the result needs finer ones."""
    pixel_ratio: float = 1.5
    """Frames take the pixels of the wanted image if those differ by less than this factor."""

    def __post_init__(self) -> None:
        if min(self.fade, self.pixel_ratio) <= 0:
            raise ValueError("a frame's fade and pixel ratio must be above zero")


@dataclass(frozen=True)
class SpiralSettings(SliceSettings):
    regularisation: float = 15.0
    regulariser: RegulariserSettings = RegulariserSettings()
    frames: FrameSettings = FrameSettings()
