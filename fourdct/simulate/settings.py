"""What can be chosen about each kind of simulated scan, and what is chosen by default."""

import math
from dataclasses import replace
from typing import TypedDict, cast

from fourdct.data import Grid, Image, Signal
from fourdct.data.grid import Triple
from fourdct.errors import OptionError
from fourdct.simulate.breaths import POWERS, USUAL_PERIOD_S
from fourdct.simulate.from_ct import Anatomy

THORAX = Grid((240, 184, 104), (1.5, 1.5, 3), (-179.25, -134.25, -160.5))
THORAX_IN_CONE = replace(THORAX, size=(240, 184, 54), origin=(-179.25, -134.25, -79.5))
"""The slices of THORAX whose tissue stays within the cone."""
LUNG_BASE = Grid((240, 184, 48), (1.5, 1.5, 2), (-179.25, -134.25, -93))
"""The tumour and both domes of the diaphragm."""
FINE_LUNG_BASE = LUNG_BASE.resized(spacing=(1.25, 1.25, 1.5))
EXTENTS = {"abdomen": (84, -15.0, 42.0), "phantom": (40, 0.0, 0.0)}
"""For other anatomies: a 4D CT's slices, the z of its middle, and that of a helix's raw data."""
CHOICES = {
    "anatomy": ("thorax", *EXTENTS),
    "waveform": ("irregular", *POWERS),
    "join": ("handover", "nearest", "taper"),
    "orbit": ("full", "short", "half-fan"),
}
LONGEST_SIDE = 4096
TUMOUR_MM = 14.0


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

    anatomy: str | Image | Anatomy
    """A drawn one by its name, or the CT of a thorax."""
    tumour: Triple | None
    """Where a ball is put in that CT, in its mm; by default, low in the right lung."""
    waveform: str
    period: float
    """Of an exact waveform, in s."""
    travel: float
    """Of the rigid phantom's rod, peak to peak in mm."""
    ball: float
    """The diameter of its ball, or of the tumour that is put in a CT, in mm."""

    frames: int
    """Cine images at each couch position."""
    slab: int
    """Slices that the detector covers at once."""
    noise: float
    """The standard deviation in a slice, in HU."""
    dwell: float | None
    """How long a slice stays in the beam, in s; by default, somewhat longer than a breath."""
    join: str
    """How a sorted helical scan goes from one breath to the next."""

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
    """In s. A slice of a 4D CT is blurred over half of it."""
    turn_views: int


_ANY = Settings(size=None, spacing=None, moments=20, depth=1, irregularity=1, trace=None, seed=0)
_BODY = _ANY | Settings(
    anatomy="thorax", waveform="irregular", period=USUAL_PERIOD_S, travel=20, ball=20, tumour=None
)
_SLICES = _BODY | Settings(grid=THORAX, frames=14, slab=8, noise=12, dwell=None, turn_time=0)
_CONE = Settings(grid=THORAX_IN_CONE, pixel=None, scatter=0)
_FAN = _BODY | Settings(turn_time=0.5, photons=2e5)
DEFAULTS: dict[str, Settings] = {
    "cine": _SLICES,
    "helical-sorted": _SLICES | Settings(join="handover"),
    "cbct": _BODY
    | _CONE
    | Settings(orbit="half-fan", views=660, duration=60, detector=(256, 192), photons=1e5),
    # Rit et al. 2007, section 2.2: a view every 0.18 s.
    "cbct-analytic": _ANY
    | _CONE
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
    "period": (1, 20),
    "travel": (0, 60),
    "ball": (2, 60),
    "dwell": (1, 60),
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
        if (
            name in CHOICES
            and not isinstance(value, Image | Anatomy)
            and value not in CHOICES[name]
        ):
            raise OptionError(f"{option} must be one of {', '.join(CHOICES[name])}, not {value!r}")
    _refuse_ignored(given)
    if 0 < (photons := given.get("photons", 0)) < 1:
        raise OptionError(f"--photons must be at least 1, or 0 for no noise, not {photons:g}")
    if not all(2 <= side <= LONGEST_SIDE for side in given.get("detector", ())):
        raise OptionError(f"--detector must have 2 to {LONGEST_SIDE} columns and rows")
    settings = DEFAULTS[kind] | given
    if isinstance(anatomy := settings.get("anatomy"), Image | Anatomy):
        settings["anatomy"] = anatomy = Anatomy(anatomy) if isinstance(anatomy, Image) else anatomy
        settings["ball"] = given.get("ball", TUMOUR_MM)
        if "grid" not in given and "slab" in settings:
            settings["grid"] = anatomy.scanned(THORAX.spacing)
    elif "grid" not in given and anatomy in EXTENTS and kind != "cbct":
        grid, (slices, middle, raw_middle) = settings["grid"], EXTENTS[anatomy]
        if "pitch" in settings:
            slices, middle = grid.size[2], raw_middle
        lowest = middle - (slices - 1) * grid.spacing[2] / 2
        settings["grid"] = Grid((*grid.size[:2], slices), grid.spacing, (*grid.origin[:2], lowest))
    if settings["size"] or settings["spacing"]:
        settings["grid"] = settings["grid"].resized(settings["size"], settings["spacing"])
    return settings


def _refuse_ignored(given: Settings) -> None:
    rigid, exact = given.get("anatomy") == "phantom", given.get("waveform") in POWERS
    is_ct = isinstance(given.get("anatomy"), Image | Anatomy)
    for names, ignored, reason in (
        (("travel",), not rigid, "is for --anatomy phantom"),
        (("ball",), not (rigid or is_ct), "is for --anatomy phantom, or for a CT"),
        (("tumour",), not is_ct, "is for a CT as --anatomy"),
        (("depth",), rigid, "is for patients; give the phantom's --travel"),
        (("period",), not exact, f"is for --waveform {' or '.join(POWERS)}"),
        (("irregularity",), exact, "is not for an exact --waveform"),
        (("waveform",), given.get("trace"), "is for invented breathing; --signal has its own"),
    ):
        if ignored and (name := next((name for name in names if name in given), None)):
            raise OptionError(f"--{name} {reason}")
