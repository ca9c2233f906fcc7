"""What a cone-beam or multi-row fan-beam scanner measured, view by view."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fourdct.data.correction import Correction, Corrector
from fourdct.data.source import Source
from fourdct.scan_settings import TOPS, ScanSettings

BATCH_PIXELS = 1 << 20
WIDEST_FAN_BEAM_CONE = 0.1
"""Radians from edge to edge. A linac's panel has 0.2 or more."""
Margins = tuple[tuple[int, int], tuple[int, int]]
"""Counts of the first and the last columns, and of the first and the last rows."""
NO_MARGINS: Margins = (0, 0), (0, 0)


@dataclass(frozen=True, eq=False)
class Geometry:
    """Where the source and the detector were at each view, in LPS mm about the isocentre.

    The pixel in row j and column i has (u, v) = corners[view] + (i, j) * pitch. On a flat
    detector it lies at origins + u * u_axes + v * v_axes. A cylindrical one touches that plane
    along u = 0 and bends towards the source, and u is measured along its arc.
    """

    sources: np.ndarray
    """(view, 3)"""
    origins: np.ndarray
    """(view, 3): the detector's point (u, v) = (0, 0)."""
    u_axes: np.ndarray
    v_axes: np.ndarray
    """(view, 3): unit vectors at right angles, of either handedness."""
    corners: np.ndarray
    """(view, 2): (u, v) of the first pixel's centre."""
    size: tuple[int, int]
    """Columns, rows."""
    pitch: tuple[float, float]
    radius: float = 0.0
    """The radius of a cylindrical detector; 0 for a flat one."""

    def __post_init__(self) -> None:
        vectors = self.sources, self.origins, self.u_axes, self.v_axes
        if {v.shape for v in vectors} != {(len(self), 3)} or self.corners.shape != (len(self), 2):
            raise ValueError("a geometry needs one source and one detector for each view")
        numbers = (*vectors, self.corners, self.pitch, self.radius)
        if not all(np.isfinite(values).all() for values in numbers):
            raise ValueError("a geometry needs finite numbers")
        if min(len(self), *self.size) < 1 or min(self.pitch) <= 0 or self.radius < 0:
            raise ValueError("a geometry needs views, and pixels of a positive size")

    def __len__(self) -> int:
        return len(self.sources)

    @cached_property
    def normals(self) -> np.ndarray:
        """(view, 3): the detector's unit normal, on the side of the source."""
        normals = np.cross(self.u_axes, self.v_axes)
        return normals * np.sign(((self.sources - self.origins) * normals).sum(axis=1))[:, None]

    @property
    def angles(self) -> np.ndarray:
        """(view): the source's angle in degrees, unwrapped; 0 is in front and 90 on the left."""
        return np.degrees(np.unwrap(np.arctan2(self.sources[:, 0], -self.sources[:, 1])))

    @property
    def upright(self) -> bool:
        """Whether the detector's columns run along z."""
        return bool(np.abs(self.v_axes[:, :2]).max() < 1e-3)

    @property
    def couch_moves(self) -> bool:
        """Whether the detector travels along z, so that the views do not lie on one orbit."""
        return self.upright and bool(np.ptp(self.origins[:, 2]) > self.size[1] * self.pitch[1] / 8)

    def pixel_centres(self, view: int) -> np.ndarray:
        """(row, column, 3)"""
        u, v = (self.corners[view, a] + self.pitch[a] * np.arange(self.size[a]) for a in (0, 1))
        bulge = np.zeros_like(u)
        if self.radius:
            turn = u / self.radius
            u, bulge = self.radius * np.sin(turn), self.radius * (1 - np.cos(turn))
        row = self.origins[view] + np.outer(u, self.u_axes[view])
        row += np.outer(bulge, self.normals[view])
        return row + np.outer(v, self.v_axes[view])[:, None]

    def pixels_at(self, views: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(view, point, 2): the column and row that each point projects to; NaN if to none."""
        axes = np.stack([self.u_axes, self.v_axes, self.normals], axis=1)[views]
        sources = self.sources[views]
        u, v, height = np.einsum("aij,aj->ia", axes, sources - self.origins[views])[..., None]
        du, dv, dh = (axes @ (points - sources[:, None]).swapaxes(1, 2)).swapaxes(0, 1)
        dh = np.where(dh < 0, dh, np.nan)
        along = -height / dh
        if radius := self.radius:
            square, half = du**2 + dh**2, u * du + (height - radius) * dh
            rest = u**2 + (height - radius) ** 2 - radius**2
            with np.errstate(invalid="ignore"):
                along = (np.sqrt(half**2 - square * rest) - half) / square
        u, v = u + along * du, v + along * dv
        if radius:
            u = radius * np.arctan2(u, radius - height - along * dh)
        return (np.stack([u, v], axis=-1) - self.corners[views, None]) / self.pitch

    @property
    def offsets(self) -> np.ndarray:
        """(view, 2): how far the detector's centre is from the isocentre, along u and v."""
        along = [(self.origins * axes).sum(axis=1) for axes in (self.u_axes, self.v_axes)]
        return np.column_stack(along) + self.corners + self.extent / 2

    @property
    def extent(self) -> np.ndarray:
        """The distance from the first pixel's centre to the last, along u and v."""
        return np.multiply(np.subtract(self.size, 1), self.pitch)

    def flipped(self, columns: bool, rows: bool) -> "Geometry":
        """The same pixels, numbered from the other end."""
        return replace(
            self,
            u_axes=-self.u_axes if columns else self.u_axes,
            v_axes=-self.v_axes if rows else self.v_axes,
            corners=np.where([columns, rows], -self.corners - self.extent, self.corners),
        )

    def cropped(self, margins: ArrayLike) -> "Geometry":
        """Leaves out these `Margins` of the detector. Negative ones widen it."""
        before, after = np.transpose(margins)
        columns, rows = (self.size - before - after).tolist()
        return replace(self, corners=self.corners + before * self.pitch, size=(columns, rows))

    def repositioned(self, taken: str, actual: str) -> "Geometry":
        """Gives the geometry about a patient who was `taken` to lie in another position."""
        turn = _from_head_first_supine(taken) @ _from_head_first_supine(actual).T
        names = "sources", "origins", "u_axes", "v_axes"
        return replace(self, **{name: getattr(self, name) @ turn for name in names})

    def with_panel_moved(self, offset: float, degrees: float) -> "Geometry":
        """Moves a flat panel as `ScanSettings.detector_offset` and `detector_turn` say."""
        normals, centres = self.normals, self.corners + self.extent / 2
        sin, cos = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
        u, v = (cos * axes + sin * np.cross(normals, axes) for axes in (self.u_axes, self.v_axes))
        across = np.cross([0, 0, 1], normals)
        shifts = offset * across / np.linalg.norm(across, axis=1, keepdims=True)
        shifts += centres[:, :1] * (self.u_axes - u) + centres[:, 1:] * (self.v_axes - v)
        corners = self.corners + np.column_stack([(shifts * axes).sum(axis=1) for axes in (u, v)])
        return replace(self, u_axes=u, v_axes=v, corners=corners)

    def corrected(self, settings: ScanSettings) -> "Geometry":
        negated = [settings.negate_u_offset, settings.negate_v_offset]
        turn = np.radians(settings.angle_offset - 2 * settings.reverse_rotation * self.angles)
        sin, cos = np.sin(turn), np.cos(turn)

        def turned(vectors: np.ndarray) -> np.ndarray:
            x, y, z = vectors.T
            return np.column_stack([cos * x - sin * y, sin * x + cos * y, z])

        return Geometry(
            turned(self.sources),
            turned(self.origins),
            turned(self.u_axes),
            turned(self.v_axes),
            self.corners - 2 * self.offsets * negated,
            self.size,
            self.pitch,
            self.radius,
        ).flipped(settings.flip_columns, settings.flip_rows)


def _from_head_first_supine(position: str) -> np.ndarray:
    """The rotation from the LPS axes of a patient who lies so to those of one in `position`."""
    top, inward = np.radians(TOPS[position[2:]]), 1 if position.startswith("HF") else -1
    sin, cos = np.rint([np.sin(top), np.cos(top)])
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]) * [inward, 1, inward]


def circular_geometry(
    angles: np.ndarray,
    size: tuple[int, int],
    pitch: tuple[float, float],
    source_to_axis: float = 1000.0,
    source_to_detector: float = 1500.0,
    offset: float = 0.0,
) -> Geometry:
    """An ideal orbit about the S axis, with the detector moved along u by `offset`."""
    sin, cos = np.sin(np.radians(angles)), np.cos(np.radians(angles))
    outward = np.column_stack([sin, -cos, 0 * sin])
    corner = np.array([offset, 0]) - np.multiply(np.subtract(size, 1), pitch) / 2
    return Geometry(
        source_to_axis * outward,
        (source_to_axis - source_to_detector) * outward,
        np.column_stack([cos, sin, 0 * sin]),
        np.tile([0.0, 0.0, 1.0], (len(angles), 1)),
        np.tile(corner, (len(angles), 1)),
        size,
        pitch,
    )


def fan_geometry(
    angles: np.ndarray,
    heights: np.ndarray,
    size: tuple[int, int],
    pitch: tuple[float, float],
    source_to_axis: float = 595.0,
    source_to_detector: float = 1085.6,
    offset: float = 0.0,
    flat: bool = False,
    shifts: np.ndarray | None = None,
) -> Geometry:
    """A CT scanner's orbit, with its focal centre and the detector's origin at z = `heights`.

    `shifts` (view, 3) are those of a flying focal spot, which the detector does not follow: in
    angle (degrees), z and radius (mm).
    """
    orbit = circular_geometry(angles, size, pitch, source_to_axis, source_to_detector, offset)
    turn, rise, reach = np.zeros(3) if shifts is None else np.transpose(shifts)
    spots, radii = np.radians(angles + turn), source_to_axis + reach
    return replace(
        orbit,
        sources=np.column_stack([radii * np.sin(spots), -radii * np.cos(spots), heights + rise]),
        origins=np.column_stack([orbit.origins[:, :2], heights]),
        radius=0.0 if flat else source_to_detector,
    )


@dataclass(frozen=True, eq=False)
class ProjectionScan:
    """Views that stay in their files until they are asked for."""

    geometry: Geometry
    views: Callable[[np.ndarray], np.ndarray] = field(repr=False)
    """Maps view indices to fresh, finite float32 line integrals (view, row, column).

    Several threads may call it at once. A damaged view raises DataError.
    """
    times: np.ndarray | None = None
    """(view): seconds since the first."""
    started: float | None = None
    """The time of day of the first view, in seconds since midnight."""
    water: float | None = None
    """Water's attenuation in 1/mm, if the scan states it."""
    source: Source = field(default_factory=Source)
    settings: ScanSettings = field(default_factory=ScanSettings)
    """The settings that it was read with. The geometry and the views already obey them."""
    excerpts: Callable[[], Iterable[bytes]] | None = field(default=None, repr=False)
    """A little of every view as it is stored, if that is quicker to get than the views."""
    shaded: Margins = NO_MARGINS
    """What was left out of the stored views, because the collimator shades it."""
    open_beam: np.ndarray | None = field(default=None, repr=False)
    """(row, column): the detector's reading without a patient, if that is not uniform."""
    correction: Correction | None = None
    """What has been taken out of the views, other than a lag alone."""

    def __post_init__(self) -> None:
        if self.times is not None and self.times.shape != (len(self.geometry),):
            raise ValueError(f"{len(self.times)} times for {len(self.geometry)} views")

    @property
    def fan_beam(self) -> bool:
        """Whether the views are a CT scanner's, rather than a linac's cone beam.

        A narrow flat panel on one orbit may be either, so it counts only if it came as DICOM.
        """
        geometry = self.geometry
        narrow = geometry.size[1] * geometry.pitch[1] < WIDEST_FAN_BEAM_CONE * geometry.radius
        return bool(self.source.dicom) or geometry.couch_moves or (narrow and geometry.upright)

    def noted(self, *notes: str) -> "ProjectionScan":
        """Adds to the notes on how it was read."""
        return replace(self, source=replace(self.source, notes=(*self.source.notes, *notes)))

    def with_correction(self, correction: Correction) -> "ProjectionScan":
        """Gives a scan whose views are corrected as they are read. It keeps its fingerprint."""
        correct = Corrector(correction, self.geometry.size, self.geometry.pitch, self.open_beam)

        def views(indices: np.ndarray) -> np.ndarray:
            if correction == Correction():
                return self.views(indices)
            before = (np.arange(len(self.geometry))[indices] - 1).clip(0)
            return correct(self.views(indices), self.views(before) if correction.lag else None)

        water = correction.water or self.water
        return replace(
            self, views=views, water=water, excerpts=self._excerpts, correction=correction
        )

    def only(self, chosen: np.ndarray) -> "ProjectionScan":
        """Gives a scan of the chosen views alone."""
        each = ("sources", "origins", "u_axes", "v_axes", "corners")
        return replace(
            self,
            geometry=replace(self.geometry, **{k: getattr(self.geometry, k)[chosen] for k in each}),
            views=lambda indices: self.views(chosen[indices]),
            times=None if self.times is None else self.times[chosen],
            excerpts=None,
        )

    def batches(self) -> Iterator[np.ndarray]:
        """All the views in order, a few megabytes at a time."""
        count, (columns, rows) = len(self.geometry), self.geometry.size
        step = max(BATCH_PIXELS // (columns * rows), 1)
        for first in range(0, count, step):
            yield self.views(np.arange(first, min(first + step, count)))

    def fingerprint(self) -> str:
        """Hashes the geometry, the times, and the `telling_rows` of every view."""
        # Of the whole detector, so that it does not depend on where the shade is taken to end.
        geometry, digest = self.geometry.cropped(np.negative(self.shaded)), hashlib.sha256()
        places = geometry.sources, geometry.u_axes, geometry.v_axes, geometry.offsets
        sizes = np.array([*geometry.size, *geometry.pitch, geometry.radius])
        for numbers in (*places, sizes, np.empty(0) if self.times is None else self.times):
            # Rounded, because sines differ in their last bit from machine to machine.
            digest.update(np.rint(numbers * 1024).astype("<i8").tobytes())
        for part in self._excerpts():
            digest.update(part)
        return digest.hexdigest()[:32]

    def _excerpts(self) -> Iterable[bytes]:
        if self.excerpts:
            return self.excerpts()
        count, rows = len(self.geometry), self.geometry.size[1]
        views = enumerate(view for batch in self.batches() for view in batch)
        return (view[telling_rows(index, count, rows)].tobytes() for index, view in views)


def telling_rows(view: int, count: int, rows: int) -> slice:
    """Picks the rows to hash: all of the first, middle and last views, else the middle one."""
    return slice(0, rows) if view in (0, count // 2, count - 1) else slice(rows // 2, rows // 2 + 1)
