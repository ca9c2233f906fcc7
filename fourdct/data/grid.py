"""Where voxels lie."""

from dataclasses import dataclass

import numpy as np

Triple = tuple[float, float, float]
SAME_PLACE_MM = 0.01


@dataclass(frozen=True)
class Grid:
    """Voxel centres along the patient's left, posterior and superior axes.

    Triples are (x, y, z); arrays on the grid are indexed (z, y, x).
    """

    size: tuple[int, int, int]
    spacing: Triple
    origin: Triple

    def __post_init__(self) -> None:
        for name, plain in (("size", int), ("spacing", float), ("origin", float)):
            values = tuple(plain(value) for value in getattr(self, name))
            if len(values) != 3 or not np.isfinite(values).all():
                raise ValueError(f"a grid's {name} needs three finite numbers, not {values}")
            object.__setattr__(self, name, values)
        if min(self.size) < 1 or min(self.spacing) <= 0:
            raise ValueError(f"a grid's size and spacing must be positive: {self}")

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.size[2], self.size[1], self.size[0]

    def centres(self, axis: int) -> np.ndarray:
        """Voxel centres in mm along x (0), y (1) or z (2)."""
        return self.origin[axis] + self.spacing[axis] * np.arange(self.size[axis])

    @property
    def box(self) -> np.ndarray:
        """(axis, 2): where the voxels begin and end, in mm."""
        start = np.subtract(self.origin, np.divide(self.spacing, 2))
        return np.column_stack([start, start + np.multiply(self.size, self.spacing)])

    def within(self, box: np.ndarray) -> tuple[slice, slice, slice]:
        """Along z, y and x: the voxels whose centres lie in a box (axis, 2). There may be none."""
        z, y, x = (
            slice(*np.searchsorted(self.centres(axis), box[axis] + [-1e-6, 1e-6]).tolist())
            for axis in (2, 1, 0)
        )
        return z, y, x

    def part(self, where: tuple[slice, slice, slice]) -> "Grid":
        """The grid of `voxels[where]`."""
        kept = [self.centres(axis)[part] for axis, part in enumerate(where[::-1])]
        steps = [
            step * (part.step or 1) for step, part in zip(self.spacing, where[::-1], strict=True)
        ]
        return Grid(
            *zip(*((len(c), s, c[0]) for c, s in zip(kept, steps, strict=True)), strict=True)
        )

    def places(self, chosen: np.ndarray) -> np.ndarray:
        """(voxel, xyz) in mm, of the voxels that are `chosen` (z, y, x)."""
        return np.argwhere(chosen)[:, ::-1] * self.spacing + self.origin

    def padded(self, mm: np.ndarray) -> "Grid":
        """The grid with whole voxels added on both sides, at least `mm` along each axis."""
        return self.resized(tuple(self.size + 2 * np.ceil(mm / self.spacing)), self.spacing)

    def matches(self, other: "Grid") -> bool:
        return self.size == other.size and all(
            np.allclose(self.centres(axis), other.centres(axis), rtol=0, atol=SAME_PLACE_MM)
            for axis in range(3)
        )

    def resized(
        self, size: tuple[int, int, int] | None = None, spacing: Triple | None = None
    ) -> "Grid":
        """A grid about the same centre. Given only one of the two, it covers the same extent."""
        extent = np.multiply(self.size, self.spacing)
        if size is None:
            counts = np.maximum(np.rint(extent / (spacing or self.spacing)), 1)
        else:
            counts = np.array(size)
        steps = extent / counts if spacing is None else np.array(spacing)
        centre = self.origin + (extent - self.spacing) / 2
        return Grid(tuple(counts), tuple(steps), tuple(centre - (counts - 1) * steps / 2))

    def __str__(self) -> str:
        size, spacing = (" x ".join(f"{v:.5g}" for v in t) for t in (self.size, self.spacing))
        origin = ", ".join(f"{v:.6g}" for v in self.origin)
        return f"{size} voxels of {spacing} mm from ({origin})"
