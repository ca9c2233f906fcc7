"""A scan's slices in one array, whether it came sorted or as cine, and at coarser pixels."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from fourdct.data import Grid, Image, Motion, ScanLink, SliceScan, Timeline
from fourdct.errors import DataError
from fourdct.kernels.separable import separable
from fourdct.threads import in_threads

DARKEST_HU, PADDING_HU, TISSUE_HU = -1024, -1200, -500
"""Values below the second are padding and become the first. Above the third is not air or lung."""
LUNG_HU = -900
_HALVING_TAPS = np.array([1, 5, 10, 10, 5, 1]) / 32
_BATCH = 4


@dataclass(frozen=True, eq=False)
class Stack:
    """Every slice of a scan. Each slice index along z was imaged in one or more frames."""

    pixels: np.ndarray
    """(slice, y, x), int16 HU."""
    grid: Grid
    table: np.ndarray
    """(z, frame): indices into `pixels`, then -1."""
    shares: np.ndarray | None = None
    """(z, frame): the frame's share of its slice, if slices blend one phase of several breaths.
    Such a slice is in the table once for each."""

    @property
    def frame_counts(self) -> np.ndarray:
        """(z)"""
        return (self.table >= 0).sum(axis=1)

    def frames_at(self, z: int) -> np.ndarray:
        """(frame, y, x)"""
        return self.pixels[self.table[z, self.table[z] >= 0]]

    @cached_property
    def mean(self) -> np.ndarray:
        """(z, y, x): of the frames."""
        return np.array(
            in_threads(lambda z: self.frames_at(z).mean(axis=0), range(len(self.table)))
        )

    def differs_by_noise_alone(self, low: int, high: int, most_power: float = 1.5) -> bool:
        """Whether these slices' frames have principal components that are about equally strong."""
        count = self.frame_counts[low]
        frames = np.hstack([self.frames_at(z).reshape(count, -1) for z in range(low, high)])
        changes = frames - frames.mean(axis=0)
        powers = np.linalg.eigvalsh(changes @ changes.T)[1:]
        return len(powers) > 2 and bool(powers[-1] <= most_power * np.median(powers) + 1)

    def fingerprint(self) -> str:
        """A hash that is the same for the same slices, whatever the format that held them."""
        digest = hashlib.sha256(np.array([*self.pixels.shape, *self.grid.size], "<i8").tobytes())
        digest.update(self.table.astype("<i8").tobytes())
        digest.update(self.pixels.astype("<i2", copy=False).data)
        return digest.hexdigest()

    def part(self, where: tuple[slice, slice, slice]) -> "Stack":
        """Only these slice indices, rows and columns."""
        grid, table = self.grid.part(where), self.table[where[0]]
        if grid == self.grid:
            return self
        kept = table >= 0
        used = table[kept][np.sort(np.unique(table[kept], return_index=True)[1])]
        renumbered = np.full(len(self.pixels) + 1, -1)
        renumbered[used] = np.arange(len(used))
        pixels = np.ascontiguousarray(self.pixels[used, where[1], where[2]])
        return Stack(
            pixels, grid, renumbered[table], None if self.shares is None else self.shares[where[0]]
        )

    def blended(self, table: np.ndarray, shares: np.ndarray) -> "Stack":
        """The same slices in another table. The pyramid so far is kept."""
        other = replace(self, table=table, shares=shares)
        if "halved" in vars(self):
            vars(other)["halved"] = self.halved.blended(table, shares)
        return other

    def filtered(self, matrices: list[sparse.csr_array], grid: Grid) -> "Stack":
        """The slices on `grid`, through one matrix along y and one along x."""
        pixels = np.empty((len(self.pixels), *grid.shape[1:]), np.int16)

        def fill(start: int) -> None:
            batch = slice(start, start + _BATCH)
            np.rint(separable(matrices, self.pixels[batch]), out=pixels[batch], casting="unsafe")

        in_threads(fill, range(0, len(pixels), _BATCH))
        return replace(self, pixels=pixels, grid=grid)

    def near(self, pixel_mm: float) -> "Stack":
        """The level of the image pyramid that is nearest a pixel size, but not much coarser."""
        return self.halved.near(pixel_mm) if is_too_fine(self.grid, pixel_mm) else self

    @cached_property
    def halved(self) -> "Stack":
        """The same slices, smoothed, with pixels of twice the size."""
        return self.filtered(*halving(self.grid))


def is_too_fine(grid: Grid, pixel_mm: float) -> bool:
    """Whether the next level of an image pyramid is nearer that pixel size, or little coarser."""
    return 2 * grid.spacing[0] <= 1.5 * pixel_mm and min(grid.size[:2]) >= 16


def halving(grid: Grid) -> tuple[list[sparse.csr_array], Grid]:
    """The matrices along y and x that lead to the next level of an image pyramid, and its grid."""
    matrices = [_halving(count) for count in grid.shape[1:]]
    ny, nx = (matrix.shape[0] for matrix in matrices)
    half = np.multiply(grid.spacing, (0.5, 0.5, 0))
    spacing, origin = tuple(grid.spacing + 2 * half), tuple(grid.origin + half)
    return matrices, Grid((nx, ny, grid.size[2]), spacing, origin)


@lru_cache(32)
def _halving(count: int) -> sparse.csr_array:
    half = (count + 1) // 2
    columns = (2 * np.arange(half)[:, None] + np.arange(-2, 4)).clip(0, count - 1)
    places = np.repeat(np.arange(half), len(_HALVING_TAPS)), columns.ravel()
    return sparse.csr_array((np.tile(_HALVING_TAPS, half), places), (half, count))


def any_stack(scan: Image | SliceScan) -> Stack:
    """A scan's slices, however few they are."""
    name, nz = scan.source.name, scan.grid.size[2]
    if isinstance(scan, Image):
        if scan.units != "HU":
            raise DataError(f"{name}: is in {scan.units}; a motion model needs CT numbers in HU")
        pixels = scan.voxels.reshape(-1, *scan.grid.shape[1:])
        table = np.arange(len(pixels)).reshape(-1, nz).T.copy()
    else:
        pixels, counts = scan.pixels, np.bincount(scan.levels)
        frames = np.arange(counts.max())
        table = np.where(
            frames < counts[:, None], (np.cumsum(counts) - counts)[:, None] + frames, -1
        )
    return Stack(_whole_hu(pixels), scan.grid, table)


def stack_of(scan: Image | SliceScan) -> Stack:
    """A scan's slices, if they are enough to show motion by themselves."""
    name, nz, stack = scan.source.name, scan.grid.size[2], any_stack(scan)
    if stack.table.shape[1] < 2:
        raise DataError(
            f"{name}: is a single 3D scan, which shows no motion; give all the phases of a "
            "4D CT, or its cine slices"
        )
    if min(scan.grid.size[:2]) < 8 or nz < 2:
        raise DataError(f"{name}: {scan.grid} are too few to show motion; 8 x 8 x 2 is the least")
    return stack


def check_ct(stack: Stack, name: str) -> None:
    low, high = stack.pixels.min(), stack.pixels.max()
    if not low < TISSUE_HU < high:
        raise DataError(
            f"{name}: its values run from {low} to {high}, so it is not a CT in HU, with air near "
            "-1000 and tissue near 0"
        )


def tissue_in(stack: Stack) -> np.ndarray:
    """(z, y, x): where the mean over the frames is not air. Lung counts, as it moves most."""
    return stack.mean > LUNG_HU


def link_to(scan: Image | SliceScan, stack: Stack) -> ScanLink:
    paths, held = ((path.resolve(),), None) if (path := scan.source.path) else ((), scan)
    return ScanLink(stack.fingerprint(), paths, held, options=scan.source.options)


def is_linked(link: ScanLink, scan: Image | SliceScan, grid: Grid) -> bool:
    """Whether it has the slices that `link` names, and has them on `grid` or round it."""
    where = scan.grid.within(grid.box)
    if any(part.start == part.stop for part in where) or not scan.grid.part(where).matches(grid):
        return False
    return any_stack(scan).fingerprint() == link.fingerprint


def _whole_hu(pixels: np.ndarray) -> np.ndarray:
    if pixels.dtype == np.int16 and pixels.min() > PADDING_HU:
        return np.ascontiguousarray(pixels)
    whole = np.empty(pixels.shape, np.int16)
    for old, new in zip(pixels, whole, strict=True):
        new[:] = np.rint(np.where(old > PADDING_HU, np.minimum(old, 32767), DARKEST_HU))
    return whole


def moments_of(motion: Motion, stack: Stack, timeline: Timeline | None = None) -> np.ndarray:
    """(z, frame): the moment of each entry of the stack's table, or -1."""
    low, high, first, last = (timeline or motion.timeline).slabs.T
    if not np.array_equal(np.repeat(last - first, high - low), stack.frame_counts):
        raise DataError(
            f"{motion.source.name}: is damaged: its moments are not its scan's; fit again"
        )
    moments = np.repeat(first, high - low)[:, None] + np.arange(stack.table.shape[1])
    return np.where(stack.table >= 0, moments, -1)


def timeline_over(starts: np.ndarray, stack: Stack) -> Timeline:
    """The moments of a scan whose couch positions begin at these slice indices."""
    ends = np.cumsum(stack.frame_counts[starts])
    stops = [*starts[1:], stack.grid.size[2]]
    return Timeline(np.column_stack([starts, stops, [0, *ends[:-1]], ends]))
