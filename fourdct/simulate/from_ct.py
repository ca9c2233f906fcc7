"""Any thoracic CT as a phantom: its organs slide within its chest wall, as the drawn thorax's do.

The CT is taken for end-exhale. It is moved so that the lungs lie where the drawn thorax has them,
about the scanners' isocentre, and that thorax's motion is stretched to fit them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from fourdct.data import Grid, Image
from fourdct.data.boxes import box_of, covering, in_box, indices_in, overlap, widened
from fourdct.data.grid import Triple
from fourdct.data.image import AIR_HU
from fourdct.errors import DataError, OptionError
from fourdct.memory import check_grid_fits
from fourdct.metrics.masks import body_mask, lung_mask
from fourdct.resampling import resample
from fourdct.simulate.canvas import Canvas
from fourdct.simulate.motion import PhantomMotion, Points, located
from fourdct.simulate.outline import APEX_Z, RIB_CAGE, RIGHT_DOME_Z
from fourdct.simulate.phantom import Body

COARSE_MM = 3.0
SHORTEST_LUNG_MM = 80.0
BONE_HU, TUMOUR_HU, SPONGY_HU = 150, 30, (-600, -300)
"""Tissue below the first of `SPONGY_HU` thins as it swells, and above the second it does not."""
SPINE_MM = (25.0, 50.0)
"""Half its width, and how far it reaches forward from the back of the lungs."""
RIB_MM, SKIN_MM = 15.0, 9.0
"""Bone this near the lungs' outline is wall, and so is all tissue this near the skin."""


class Anatomy:
    """A CT with its lungs found. Places are the scanner's: the CT's own mm, plus `shift`."""

    def __init__(self, ct: Image) -> None:
        name = ct.source.name
        if len(ct.voxels) > 1 or ct.units != "HU":
            raise DataError(f"{name}: an anatomy is one volume in HU; pick one by convert --volume")
        coarse = resample(ct, ct.grid.resized(spacing=(COARSE_MM,) * 3))
        self.values = coarse.voxels[0]
        self.lungs = lung_mask(self.values, coarse.grid)
        columns = self.lungs.any(axis=0)
        if self.lungs.any(axis=(1, 2)).sum() * COARSE_MM < SHORTEST_LUNG_MM:
            raise DataError(f"{name}: shows under {SHORTEST_LUNG_MM:g} mm of lung; give a thorax")
        x, y, z = box_of(coarse.grid.places(self.lungs).T)
        # The upper quarter of the lungs' lower surface lies on the heart and the domes.
        dome = np.percentile(coarse.grid.centres(2)[self.lungs.argmax(axis=0)[columns]], 60)
        self.shift = np.round([-x.mean(), -y.mean(), RIGHT_DOME_Z - dome])
        width, depth, _ = RIB_CAGE.section(np.array(RIGHT_DOME_Z))
        own = np.ptp(x) / 2, np.ptp(y) / 2, z[1] - dome
        self.stretch = np.array([width, depth, APEX_Z - RIGHT_DOME_Z]) / own
        """From these lungs to the drawn ones, about the dome."""
        self.ct, self.grid = self._shifted(ct), self._shifted(coarse).grid

    def _shifted(self, image: Image) -> Image:
        return replace(
            image, grid=replace(image.grid, origin=tuple(image.grid.origin + self.shift))
        )

    @cached_property
    def box(self) -> np.ndarray:
        """Of all that is solid, with a little air."""
        solid = box_of(self.grid.places(body_mask(self.values)).T)
        return np.vstack([widened(solid[:2], 12.0), self.grid.box[2]])

    def scanned(self, spacing: Triple) -> Grid:
        """The grid of a 4D CT: the whole body, from the apex to below the lungs."""
        low, high = box_of(self.grid.places(self.lungs).T)[2]
        box = overlap(self.box, np.array([*self.box[:2], (low - 25, high + 6)]))
        return covering(widened(box, -np.array(spacing)), spacing)

    def body(self, tumour: Triple | None, diameter: float, within: np.ndarray | None) -> Body:
        """With a ball at `tumour`, in the CT's own mm. Beyond the box `within` there is air."""
        centre = self._lower_lobe() if tumour is None else np.add(tumour, self.shift)
        if not (in_box(centre, self.grid.box) and self._cavity(*centre) < -diameter / 2):
            raise OptionError(f"--tumour must lie inside the rib cage of {self.ct.source.name}")
        box = (
            self.box if within is None else np.vstack([overlap(self.box, within)[:2], self.box[2]])
        )
        extent = covering(box, (1, 1, 1))

        def wall(grid: Grid, texture: np.ndarray) -> Canvas:
            return Canvas(grid, self._values_on(grid))

        def organs(grid: Grid, texture: np.ndarray, _: object) -> tuple[Canvas, np.ndarray]:
            canvas = Canvas(grid, self._values_on(grid))
            inner = np.concatenate([self._cavity(*s.points) < -1 for s, _ in canvas.sheets()])
            # What slides into view must be organs, so they are continued out through the wall.
            for pixels, own in zip(canvas.values, inner, strict=True):
                if own.any():
                    pixels[:] = pixels[*ndimage.distance_transform_edt(~own, None, False, True)]
            canvas.blob(tuple(centre), (diameter / 2,) * 3, TUMOUR_HU)
            spongy = (canvas.values - AIR_HU) * np.interp(canvas.values, SPONGY_HU, (1, 0)).astype(
                np.float32
            )
            canvas.values -= spongy
            return canvas, spongy

        return Body(wall, organs, tuple(centre), self._cavity, extent=extent, on_couch=False)

    def _values_on(self, grid: Grid) -> np.ndarray:
        check_grid_fits(grid, 50, self.ct.source.name)
        values = resample(self.ct, grid).voxels[0].astype(np.float32).clip(AIR_HU)
        # The phantom repeats its outermost voxels for ever: air at its sides, but not at its ends.
        inside = np.flatnonzero(
            np.abs(grid.centres(2) - self.ct.grid.box[2].mean()) < np.ptp(self.ct.grid.box[2]) / 2
        )
        values = values[np.arange(len(values)).clip(inside[0], inside[-1])]
        values[:, [0, 1, -2, -1]] = values[:, :, [0, 1, -2, -1]] = AIR_HU
        return values

    def _lower_lobe(self) -> np.ndarray:
        """The place just above the right dome that is deepest in lung."""
        depth = ndimage.distance_transform_edt(self.lungs & (self.values < SPONGY_HU[0]))
        x, _, z = np.meshgrid(*map(self.grid.centres, (2, 1, 0)), indexing="ij", sparse=True)[::-1]
        depth *= (x < 0) & (np.abs(z - RIGHT_DOME_Z - 20) < 10)
        if not depth.any():
            raise DataError(f"{self.ct.source.name}: has no right lower lobe; give --tumour")
        return self.grid.places(depth == depth.max())[0]

    def _cavity(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        at = indices_in(self.grid, np.array(np.broadcast_arrays(x, y, z)))
        found = ndimage.map_coordinates(self._distances, at.reshape(3, -1), order=1, mode="nearest")
        return found.reshape(at.shape[1:])

    @cached_property
    def _distances(self) -> np.ndarray:
        """To the inside of the rib cage: the convex hull of the lungs at and above each slice."""
        y, x = np.meshgrid(self.grid.centres(1), self.grid.centres(0), indexing="ij")
        angles = np.arange(48) * 2 * np.pi / 48
        along = np.multiply.outer(x, np.sin(angles)) + np.multiply.outer(y, np.cos(angles))
        # `lung_mask` stops about a voxel short of the pleura.
        lungs = ndimage.binary_dilation(self.lungs) & (self.values < SPONGY_HU[1]) | self.lungs
        reach = np.array([along[own].max(axis=0, initial=-1e3) for own in lungs])
        reach = np.maximum.accumulate(reach[::-1])[::-1]
        hull = np.array([(along - own).max(axis=-1) for own in reach])
        spine = (np.abs(x) < SPINE_MM[0]) & (y > reach[:, :1, None] - SPINE_MM[1])
        ribs = ndimage.binary_dilation((self.values > BONE_HU) & (hull > -RIB_MM), iterations=2)
        depth = np.array([ndimage.distance_transform_edt(own) for own in body_mask(self.values)])
        inside = (hull < 0) & ~spine & ~ribs & (depth * COARSE_MM > SKIN_MM) | lungs
        within, without = (ndimage.distance_transform_edt(side) for side in (inside, ~inside))
        distances = COARSE_MM * np.where(inside, 0.5 - within, without - 0.5)
        return ndimage.gaussian_filter(distances, 0.7, output=np.float32)


@dataclass(frozen=True)
class StretchedMotion:
    """Each place moves as far, in mm, as its counterpart in the drawn thorax."""

    drawn: PhantomMotion
    stretch: np.ndarray

    @property
    def fastest(self) -> float:
        return self.drawn.fastest

    def wall(self, points: Points, times: np.ndarray) -> Points:
        there = self._counterparts(points)
        return self._moved(points, there, self.drawn.wall(there, times))

    def organs(self, points: Points, times: np.ndarray) -> Points:
        there = self._counterparts(points)
        return self._moved(points, there, self.drawn.organs(there, times))

    def _counterparts(self, points: Points) -> Points:
        (x, y, z), (wide, deep, long) = points, self.stretch.tolist()
        return x * wide, y * deep, RIGHT_DOME_Z + (z - RIGHT_DOME_Z) * long

    @staticmethod
    def _moved(points: Points, before: Points, after: Points) -> Points:
        x, y, z = (own + b - a for own, a, b in zip(points, before, after, strict=True))
        return x, y, z

    def locate(self, at_rest: Triple, times: np.ndarray) -> np.ndarray:
        return located(self, at_rest, times)
