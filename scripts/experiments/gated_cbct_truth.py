"""Writes a FOLDER with the analytic phantom around its tumour: truth, tumour and region (.mha).

The truth is end-exhale or, given a BINNING, the mean state of each bin's views.
"""

import click
import numpy as np

from fourdct.data import Binning, Grid, Image
from fourdct.io import atomic, read_as, write
from fourdct.metrics.masks import ball_mask
from fourdct.simulate.analytic import TUMOUR, volume_at

MARGIN_MM = 8


def region() -> Grid:
    """Voxels of 1 mm that hold the tumour in all its positions (Rit et al. 2007, section 2.4)."""
    ends = np.array([TUMOUR.at(amplitude).centre for amplitude in (0, 1)])
    reach = np.add(TUMOUR.exhaled.radii, MARGIN_MM)
    size = np.ptp(ends, axis=0) + 2 * reach + 1
    return Grid(tuple(size), (1, 1, 1), tuple(ends.min(axis=0) - reach))


def mean_amplitudes(binning: Binning) -> np.ndarray:
    assert binning.record is not None and binning.record.signal is not None
    return binning.weights @ binning.record.signal / binning.weights.sum(axis=1)


@click.command(help=__doc__)
@click.argument("binning", nargs=-1)
@click.argument("folder")
def main(binning: tuple[str, ...], folder: str) -> None:
    amplitudes = mean_amplitudes(read_as(binning[0], Binning)) if binning else [0.0]
    grid, radius = region(), TUMOUR.exhaled.radii[0]
    images = {
        "truth": [volume_at(amplitude, grid) for amplitude in amplitudes],
        "tumour": [ball_mask(grid, TUMOUR.at(a).centre, radius) for a in amplitudes],
        "region": [np.ones(grid.shape)],
    }
    with atomic.folder(folder) as new:
        for name, volumes in images.items():
            write(Image(np.array(volumes, np.float32), grid), new / f"{name}.mha")


if __name__ == "__main__":
    main()
