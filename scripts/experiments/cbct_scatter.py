"""Scans each CT in a cone beam with scatter, beam hardening and lag, and corrects it.

Prints the RMS difference in HU from the FDK of ideal views, inside the body.
"""

from dataclasses import replace

import click
import numpy as np
from scipy import ndimage

from fourdct import Grid, Image, ProjectionScan, ScanSettings, recon_fdk
from fourdct.data.image import AIR_HU, USUAL_WATER
from fourdct.data.projections import circular_geometry
from fourdct.io import read_as
from fourdct.recon.cone_beam.projectors import Projector
from fourdct.resampling import resample
from fourdct.simulate.detection import as_detected
from scripts.tables import markdown_table

VIEWS, PANEL, PITCH, PHOTONS = 240, (128, 96), (3.1, 3.1), 1e6
SCANS = {"half-fan, 0.6": (148, 0.6), "half-fan, 1.2": (148, 1.2), "truncated, 0.8": (0, 0.8)}
"""The panel's offset in mm, and the scatter over the primary behind 200 mm of water."""
GRID = Grid((110, 90, 12), (4, 4, 10), (-218, -178, -55))
BODY_HU = -400


def errors(ct: Image, offset: float, scatter: float) -> list[str]:
    projector = Projector((1 - ct.voxels[0] / AIR_HU).clip(0) * USUAL_WATER, ct.grid)
    geometry = circular_geometry(np.arange(VIEWS) * 360 / VIEWS, PANEL, PITCH, offset=offset)
    lines = np.array([projector.view(geometry, view).T for view in range(VIEWS)])
    ideal = ProjectionScan(geometry, lines.__getitem__)
    seen = as_detected(ideal, scatter, PHOTONS).views(np.arange(VIEWS))
    plain = replace(ideal, views=seen.__getitem__)
    asked = replace(plain, settings=ScanSettings(scatter="auto"))
    (truth,) = recon_fdk(ideal, grid=GRID).voxels
    body = np.array([ndimage.binary_fill_holes(plane > BODY_HU) for plane in truth])
    runs = (plain, None), (asked, None), (asked, ct)
    images = (recon_fdk(scan, grid=GRID, reference=plan).voxels[0] for scan, plan in runs)
    return [f"{np.sqrt(np.mean((image - truth)[body] ** 2)):.0f}" for image in images]


@click.command(help=__doc__)
@click.argument("paths", metavar="CT...", nargs=-1, required=True)
def main(paths: tuple[str, ...]) -> None:
    rows = []
    for path in paths:
        ct = read_as(path, Image)
        ct = resample(ct, grid := ct.grid.resized(spacing=(3, 3, 3)))
        centred = replace(grid, origin=tuple(np.subtract(1, grid.size) * grid.spacing / 2))
        ct = Image(ct.voxels[:1], centred, source=ct.source)
        rows += [[path, name, *errors(ct, *scan)] for name, scan in SCANS.items()]
    click.echo(markdown_table(("CT", "Scan", "Uncorrected", "Alone", "With the CT"), rows))


if __name__ == "__main__":
    main()
