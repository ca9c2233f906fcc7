"""From contours to masks and back, with no motion."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fourdct.data import Grid, Image, Structure
from fourdct.data.boxes import in_box, places_of, widened
from fourdct.data.structures import STRUCTURE_UNITS
from fourdct.errors import DataError, OptionError
from fourdct.memory import check_grid_fits
from fourdct.planning.contours import traced
from fourdct.planning.signed_distance import drawn_box, signed_distance
from fourdct.progress import log

MOST_LABELS = 256


def to_mask(structures: Structure | Sequence[Structure], grid: Grid) -> Image:
    """A volume for each structure, which is 1 at the voxels whose centres it encloses."""
    several = [structures] if isinstance(structures, Structure) else structures
    check_grid_fits(grid, 2 * len(several), several[0].source.name)
    voxels = np.zeros((len(several), *grid.shape), np.int16)
    for volume, one in zip(voxels, several, strict=True):
        distance, part = _on_grid(one, one.name, grid)
        volume[grid.within(part.box)] = distance > 0
    labels = tuple(one.name for one in several)
    return Image(voxels, grid, None, labels, STRUCTURE_UNITS, source=several[0].source)


def to_structures(
    mask: Image, grid: Grid | None = None, names: Sequence[str] = ()
) -> list[Structure]:
    """Contours of each volume of a mask, or each value of a label map, on `grid`."""
    grid, parts = grid or mask.grid, list(_parts(mask))
    if names and len(names) != len(parts):
        raise OptionError(f"{mask.source.name} has {len(parts)} structures; give a --roi for each")
    structures = []
    for number, (index, value, own_name) in enumerate(parts):
        name, one = names[number] if names else own_name, mask.volume(index)
        distance, part = _on_grid(replace(one, voxels=one.voxels == value), name, grid)
        contours, text = traced(distance, part), "traced from a mask"
        structures.append(Structure(name, contours, None, False, text, mask.source, grid))
    return structures


def labels_of(mask: Image) -> np.ndarray | None:
    """The positive values of a mask or a label map. None if it is some other image."""
    if mask.voxels.min() < 0:
        return None
    values = np.unique(mask.voxels[mask.voxels > 0])
    is_mask = len(values) < 2 or (len(values) <= MOST_LABELS and not (values % 1).any())
    return values if is_mask else None


def _parts(mask: Image) -> Iterator[tuple[int, float, str]]:
    """The volume, the value and the name of each structure."""
    name = mask.source.name
    for index, title in enumerate(mask.names):
        if (values := labels_of(mask.volume(index))) is None:
            raise DataError(
                f"{name}: is an image or a soft mask; give up to {MOST_LABELS} whole labels on a "
                "background of 0"
            )
        if not len(values):
            raise DataError(f"{name}: {title} is empty; a mask must be positive inside")
        if not (mask.labels or mask.phases or len(mask.voxels) > 1):
            title = mask.source.path.name.partition(".")[0] if mask.source.path else "mask"
        for value in values.tolist():
            yield index, value, f"{title} {value:g}" if len(values) > 1 else title


def _on_grid(drawn: Structure | Image, title: str, grid: Grid) -> tuple[np.ndarray, Grid]:
    """Its signed distance on the part of the grid about it."""
    box, name = drawn_box(drawn), drawn.source.name
    image = drawn.grid or grid
    shape = signed_distance(drawn, box, image, max(grid.spacing[:2]))
    where = grid.within(shape.box)
    if all(side.stop > side.start for side in where):
        part = grid.part(where)
        planes = (places_of(part.part(np.s_[z : z + 1, :, :])) for z in range(part.size[2]))
        distance = np.concatenate([shape.at(places) for places in planes])
        if (distance > 0).any():
            if not in_box(box, widened(grid.box, 0.01)).all():
                log.warning("%s: %r is cut off at the edge of the image", name, title)
            millilitres = np.count_nonzero(distance > 0) * np.prod(grid.spacing) / 1000
            log.info("%r: %.2f ml", title, millilitres)
            return distance, part
    raise DataError(f"{name}: {title!r} holds no voxel of {grid}")
