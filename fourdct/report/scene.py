"""Which images are shown, which volumes go together, and where they are cut."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fourdct.data import Image
from fourdct.data.boxes import describe_box, overlap
from fourdct.data.scores import Scores, VolumeScore
from fourdct.errors import DataError, OptionError
from fourdct.metrics.masks import SOLID_HU, lung_mask
from fourdct.metrics.score import SLAB_BOUNDARY, artifact_score, in_hu, slab_boundaries
from fourdct.motion.breath import phases_apart
from fourdct.progress import quietly
from fourdct.threads import in_threads

USUAL_WINDOW_HU = (-225.0, 1550.0)
"""The level and width that show both lung and soft tissue."""
MARGIN_MM = 20.0


@dataclass(frozen=True)
class View:
    """A plane, with the head at the top, or the front if it is axial."""

    name: str
    across: int
    """The axis that grows from left to right: x (0) or y (1)."""
    upright: int
    """The other axis within it: z (2), which grows upward, or y (1), which grows downward."""
    sides: str
    """The patient's directions at its left, right, top and bottom."""

    @property
    def normal(self) -> int:
        return 3 - self.across - self.upright


VIEWS = View("Coronal", 0, 2, "RLSI"), View("Sagittal", 1, 2, "APSI"), View("Axial", 0, 1, "RLAP")


@dataclass(frozen=True, eq=False)
class Pane:
    title: str
    image: Image
    scores: Scores
    shown: tuple[int, ...]
    """Its volume in each frame of the film."""

    def index_at(self, view: View, place: float) -> int | None:
        """The index of the cut that holds a place along the view's normal, if there is one."""
        grid, axis = self.image.grid, view.normal
        low, high = grid.box[axis]
        return int(np.abs(grid.centres(axis) - place).argmin()) if low <= place <= high else None

    def cut(self, view: View, index: int) -> np.ndarray:
        """(volume, upright, across), with both axes rising."""
        return np.moveaxis(self.image.voxels, 3 - view.normal, 0)[index]


@dataclass(frozen=True, eq=False)
class Scene:
    panes: tuple[Pane, ...]
    """The image before, if any, and then the image itself. Each keeps its own grid."""
    box: np.ndarray
    """(axis, 2): the part that is shown, in mm."""
    centre: np.ndarray
    """Where the views cross."""
    frame: int
    """The frame of a still, and the first that a page shows."""
    window: tuple[float, float]
    """The level and the width."""
    span: tuple[float, float] | None
    """The range of the values, if they are not those of a CT."""

    @property
    def frames(self) -> int:
        return len(self.panes[0].shown)

    @property
    def on_one_grid(self) -> bool:
        return self.panes[0].image.grid.matches(self.panes[-1].image.grid)


def set_scene(
    image: Image,
    before: Image | None,
    through: np.ndarray | None,
    phase: str | None,
    window: tuple[float, float] | None,
) -> Scene:
    """Shows the worst volume unless `phase` is given, and the right lung unless `through`."""
    if window is not None and not (np.isfinite(window).all() and window[1] > 0):
        raise OptionError("--window needs a level, and a width above 0")
    given = {"Image": image} if before is None else {"Before": before, "After": image}
    if before is not None:
        _check_overlap(image, before)
    orders = _paired(list(given.values()))
    frame = None if phase is None else _frame_named(phase, list(given.values()), orders)
    images = [in_hu(each) if each.units in ("HU", "1/mm") else each for each in given.values()]
    panes = tuple(map(Pane, given, images, map(_scores, images), orders))
    low, high = float(images[-1].voxels.min()), float(images[-1].voxels.max())
    is_ct = images[-1].units == "HU" and low < SOLID_HU < high
    span = None if is_ct else (low, high if high > low else low + max(abs(low), 1))
    box = _shown_box(images, is_ct)
    centre = _usual_centre(images[-1], box, is_ct) if through is None else through
    box = np.column_stack([np.minimum(box[:, 0], centre), np.maximum(box[:, 1], centre)])
    usual = USUAL_WINDOW_HU if span is None else (sum(span) / 2, span[1] - span[0])
    frame = _worst_frame(panes) if frame is None else frame
    return Scene(panes, box, centre, frame, window or usual, span)


def _check_overlap(image: Image, before: Image) -> None:
    one, other = image.grid.box, before.grid.box
    if (np.diff(overlap(one, other)) <= 0).any():
        raise DataError(
            f"{before.source.name}: lies at {describe_box(other)}, wholly outside "
            f"{image.source.name} at {describe_box(one)}; give two images of one scan"
        )


def _paired(images: Sequence[Image]) -> list[tuple[int, ...]]:
    """Each image's volume in each frame: by nearest phase, else in order. A lone one stays."""
    lead = max(reversed(images), key=lambda image: len(image.voxels))
    count, orders = len(lead.voxels), []
    for image in images:
        if len(image.voxels) == 1:
            order = np.zeros(count, int)
        elif image is not lead and image.phases and lead.phases:
            order = phases_apart(lead.phases, image.phases).argmin(axis=1)
        elif len(image.voxels) == count:
            order = np.arange(count)
        else:
            raise DataError(
                f"{image.source.name}: has {len(image.voxels)} volumes and {lead.source.name} has "
                f"{count}, with no phases to pair them by; pick one with convert --volume"
            )
        orders.append(tuple(order.tolist()))
    return orders


def _frame_named(phase: str, images: list[Image], orders: list[tuple[int, ...]]) -> int:
    for image, order in zip(reversed(images), reversed(orders), strict=True):
        for frame, volume in enumerate(order):
            if image.names[volume] in (phase, f"{phase}%", f"volume {phase}"):
                return frame
    raise OptionError(
        f"--phase {phase}: {images[-1].source.name} has only {', '.join(images[-1].names)}"
    )


def _scores(image: Image) -> Scores:
    """Scores a 4D image for sorting artifacts only, since finding each phase's lungs is slow."""
    count = len(image.voxels)
    if count == 1 and image.units == "HU":
        with quietly():  # A lack of lungs shows as an empty cell.
            return artifact_score(image)
    found: dict[int, VolumeScore] = {}
    in_threads(lambda index: found.setdefault(index, slab_boundaries(image, index)), range(count))
    return Scores(tuple(found[index] for index in range(count)), image.source)


def _worst_frame(panes: Sequence[Pane]) -> int:
    pane = max(panes, key=lambda pane: len(pane.image.voxels) > 1)
    peaks = [pane.scores.volumes[volume].values[SLAB_BOUNDARY] or 0 for volume in pane.shown]
    return int(np.argmax(peaks))


def _shown_box(images: Sequence[Image], is_ct: bool) -> np.ndarray:
    """The box of all the slices, cropped in x and y to what is ever solid if they are a CT's."""
    boxes = []
    for image in images:
        box = image.grid.box
        if is_ct and (solid := image.voxels.max(axis=(0, 1)) > SOLID_HU).any():
            for axis in (0, 1):
                places = image.grid.centres(axis)[solid.any(axis=axis)]
                margin = max(MARGIN_MM, image.grid.spacing[axis])
                box[axis] = np.clip([places[0] - margin, places[-1] + margin], *box[axis])
        boxes.append(box)
    return np.column_stack([np.min(boxes, axis=0)[:, 0], np.max(boxes, axis=0)[:, 1]])


def _usual_centre(image: Image, box: np.ndarray, is_ct: bool) -> np.ndarray:
    """A place in the right lung, so that both views cross the dome of the diaphragm."""
    grid = image.grid
    if not is_ct or not (lungs := lung_mask(image.voxels[0], grid)).any():
        return np.clip(box, grid.box[:, :1], grid.box[:, 1:]).mean(axis=1)
    shares = (lungs.sum(axis=others).cumsum() for others in ((0, 1), (0, 2), (1, 2)))
    return np.array(
        [
            grid.centres(axis)[np.searchsorted(share, fraction * share[-1])]
            for axis, (share, fraction) in enumerate(zip(shares, (0.25, 0.5, 0.5), strict=True))
        ]
    )
