"""A structure as a signed distance, which can be moved by less than a voxel."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage
from scipy.interpolate import PchipInterpolator

from fourdct.data import Grid, Image, Structure
from fourdct.data.boxes import box_of, covering
from fourdct.data.structures import STRUCTURE_UNITS
from fourdct.errors import DataError
from fourdct.metrics.masks import mixed_values, positive_places
from fourdct.planning.contours import filled
from fourdct.progress import log

FINEST_PIXEL_MM, MOST_PIXELS = 0.25, 400
SAME_PLANE_MM, WIDEST_BRIDGE_MM = 0.06, 10.5


@dataclass(frozen=True, eq=False)
class SignedDistance:
    """Each plane holds the distance to its contour, positive inside and clipped at 1 and -1.

    Between planes it is interpolated (shape-based interpolation), so the surface slopes. Each
    piece ends half a slice beyond its last contour, or sooner if it was narrowing to a point.
    """

    values: np.ndarray
    """(plane, y, x), with an empty plane at each end."""
    z: np.ndarray
    """(plane): rising, but not evenly."""
    drawn: np.ndarray
    """(plane): whether it was given, not put in between."""
    pixels: Grid
    """The planes' pixels; only x and y count."""

    @property
    def box(self) -> np.ndarray:
        return np.vstack([self.pixels.box[:2], self.z[[0, -1]]])

    def at(self, places: np.ndarray) -> np.ndarray:
        """The signed distance at places (xyz, place)."""
        x, y = ((places[a] - self.pixels.origin[a]) / self.pixels.spacing[a] for a in (0, 1))
        planes = np.interp(places[2], self.z, np.arange(len(self.z)))
        return ndimage.map_coordinates(self.values, [planes, y, x], order=1, cval=-1)

    def places(self) -> np.ndarray:
        """(xyz, place): the pixels inside the structure, on the planes that were drawn."""
        planes, rows, columns = np.nonzero((self.values > 0) & self.drawn[:, None, None])
        x, y = self.pixels.centres(0)[columns], self.pixels.centres(1)[rows]
        return np.array([x, y, self.z[planes]], np.float32)


def drawn_box(drawn: Structure | Image) -> np.ndarray:
    if isinstance(drawn, Structure):
        return box_of(np.concatenate(drawn.contours).T)
    if values := mixed_values(drawn):
        raise DataError(
            f"{drawn.source.name}: has {values}, so it is an image, a soft mask or several labels; "
            "threshold it, or keep one label"
        )
    return box_of(positive_places(drawn).T)


def as_mask(structure: Structure, image: Grid) -> Image:
    """Fills contours that were drawn on `image`, in voxels that are finer than its slices."""
    box = drawn_box(structure)
    step = max(min(image.spacing) / 2, np.ptp(box, axis=1).max() / 100)
    distance = signed_distance(structure, box, structure.grid or image, step)
    grid = covering(distance.box, (step, step, step), image.origin)
    inside = distance.at(grid.places(np.ones(grid.shape, bool)).T) > 0
    voxels, labels = inside.reshape(1, *grid.shape).astype(np.uint8), (structure.name,)
    return Image(voxels, grid, None, labels, STRUCTURE_UNITS, source=structure.source)


def signed_distance(
    drawn: Structure | Image, box: np.ndarray, image: Grid, pixel_mm: float
) -> SignedDistance:
    """Turns contours or a mask into a signed distance that will be sampled every `pixel_mm`.

    `box` is the structure's `drawn_box`, and `image` the grid that contours were drawn on.
    """
    if isinstance(drawn, Image):
        slice_mm, spacing = drawn.grid.spacing[2], drawn.grid.spacing
        where = drawn.grid.within(box)
        inside, pixels = drawn.voxels[0][where] > 0, drawn.grid.part(where)
        z = pixels.centres(2)
        planes, z = _with_empty_planes(inside, z, 1.5 * slice_mm, slice_mm)
    else:
        slice_mm, pixels = image.spacing[2], _fine_pixels(box, image)
        spacing = pixels.spacing
        inside, z = _planes(drawn, pixels)
        slice_mm = min(slice_mm, float(np.median(np.diff(z)))) if len(z) > 1 else slice_mm
        planes, z = _with_empty_planes(inside, z, _widest_join(drawn, z, slice_mm), slice_mm)
    ramp = max(2 * slice_mm, pixel_mm, *spacing[:2])
    margins = np.ceil(ramp / np.array(spacing[:2])).astype(int) + 1
    planes = np.pad(planes, [(0, 0), *((margin, margin) for margin in margins[::-1])])
    pixels = pixels.resized((planes.shape[2], planes.shape[1], 1), spacing)
    values, heights = _capped(planes, z, lambda plane: _distance(plane, spacing[1::-1], ramp))
    return SignedDistance(values, heights, np.isin(heights, z), pixels)


def _fine_pixels(box: np.ndarray, image: Grid) -> Grid:
    """Splits each of the image's pixels into an odd number of finer ones.

    The image's centres are then among theirs, so that a structure which does not move fills exactly
    the voxels that it encloses; and its pixels' edges, on which contours often run, are not.
    """
    finest = max(FINEST_PIXEL_MM, np.ptp(box[:2], axis=1).max() / MOST_PIXELS)
    x, y = (pixel / (2 * round(pixel / finest / 2 - 0.49) + 1) for pixel in image.spacing[:2])
    return covering(box, (x, y, image.spacing[2]), image.origin)


def _planes(structure: Structure, pixels: Grid) -> tuple[np.ndarray, np.ndarray]:
    contours = sorted(structure.contours, key=lambda contour: contour[0, 2])
    z = np.array([contour[0, 2] for contour in contours])
    starts = np.flatnonzero(np.diff(z, prepend=-np.inf) > SAME_PLANE_MM)
    ends = zip(starts, [*starts[1:], len(z)], strict=True)
    inside = np.array([filled(contours[a:b], pixels, structure.exclusive) for a, b in ends])
    if not inside.any():
        raise DataError(f"{structure.source.name}: the contours of {structure.name!r} are empty")
    return inside, z[starts]


def _widest_join(structure: Structure, z: np.ndarray, slice_mm: float) -> float:
    """Planes that are farther apart than this belong to separate pieces."""
    gaps, widest, name = np.diff(z), 1.5 * slice_mm, structure.source.name
    if len(gaps) > 1 and widest < (usual := float(np.median(gaps))) <= WIDEST_BRIDGE_MM:
        widest = 1.5 * usual
        log.warning(
            "%s: %r is drawn every %.3g mm, on slices of %.3g mm; those between are interpolated",
            *(name, structure.name, usual, slice_mm),
        )
    if len(breaks := np.flatnonzero(gaps > widest)):
        log.warning(
            "%s: %r has no contour between z = %.1f and %.1f mm, and is taken to have a gap there",
            *(name, structure.name, z[breaks[0]], z[breaks[0] + 1]),
        )
    return widest


def _with_empty_planes(
    inside: np.ndarray, z: np.ndarray, widest: float, slice_mm: float
) -> tuple[np.ndarray, np.ndarray]:
    """Adds an empty plane one slice beyond the ends of each piece."""
    gaps = np.diff(z, prepend=-np.inf, append=np.inf)
    beyond, ends = np.minimum(gaps / 2.001, slice_mm), gaps > widest
    empty = np.concatenate([(z - beyond[:-1])[ends[:-1]], (z + beyond[1:])[ends[1:]]])
    order = np.argsort(every := np.concatenate([z, empty]))
    return np.pad(inside, [(0, len(empty)), (0, 0), (0, 0)])[order], every[order]


def _distance(inside: np.ndarray, steps: tuple[float, ...], ramp: float) -> np.ndarray:
    if not inside.any():
        return np.full(inside.shape, -1, np.float32)
    within, without = (
        ndimage.distance_transform_edt(side, steps) - min(steps) / 2 for side in (inside, ~inside)
    )
    return (np.where(inside, within, -without) / ramp).clip(-1, 1).astype(np.float32)


def _capped(
    planes: np.ndarray, z: np.ndarray, distance: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The planes' signed distances and their z, with a plane added in each gap.

    An island that ends gets a flat cap half way to the next plane. Interpolation alone would taper
    it, and lose a small one.
    """
    given = [distance(plane) for plane in planes]

    def cap(islands: np.ndarray, last: int, way: int) -> np.ndarray:
        """Extrapolates islands that end in plane `last` half way to the next, as they narrow."""
        own, before = distance(islands), last - way
        if not 0 <= before < len(z):
            return own
        ahead = (z[last + way] - z[last]) / (z[last] - z[before]) / 2
        return np.maximum(own - ahead * np.maximum(given[before] - own, 0), -1)

    stack, heights = [given[0]], [z[0]]
    for low, high in pairwise(range(len(z))):
        # Straight lines between the contours would cut a round shape short.
        near = slice(max(low - 1, 0), high + 2)
        middle = PchipInterpolator(z[near], given[near])(z[[low, high]].mean()).astype(np.float32)
        ending, starting = _apart(planes[low], planes[high]), _apart(planes[high], planes[low])
        if ending.any() or starting.any():
            ends, starts = cap(ending, low, 1), cap(starting, high, -1)
            # They overlap a little, or a shift of half a slice could miss both.
            both = np.maximum(ends, starts)
            stack += [np.maximum(middle, end) for end in (ends, both, both, starts)]
            heights += list(np.interp((0.494, 0.495, 0.505, 0.506), (0, 1), z[[low, high]]))
        else:
            stack.append(middle)
            heights.append(z[[low, high]].mean())
        stack.append(given[high])
        heights.append(z[high])
    return np.array(stack, np.float32), np.array(heights)


def _apart(plane: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The islands of `plane` that do not meet `other`."""
    islands = ndimage.label(plane)[0]
    return plane & ~np.isin(islands, np.unique(islands[other]))
