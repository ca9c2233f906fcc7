"""What can be chosen about each kind of simulated scan, and what is chosen by default."""

import math
from dataclasses import replace
from typing import TypedDict, cast

from fourdct.data import Grid, Signal
from fourdct.data.grid import Triple
from fourdct.errors import OptionError

THORAX = Grid((240, 184, 104), (1.5, 1.5, 3), (-179.25, -134.25, -160.5))
THORAX_IN_CONE = replace(THORAX, size=(240, 184, 54), origin=(-179.25, -134.25, -79.5))
"""The slices of THORAX whose tissue stays within the cone."""
LUNG_BASE = Grid((240, 184, 48), (1.5, 1.5, 2), (-179.25, -134.25, -93))
"""The tumour and both domes of the diaphragm."""
FINE_LUNG_BASE = LUNG_BASE.resized(spacing=(1.25, 1.25, 1.5))
ORBITS = ("full", "short", "half-fan")
LONGEST_SIDE = 4096


class Settings(TypedDict, total=False):
    grid: Grid
    """The grid of the slices and of the truth."""
    size: tuple[int, int, int] | None
    spacing: Triple | None
    """These two resize `grid` about its centre."""
    moments: int
    """How many volumes the truth has."""
    depth: float
    """Scales all motion."""
    irregularity: float
    """0 if all invented breaths are alike."""
    trace: Signal | None
    """Replaces the invented breathing."""
    seed: int

    frames: int
    """Cine images at each couch position."""
    slab: int
    """Slices that the detector covers at once."""
    noise: float
    """The standard deviation in a slice, in HU."""

    orbit: str
    views: int
    duration: float
    detector: tuple[int, int]
    """Columns, rows."""
    pixel: float | None
    """In mm; by default the columns fill a panel of the usual width."""
    photons: float
    """How many reach a pixel through air in one view; 0 for no noise."""
    scatter: float
    """Scattered over primary photons, behind a wide slab of 200 mm of water."""

    pitch: float
    """The table's travel in a turn, over `collimation`."""
    collimation: float
    """The width of all the rows at the axis, in mm."""
    turn_time: float
    turn_views: int


_ANY = Settings(size=None, spacing=None, moments=20, depth=1, irregularity=1, trace=None, seed=0)
_SLICES: Settings = {**_ANY, "grid": THORAX, "frames": 14, "slab": 8, "noise": 12}
_CONE: Settings = {**_ANY, "grid": THORAX_IN_CONE, "pixel": None, "scatter": 0}
_FAN: Settings = {**_ANY, "turn_time": 0.5, "photons": 2e5}
DEFAULTS: dict[str, Settings] = {
    "cine": _SLICES,
    "helical-sorted": _SLICES,
    "cbct": _CONE
    | Settings(orbit="half-fan", views=660, duration=60, detector=(256, 192), photons=1e5),
    # Rit et al. 2007, section 2.2: a view every 0.18 s.
    "cbct-analytic": _CONE
    | Settings(orbit="full", views=640, duration=640 * 0.18, detector=(512, 512), photons=0),
    "spiral": _FAN
    | Settings(grid=LUNG_BASE, pitch=0.09, collimation=24, turn_views=360, detector=(288, 16)),
    "ungated": _FAN
    | Settings(
        grid=FINE_LUNG_BASE, pitch=0.984, collimation=40, turn_views=720, detector=(384, 64)
    ),
}
del DEFAULTS["ungated"]["moments"]
RANGES = {
    "moments": (1, math.inf),
    "depth": (0, 3),
    "irregularity": (0, 2),
    "frames": (1, math.inf),
    "slab": (1, math.inf),
    "noise": (0, 1000),
    "views": (2, 100_000),
    "duration": (1, 3600),
    "pixel": (0.01, 100),
    "photons": (0, 1e12),
    "scatter": (0, 5),
    "pitch": (0.02, 2),
    "collimation": (1, 160),
    "turn_time": (0.1, 10),
    "turn_views": (8, 10_000),
}


def complete(kind: str, given: Settings) -> Settings:
    """`given` with the defaults of this kind of scan, and with its grid resized."""
    if kind not in DEFAULTS:
        raise OptionError(f"there is no {kind!r} scanner; choose from {', '.join(DEFAULTS)}")
    for name, value in given.items():
        option = f"--{name.replace('_', '-')}"
        if name not in DEFAULTS[kind]:
            kinds = ", ".join(other for other in DEFAULTS if name in DEFAULTS[other])
            listed = " and ".join(kinds.rsplit(", ", 1)) or "no"
            raise OptionError(f"{option} is for {listed} scans, not for {kind}")
        if name in RANGES and value is not None:
            least, most = RANGES[name]
            if not least <= cast(float, value) <= most:
                raise OptionError(f"{option} must be from {least:g} to {most:g}, not {value:g}")
    if 0 < (photons := given.get("photons", 0)) < 1:
        raise OptionError(f"--photons must be at least 1, or 0 for no noise, not {photons:g}")
    if not all(2 <= side <= LONGEST_SIDE for side in given.get("detector", ())):
        raise OptionError(f"--detector must have 2 to {LONGEST_SIDE} columns and rows")
    settings = DEFAULTS[kind] | given
    if settings["size"] or settings["spacing"]:
        settings["grid"] = settings["grid"].resized(settings["size"], settings["spacing"])
    return settings
