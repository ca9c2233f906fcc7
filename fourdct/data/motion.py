"""Motion: surrogates times B-spline fields."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fourdct.data.grid import Grid
from fourdct.data.image import Image
from fourdct.data.projections import ProjectionScan
from fourdct.data.scan import SliceScan
from fourdct.data.source import Source
from fourdct.scan_settings import ScanSettings

UNGATED_METHOD = "conjugate"


@dataclass(frozen=True, eq=False)
class Deformation:
    """Huang 2024, eq. 3. At moment t, the point x shows the tissue that the reference has at

    x + sum over k of surrogates[t, k] * spline(fields[k])(x).
    """

    surrogates: np.ndarray
    """(moment, surrogate), float32. A row is a state; the state of all zeros is the reference."""
    fields: np.ndarray
    """(surrogate, axis, z, y, x): cubic B-spline coefficients in mm along L, P and S; float32."""
    density: np.ndarray
    """(surrogate, z): a spline along z for the relative change of lung density; float32."""
    control_grid: Grid

    def __post_init__(self) -> None:
        _, count = self.surrogates.shape
        shapes = (count, 3, *self.control_grid.shape), (count, self.control_grid.size[2])
        if (self.fields.shape, self.density.shape) != shapes or min(self.control_grid.size) < 4:
            raise ValueError(f"the splines do not suit {count} time courses on {self.control_grid}")


@dataclass(frozen=True, eq=False)
class Timeline:
    """The moments at which a scan saw the patient, and which slices it took at each."""

    positions: np.ndarray
    """(couch position, 4): its levels from and up to, and its moments from and up to."""
    times: np.ndarray | None = None
    """(moment): seconds on the scan's clock, if it has one."""
    phases: np.ndarray | None = None
    """(moment): percent of the breath, if the scan is sorted."""
    helical: bool = False
    """There are no slabs: each level is a position, and time runs smoothly along z."""
    seen: np.ndarray | None = None
    """(level, 2): its moments from and up to, in a spiral scan. That has one position for all."""

    def __post_init__(self) -> None:
        low, high, first, last = self.positions.T
        for starts, stops in ((low, high), (first, last)):
            if not np.array_equal(starts, [0, *stops[:-1]]) or (stops <= starts).any():
                raise ValueError("couch positions must share out the levels and the moments")
        if any(v is not None and v.shape != (self.count,) for v in (self.times, self.phases)):
            raise ValueError("there must be one time, and one phase, for each moment")
        if self.seen is not None:
            if self.positions.shape != (1, 4) or self.seen.shape != (high[0], 2):
                raise ValueError("a spiral scan has one position, and moments for each level")
            first, last = self.seen.T
            if not ((first >= 0) & (first < last) & (last <= self.count)).all():
                raise ValueError("each level must be seen at some of the moments")

    @property
    def slabs(self) -> np.ndarray:
        """As `positions`, but of the levels that were taken together; they may share moments."""
        if self.seen is None:
            return self.positions
        levels = np.arange(len(self.seen))
        return np.column_stack([levels, levels + 1, self.seen])

    @property
    def count(self) -> int:
        return int(self.positions[-1, 3])

    @property
    def moments_by_position(self) -> list[slice]:
        """The moments of each couch position."""
        return [slice(first, last) for first, last in self.positions[:, 2:]]

    @property
    def position_of(self) -> np.ndarray:
        """(moment): its couch position."""
        return np.repeat(np.arange(len(self.positions)), np.diff(self.positions[:, 2:]).ravel())


@dataclass(frozen=True, eq=False)
class ScanLink:
    """Names the scan that a result belongs to, so that the scan itself need not cross a pipe."""

    fingerprint: str
    paths: tuple[Path, ...] = ()
    """Where to look for it, in order."""
    held: Image | SliceScan | ProjectionScan | None = None
    """The scan itself, if it came from a pipe and so has no path."""
    settings: ScanSettings | None = None
    """How to read it, if it is a scan of views at one of `paths`."""

    @property
    def has_views(self) -> bool:
        return self.settings is not None or isinstance(self.held, ProjectionScan)

    def names(self, scan: ProjectionScan) -> bool:
        if isinstance(self.held, ProjectionScan):
            return scan is self.held or scan.fingerprint() == self.held.fingerprint()
        return scan.fingerprint() == self.fingerprint

    @classmethod
    def to(cls, scan: ProjectionScan) -> "ScanLink":
        if scan.source.path is None:
            return cls("", held=scan)  # It speaks for itself, and its views may be slow to come.
        return cls(scan.fingerprint(), (scan.source.path.resolve(),), settings=scan.settings)


@dataclass(frozen=True, eq=False)
class Registration:
    """How slices were matched to a reference image of their own, such as a breath-hold scan."""

    reference: ScanLink
    grid: Grid
    """The reference's."""
    region: np.ndarray
    """(axis, 2): the box, in the slices' mm, in which the motion is known."""
    moments: np.ndarray
    z: np.ndarray
    """(slice): when and where it was taken."""
    before: np.ndarray
    after: np.ndarray
    """(slice): its mean absolute difference in HU from the reference, unmoved and moved."""
    in_lung: np.ndarray
    """(slice): whether those are over its lungs. Without any, they are over the body."""
    failed: np.ndarray

    def __post_init__(self) -> None:
        columns = self.moments, self.z, self.before, self.after, self.in_lung, self.failed
        if {column.shape for column in columns} != {(len(self.z),)} or not len(self.z):
            raise ValueError("a registration needs the same facts about each slice")
        if self.region.shape != (3, 2) or (np.diff(self.region) <= 0).any():
            raise ValueError("a registration's region must be a box")

    @property
    def mean_residuals(self) -> tuple[float, float]:
        """Before and after, of the slices with lung if there are any."""
        counted = self.in_lung | (not self.in_lung.any())
        return float(self.before[counted].mean()), float(self.after[counted].mean())


@dataclass(frozen=True, eq=False)
class Motion:
    """How a patient moved during a scan.

    The reference is the mid-position of `breath`, unless there is a `registration`. Then it is
    that one's image, and the last surrogate is 1 throughout the scan.
    """

    deformation: Deformation
    timeline: Timeline
    breath: np.ndarray
    """(step, surrogate): a representative breath from end-inhale, in equal steps of time. There is
    one step only, if the scan is too short to show a breath."""
    deepest: np.ndarray
    shallowest: np.ndarray
    """(surrogate): the states at the ends of the deepest and the shallowest inhalation."""
    misfit: np.ndarray
    """(moment): how far its slices are from the model's, in HU."""
    explained: float
    """The share of the slices' variation over time that the motion accounts for."""
    method: str
    grid: Grid
    """The scan's."""
    scan: ScanLink
    source: Source = field(default_factory=Source)
    registration: Registration | None = None

    def __post_init__(self) -> None:
        moments, count = self.deformation.surrogates.shape
        if (
            (self.timeline.count, self.timeline.positions[-1, 1]) != (moments, self.grid.size[2])
            or self.misfit.shape != (moments,)
            or {self.breath.shape[1:], self.deepest.shape, self.shallowest.shape} != {(count,)}
            or not len(self.breath)
        ):
            raise ValueError("its time courses, moments and states do not belong together")
        if self.registration and not np.isin(self.registration.moments, range(moments)).all():
            raise ValueError("its slices were not taken at its moments")
        if self.ungated and count != 2:
            raise ValueError("an ungated scan's motion is a velocity and an acceleration")

    @property
    def linked_paths(self) -> tuple[Path, ...]:
        """Of the files that it needs, which nothing made from it may overwrite."""
        return self.scan.paths + (self.registration.reference.paths if self.registration else ())

    @property
    def known_box(self) -> np.ndarray:
        """(axis, 2): where it was measured."""
        return self.registration.region if self.registration else self.grid.box

    @property
    def image_grid(self) -> Grid:
        """The usual one for images: the scan's, or a registration's reference's in `known_box`."""
        if not self.registration:
            return self.grid
        grid = self.registration.grid
        low, high = (self.known_box.T - grid.origin) / grid.spacing
        first, last = np.ceil(low - 1e-6), np.floor(high + 1e-6)
        size = np.maximum(last - first + 1, 1)
        return Grid(tuple(size), grid.spacing, tuple(grid.origin + first * grid.spacing))

    @property
    def ungated(self) -> bool:
        """Then each slice's reference is its state when the source passed it, and the surrogates are
        the turns since then and their square. The fields lead from the reference, not to it."""
        return self.method == UNGATED_METHOD

    @property
    def cone_beam(self) -> bool:
        """Then it has a moment for each view, and its grid is the field of view."""
        return self.scan.has_views and self.timeline.seen is None and not self.ungated
