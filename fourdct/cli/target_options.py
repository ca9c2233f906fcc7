"""The options that name a target: points, a mask or the structures of an RTSTRUCT."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fourdct.cli.common import Command, bytes_or_path, options
from fourdct.cli.image_options import read_image
from fourdct.cli.places import Point
from fourdct.cli.study_options import drawn_on_option
from fourdct.errors import DataError, OptionError

if TYPE_CHECKING:
    from fourdct.data import Image, Points, Structure
    from fourdct.io.tables.paths import Indices

    ReadStructures = Callable[[str, Sequence[str | None]], list[Structure]]

roi_option = click.option(
    "--roi",
    metavar="NAME",
    multiple=True,
    help="Which of an RTSTRUCT's structures; * stands for any text. May be repeated.",
)
index_options = options(
    click.option(
        "--indices",
        metavar="IMAGE",
        help="The tables hold voxel indices of this file, as DIR-Lab's do, and not mm.",
    ),
    click.option(
        "--first-index", type=click.IntRange(0, 1), help="Of its first voxel [default: 1]."
    ),
)


@dataclass(frozen=True)
class TargetOptions:
    point: tuple[tuple[float, float, float], ...]
    points: str | None
    structure: tuple[str, ...]
    mask: str | None
    roi: tuple[str, ...]
    drawn_on: str | None
    indices: str | None
    first_index: int | None

    @property
    def files(self) -> list[str | None]:
        return [self.points, *self.structure, self.mask, self.indices]

    @property
    def ways(self) -> list[str]:
        """The options by which a target is given."""
        return [f"--{way}" for way in ("point", "points", "structure", "mask") if vars(self)[way]]

    def structure_sets(self) -> list[str]:
        from fourdct.io.dicom.structure_set import holds_structure_set

        given = [*self.structure, *filter(None, [self.mask])]
        if missing := [place for place in given if place != "-" and not Path(place).exists()]:
            raise DataError(f"{missing[0]}: no such file or folder")
        found = [place for place in given if place != "-" and holds_structure_set(place)]
        if self.roi and not found:
            raise OptionError(
                f"--roi is for an RTSTRUCT file, and {(given or ['a point'])[0]} is none"
            )
        return found

    def read(self, structures: "ReadStructures") -> "Points | list[Structure | Image]":
        from fourdct.data import Points
        from fourdct.io.tables.paths import read_points

        sets, indices = self.structure_sets(), read_indices(self.indices, self.first_index)
        if indices and self.points is None:
            raise OptionError("--indices is for --points")
        if self.point:
            return Points.numbered(self.point, "--point")
        if self.points is not None:
            return read_points(bytes_or_path(self.points), indices)
        drawn: list[Structure | Image] = []
        for place in dict.fromkeys([*self.structure, *filter(None, [self.mask])]):
            if place in sets:
                drawn += structures(place, self.roi or [None])
            else:
                drawn.append(read_image(place, "mask" if self.mask else "structure"))
        return drawn


def read_indices(image: str | None, first: int | None) -> "Indices | None":
    from fourdct.io.movable import read_placement
    from fourdct.io.tables.paths import Indices

    if image is None and first is not None:
        raise OptionError("--first-index needs --indices")
    return None if image is None else Indices(read_placement(image), 1 if first is None else first)


def target_options(command: Command) -> Command:
    """Adds them, and passes them on as one argument, `target: TargetOptions`."""

    @click.option(
        "--point", type=Point(), multiple=True, help="The target, in mm. May be repeated."
    )
    @click.option("--points", metavar="FILE", help="Or a table with x, y, z, and perhaps name.")
    @index_options
    @click.option(
        "--structure",
        metavar="FILE",
        multiple=True,
        help="Or an RTSTRUCT, or an image that is positive inside. May be repeated.",
    )
    @click.option("--mask", metavar="IMAGE", help="The same as one --structure.")
    @roi_option
    @drawn_on_option
    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        target = TargetOptions(**{f.name: arguments.pop(f.name) for f in fields(TargetOptions)})
        if len(target.ways) > 1:
            raise click.UsageError(f"give {' or '.join(target.ways[:2])}, not both")
        if not target.ways and any(value not in (None, ()) for value in vars(target).values()):
            raise click.UsageError("--roi, --drawn-on and --indices need a target")
        command(target=target, **arguments)

    return run
