"""Finding a tumour, a lesion or a phantom's ball in each volume, from the image alone."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from fourdct.data import Grid, Image
from fourdct.data.grid import Triple
from fourdct.data.image import AIR_HU
from fourdct.errors import DataError
from fourdct.metrics.masks import SOLID_HU, mask_places
from fourdct.metrics.surface import RAYS, Edge, Sampler, Surface, fit_edge

REACH_MM = 50.0
RADII_MM, MOST_GROWTH = (4.0, 7.0, 12.0, 20.0), 1.7
"""The sizes that are tried about a point, and how much wider a lump may turn out."""
SMALLEST_RADIUS_MM, WIDER_THAN_VESSELS_MM = 2.5, 8.0
USUAL_AMPLITUDE_MM = 20.0
"""A lump this far from where it was expected has half the merit."""
SEARCH_VOXEL_MM, CANDIDATES, LEARNING_VOLUMES = 2.0, 4, 5
LEAST_SEEN, SURE_SEEN = 0.5, 0.7
"""Shares of the surface at which an edge is seen."""
LEAST_CNR, SURE_CNR = 2.0, 4.0
SURE_VOLUME_RATIO, SURE_DISTORTION, RIVAL_MERIT = 1.5, 1.5, 0.7
LINES = [line for line in itertools.product((-1, 0, 1), repeat=3) if line > (0, 0, 0)]


@dataclass(frozen=True, eq=False)
class Sighting:
    """The target in one volume."""

    surface: Surface
    doubt: str
    """Why the finder is unsure; empty if it is sure."""

    @property
    def centre(self) -> np.ndarray:
        return self.surface.centroid

    @property
    def volume_ml(self) -> float:
        return ball_ml(2 * self.surface.radius)


def find_target(image: Image, start: Triple | Image) -> list[Sighting | None]:
    """The target in each volume of an image in HU; None where it is not found.

    `start` is a point in mm near it, or a mask of it in any phase and on any grid. Raises
    DataError if no volume shows anything there.
    """
    return finder_for(image, start).follow(image)


def ball_ml(diameter: float) -> float:
    return np.pi / 6000 * diameter**3


@dataclass(frozen=True)
class Window:
    """How to look at a volume, so that the target is bright."""

    low: float
    high: float
    in_lung: bool = False
    sign: int = 1

    @property
    def smoothing_mm(self) -> float:
        return 0.0 if self.in_lung else 2.0

    @property
    def least_contrast(self) -> float:
        return 300.0 if self.in_lung else 10.0

    def shows(self, edge: Edge) -> bool:
        least = max(self.least_contrast, 0 if self.in_lung else LEAST_CNR * edge.clutter)
        large = edge.surface.radius >= (1 if self.in_lung else 2) * SMALLEST_RADIUS_MM
        # A corner of the chest wall shows half an edge too, but not of the right shape.
        seen = LEAST_SEEN if edge.distortion <= SURE_DISTORTION else SURE_SEEN
        return large and edge.seen >= seen and edge.contrast >= least

    def merit(self, edge: Edge, near: np.ndarray) -> float:
        """In soft tissue, a rib has more contrast than any lesion, but uneven surroundings."""
        clarity = edge.contrast / (1 if self.in_lung else edge.clutter + edge.contrast / SURE_CNR)
        return float(clarity * edge.seen * _nearness(edge.surface.centroid, near))


LUNG = Window(AIR_HU, 200, in_lung=True)


@dataclass(frozen=True, eq=False)
class Finder:
    """What a target looks like, and where it is expected."""

    window: Window
    expected: Surface

    def follow(self, image: Image) -> list[Sighting | None]:
        found = [self.find(volume, image.grid) for volume in image.voxels]
        if any(each and _reaches(each.surface, self.expected.origin) for each in found):
            return found
        doubt = "it lies away from the place given"
        return [f and replace(f, doubt="; ".join(filter(None, (f.doubt, doubt)))) for f in found]

    def find(
        self, volume: np.ndarray, grid: Grid, near: np.ndarray | None = None
    ) -> Sighting | None:
        """The lump in a (z, y, x) volume in HU that is most like the target, and nearest."""
        near, usual = self.expected.origin if near is None else near, self.expected.radius
        view = _View.about(near, REACH_MM + 2.5 * usual, volume, grid, self.window)
        if view is None:
            return None

        def merit(edge: Edge) -> float:
            likeness = min(edge.surface.radius / usual, usual / edge.surface.radius) ** 3
            return likeness * self.window.merit(edge, near)

        edges = sorted(view.lumps(self.expected.radii, near), key=merit, reverse=True)
        if not edges or (best := view.refined(edges[0], self.expected.radii)) is None:
            return None
        others = (e for e in edges[1:] if not best.surface.holds(e.surface.centroid[None])[0])
        rival = any(merit(other) > RIVAL_MERIT * merit(edges[0]) for other in others)
        surface = best.surface
        ratio = (surface.radius / usual) ** 3
        faint = not self.window.in_lung and best.contrast < SURE_CNR * best.clutter
        doubts = {
            "the image ends within it": best.cut_off,
            f"only {best.seen:.0%} of its edge is seen": best.seen < SURE_SEEN,
            "it has not the shape expected": best.distortion > SURE_DISTORTION,
            "it hardly stands out from its surroundings": faint,
            "a lump nearby is much like it": rival,
            "it is under two voxels across": surface.radius < max(grid.spacing),
            f"its volume is {ratio:.1f} times that expected": max(ratio, 1 / ratio)
            > SURE_VOLUME_RATIO,
        }
        doubt = "; ".join(reason for reason, holds in doubts.items() if holds)
        return Sighting(surface, doubt)


def finder_for(image: Image, start: Triple | Image) -> Finder:
    """Learns a target's size and contrast from the volumes in which it is nearest to `start`."""
    drawn = _drawn_surface(start) if isinstance(start, Image) else None
    near = drawn.origin if drawn else np.array(start, float)
    shapes = [drawn.radii] if drawn else [np.full(len(RAYS), radius) for radius in RADII_MM]
    largest = drawn.radius if drawn else WIDER_THAN_VESSELS_MM

    def best_in(window: Window) -> tuple[float, Edge | None, Window]:
        """Of each volume's best lump, the middle one in size: an artifact may distort a few."""

        def merit(edge: Edge) -> float:
            return min(edge.surface.radius / largest, 1) ** 2 * window.merit(edge, near)

        reach, best = REACH_MM + 2 * max(map(np.max, shapes)), []
        for volume in image.voxels[:: math.ceil(len(image.voxels) / LEARNING_VOLUMES)]:
            if view := _View.about(near, reach, volume, image.grid, window):
                edges = [edge for radii in shapes for edge in view.lumps(radii, near)]
                best += sorted(edges, key=merit)[-1:]
        most = max(map(merit, best), default=0)
        good = sorted((e for e in best if merit(e) >= most / 2), key=lambda e: e.surface.radius)
        return most, good[len(good) // 2] if good else None, window

    _, edge, window = best_in(LUNG)
    tissue = _tissue_at(image, near)
    if tissue > SOLID_HU and not (edge and _reaches(edge.surface, near)):
        faint = (best_in(Window(tissue - 100, tissue + 100, sign=sign)) for sign in (-1, 1))
        _, edge, window = max(faint, key=lambda found: found[0])
    if edge is None:
        raise DataError(
            f"{image.source.name}: has no solid lump or lesion within {REACH_MM:g} mm of "
            f"({', '.join(f'{value:g}' for value in near)}); give the tumour in mm (LPS) inside "
            f"its {image.grid}"
        )
    return Finder(window, drawn or Surface(near, np.full(len(RAYS), edge.surface.radius)))


def _nearness(places: np.ndarray, near: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.sum((places - near) ** 2, axis=-1) / USUAL_AMPLITUDE_MM**2)


def _reaches(surface: Surface, place: np.ndarray) -> bool:
    return bool(np.linalg.norm(surface.centroid - place) < surface.radius + USUAL_AMPLITUDE_MM / 2)


def _tissue_at(image: Image, place: np.ndarray) -> float:
    """The median value about a place, over all volumes."""
    reach = np.maximum(image.grid.spacing, 4)[:, None] * (-1, 1)
    values = image.voxels[:, *image.grid.within(place[:, None] + reach)]
    return float(np.median(values)) if values.size else AIR_HU


def _drawn_surface(mask: Image) -> Surface:
    """The part of a mask that each ray from its centroid passes through."""
    places = mask_places(mask)
    centre, step = places.mean(axis=0), min(mask.grid.spacing) / 4
    lengths = np.arange(step / 2, np.linalg.norm(places - centre, axis=1).max() + 8 * step, step)
    along = (centre + lengths[:, None, None] * RAYS - mask.grid.origin) / mask.grid.spacing
    inside = ndimage.map_coordinates(mask.voxels[0] > 0, along.T[::-1], float, order=1) >= 0.5
    if not inside[:, 0].all():
        raise DataError(
            f"{mask.source.name}: does not hold its own centre; give one compact target"
        )
    return Surface(centre, step * inside.sum(axis=1))


@dataclass(frozen=True, eq=False)
class _View:
    """Part of a volume, through a window."""

    values: np.ndarray
    grid: Grid
    window: Window

    @classmethod
    def about(
        cls, place: np.ndarray, reach: float, volume: np.ndarray, grid: Grid, window: Window
    ) -> "_View | None":
        where = grid.within(place[:, None] + (-reach, reach))
        if not volume[where].size:
            return None
        values = window.sign * np.clip(volume[where].astype(np.float32), window.low, window.high)
        widths = np.divide(window.smoothing_mm, grid.spacing[::-1])
        return cls(ndimage.gaussian_filter(values, widths), grid.part(where), window)

    def lumps(self, radii: np.ndarray, near: np.ndarray) -> list[Edge]:
        """Those of about this shape that stand out most for their distance from a place."""
        places = self._peaks(float(radii.mean()), near)
        edges = (self._edge(Surface(place, radii), 1, rounds=3) for place in places)
        # Rays that grow without limit would end by finding a whole organ.
        return [edge for edge in edges if edge and edge.surface.radius < MOST_GROWTH * radii.mean()]

    def refined(self, edge: Edge, radii: np.ndarray) -> Edge | None:
        """Linear interpolation would shrink a lump that is only a few voxels across."""
        start = Surface(edge.surface.centroid, radii * edge.surface.radius / radii.mean())
        where = self.grid.within(start.origin[:, None] + np.multiply((-3, 3), start.radii.max()))
        close = _View(self.values[where], self.grid.part(where), self.window)
        if (found := close._edge(start, 3, rounds=3)) is None:
            return None
        # Smoothing draws a curved edge inwards.
        radii = found.surface.radii + self.window.smoothing_mm**2 / found.surface.radius
        return replace(found, surface=replace(found.surface, radii=radii))

    def _edge(self, start: Surface, order: int, rounds: int) -> Edge | None:
        # A tumour may have more wall than lung around it.
        edge = fit_edge(self._sampler(order), start, 25 if self.window.in_lung else 50, rounds)
        return edge if edge and self.window.shows(edge) else None

    def _sampler(self, order: int) -> Sampler:
        grid = self.grid
        values = ndimage.spline_filter(self.values, mode="mirror") if order > 1 else self.values

        def sample(places: np.ndarray) -> np.ndarray:
            at = ((places - grid.origin) / grid.spacing).T[::-1]
            return ndimage.map_coordinates(values, at, order=order, cval=np.nan, prefilter=False).T

        return sample

    def _peaks(self, radius: float, near: np.ndarray) -> np.ndarray:
        """(peak, xyz): where every line through a voxel has darker ends, unlike in a vessel."""
        spacing = np.array(self.grid.spacing[::-1])
        strides = np.maximum(max(SEARCH_VOXEL_MM, radius / 3) // spacing, 1).astype(int)
        z, y, x = (slice(None, None, stride) for stride in strides)
        grid, spacing = self.grid.part((z, y, x)), spacing * strides
        smooth = ndimage.uniform_filter(self.values, strides)[z, y, x]
        smooth = ndimage.gaussian_filter(smooth, radius / 3 / spacing)
        ends = [np.rint(1.4 * radius / spacing * line / np.linalg.norm(line)) for line in LINES]
        margin = int(np.max(ends))
        padded, brightest = np.pad(smooth, margin, "edge"), np.full_like(smooth, -np.inf)
        for end in filter(np.any, np.array(ends, int)):
            one, other = (
                padded[tuple(map(slice, at, at + smooth.shape))]
                for at in (margin - end, margin + end)
            )
            np.maximum(brightest, one + other, out=brightest)
        height = smooth - brightest / 2
        peaks = height == ndimage.maximum_filter(height, 3).clip(self.window.least_contrast / 4)
        places = grid.places(peaks)
        order = np.argsort(-height[peaks] * _nearness(places, near), kind="stable")
        apart = np.linalg.norm(places - near, axis=1)
        return places[order[apart[order] <= REACH_MM][:CANDIDATES]]
