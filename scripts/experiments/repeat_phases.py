"""All that a sorted 4D CT can say about each moment: the volume of that moment's phase."""

from dataclasses import replace
from pathlib import Path

import click

from fourdct.data import Image, SliceTags
from fourdct.io import read_as, write
from fourdct.io.tables.moments import read_moments


@click.command(help=__doc__)
@click.argument("scan")
@click.argument("moments", type=click.Path(exists=True, path_type=Path))
@click.argument("output")
def main(scan: str, moments: Path, output: str) -> None:
    image, phases = read_as(scan, Image), read_moments(moments).phases
    if image.phases is None or phases is None:
        raise click.UsageError("the scan and the moments both need phases")
    voxels = image.voxels[[image.phases.index(phase) for phase in phases]]
    write(replace(image, voxels=voxels, phases=None, labels=None, tags=SliceTags()), output)


if __name__ == "__main__":
    main()
