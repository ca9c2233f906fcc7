"""A drawn structure as a function of place, so that it can move by less than a voxel."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage
from scipy.interpolate import PchipInterpolator

from fourdct.data import Grid, Image, Structure
from fourdct.data.boxes import box_of, covering
from fourdct.errors import DataError
from fourdct.metrics.masks import mask_places, mixed_values
from fourdct.planning.outlines import filled
from fourdct.progress import log

FINEST_PIXEL_MM, MOST_PIXELS = 0.25, 400
SAME_PLANE_MM, WIDEST_BRIDGE_MM = 0.06, 10.5


@dataclass(frozen=True, eq=False)
class Solid:
    """Each plane holds the distance inside its outline, levelled off at 1 and -1.

    Between planes that is interpolated, so the surface slopes where the outlines are alike. Each
    piece ends half a slice beyond its last outline, or sooner if it was narrowing to a point.
    """

    depths: np.ndarray
    """(plane, y, x), with an empty plane at each end."""
    z: np.ndarray
    """(plane): rising, but not evenly."""
    drawn: np.ndarray
    """(plane): whether it was given, not put in between."""
    pixels: Grid
    """Its x and y."""

    @property
    def box(self) -> np.ndarray:
        return np.vstack([self.pixels.box[:2], self.z[[0, -1]]])

    def at(self, places: np.ndarray) -> np.ndarray:
        """Positive at the places (xyz, place) that lie inside."""
        x, y = ((places[a] - self.pixels.origin[a]) / self.pixels.spacing[a] for a in (0, 1))
        planes = np.interp(places[2], self.z, np.arange(len(self.z)))
        return ndimage.map_coordinates(self.depths, [planes, y, x], order=1, cval=-1)

    def places(self) -> np.ndarray:
        """(xyz, place): its pixels."""
        planes, rows, columns = np.nonzero((self.depths > 0) & self.drawn[:, None, None])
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
    return box_of(mask_places(drawn).T)


def solid_of(drawn: Structure | Image, box: np.ndarray, image: Grid, pixel_mm: float) -> Solid:
    """`box` is its `drawn_box`. Contours were drawn on `image`, and the result will be sampled
    every `pixel_mm`."""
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
    depths, heights = _capped(planes, z, lambda plane: _depths(plane, spacing[1::-1], ramp))
    return Solid(depths, heights, np.isin(heights, z), pixels)


def _fine_pixels(box: np.ndarray, image: Grid) -> Grid:
    """The image's, each split into an odd number.

    Its centres are then among them, so that a structure which does not move fills exactly the
    voxels that it encloses; and its edges, on which outlines often run, are not.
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
    """A slice beyond the ends of each piece."""
    gaps = np.diff(z, prepend=-np.inf, append=np.inf)
    beyond, ends = np.minimum(gaps / 2.001, slice_mm), gaps > widest
    empty = np.concatenate([(z - beyond[:-1])[ends[:-1]], (z + beyond[1:])[ends[1:]]])
    order = np.argsort(every := np.concatenate([z, empty]))
    return np.pad(inside, [(0, len(empty)), (0, 0), (0, 0)])[order], every[order]


def _depths(inside: np.ndarray, steps: tuple[float, ...], ramp: float) -> np.ndarray:
    if not inside.any():
        return np.full(inside.shape, -1, np.float32)
    within, without = (
        ndimage.distance_transform_edt(side, steps) - min(steps) / 2 for side in (inside, ~inside)
    )
    return (np.where(inside, within, -without) / ramp).clip(-1, 1).astype(np.float32)


def _capped(
    planes: np.ndarray, z: np.ndarray, depths: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Depths, with a plane in each gap, and more wherever an island ends so that it fills its half.

    Interpolation alone would taper it, and lose a small one.
    """
    given = [depths(plane) for plane in planes]

    def cap(last: int, way: int) -> np.ndarray:
        """The islands that end in that plane, half way to the next, if they narrow as before."""
        own, before = depths(_apart(planes[last], planes[last + way])), last - way
        if not 0 <= before < len(z):
            return own
        ahead = (z[last + way] - z[last]) / (z[last] - z[before]) / 2
        return np.maximum(own - ahead * np.maximum(given[before] - own, 0), -1)

    stack, heights = [given[0]], [z[0]]
    for low, high in pairwise(range(len(z))):
        # Straight lines between the outlines would cut a round shape short.
        near = slice(max(low - 1, 0), high + 2)
        middle = PchipInterpolator(z[near], given[near])(z[[low, high]].mean()).astype(np.float32)
        if _apart(planes[low], planes[high]).any() or _apart(planes[high], planes[low]).any():
            ends, starts = cap(low, 1), cap(high, -1)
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
