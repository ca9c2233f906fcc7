"""The tumour's path, and where it belongs on the views."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fourdct.data import Grid, Image, Motion, Paths, Points
from fourdct.data.boxes import in_box
from fourdct.errors import DataError, OptionError
from fourdct.metrics.masks import mask_places
from fourdct.motion.states import PHASES
from fourdct.motion.track import track
from fourdct.progress import log, quietly

MOST_POINTS = 8
Tumour = Points | Image | Sequence[Sequence[float]] | np.ndarray


@dataclass(frozen=True, eq=False)
class TumourPaths:
    breath: Paths | None
    """The path over ten phases of the representative breath, if the motion has one."""
    scan: Paths | None
    """The path over every moment, if they can be put in order."""
    on_image: bool
    """Whether the image is known to share the motion's coordinates."""

    @property
    def named(self) -> dict[str, Paths]:
        both = {"Representative breath": self.breath, "Whole scan": self.scan}
        return {name: paths for name, paths in both.items() if paths is not None}

    @property
    def usual(self) -> Paths:
        return next(iter(self.named.values()))

    def marks(self, image: Image, volume: int) -> np.ndarray:
        """(point, xyz): where the motion has the points in a volume; none if that is not known."""
        if self.on_image:
            if self.breath and image.phases and image.phases[volume] in PHASES:
                return self.breath.places[:, PHASES.index(image.phases[volume])]
            if self.scan and image.labels and image.labels[volume] in self.scan.moments:
                return self.scan.places[:, self.scan.moments.index(image.labels[volume])]
        return np.empty((0, 3))


def follow(tumour: Tumour, motion: Motion, image: Image) -> TumourPaths:
    if len(_points(tumour).places) > MOST_POINTS:
        raise OptionError(f"a report shows up to {MOST_POINTS} points; use track for more")
    usual = track(motion, tumour)
    on_image = _shares_coordinates(image.grid, motion)
    if not on_image:
        log.warning(
            "%s: does not cover the same space as %s, and may have other coordinates, so the "
            "tumour is not marked on it",
            *(image.source.name, motion.source.name),
        )
    if motion.representative_breath is None:
        return TumourPaths(None, usual, on_image)
    if usual.moments == tuple(f"{phase}%" for phase in PHASES):
        return TumourPaths(usual, None, on_image)
    with quietly():  # The whole scan's path has had its warnings.
        return TumourPaths(track(motion, tumour, breath=True), usual, on_image)


def place_to_show(tumour: Tumour, paths: TumourPaths | None, image: Image) -> np.ndarray | None:
    """Where the views should cross: at the first point, if the image holds it."""
    points = _points(tumour)
    if paths is None and len(points.places) > 1:
        raise OptionError("without --motion, give one point, for the views to pass through")
    place = points.places[0] if paths is None else paths.usual.places[0].mean(axis=0)
    if in_box(place, image.grid.box):
        return place
    if paths is None:
        raise DataError(
            f"{points.name}: ({', '.join(f'{value:g}' for value in place)}) lies outside "
            f"{image.source.name}, which has {image.grid}"
        )
    return None


def _points(tumour: Tumour) -> Points:
    if isinstance(tumour, Image):
        return Points.numbered(mask_places(tumour).mean(axis=0), tumour.source.name)
    return tumour if isinstance(tumour, Points) else Points.numbered(tumour)


def _shares_coordinates(grid: Grid, motion: Motion) -> bool:
    """Whether an image's grid is the motion's. A cone beam's may lie about its isocentre."""
    if motion.registration:
        return True
    slack = np.maximum(grid.spacing, motion.grid.spacing)[:, None]
    return bool((np.abs(grid.box - motion.grid.box) <= slack).all())
