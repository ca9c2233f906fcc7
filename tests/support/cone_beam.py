"""Small cone-beam scans of an asymmetric phantom, and RTK's reconstructions of them."""

import functools
from dataclasses import replace

import numpy as np
from scipy import ndimage

from fourdct.data import Binning, Grid, ScanLink
from fourdct.io.linac.parameters import Parameters
from fourdct.simulate.solids import Solid, draw_solids, scan_solids

WATER = 0.02
BODY = Solid((6, -4, 0), (88, 70, 400), WATER, cylinder=True)
PHANTOM = (
    BODY,
    Solid((-35, 12, 8), (26, 32, 24), -0.7 * WATER, turns=(0, 0, 25)),
    Solid((45, -25, -14), (17, 17, 17), 0.5 * WATER),
)
GRID = Grid((54, 46, 20), (4, 4, 4), (-102, -92, -36))
SIZE, PITCH = (96, 56), (3.8, 3.4)
FULL, SHORT = np.arange(120) * 3.0, 35 + np.arange(106) * 2.0
_WAVE = np.cos(np.radians(FULL))
ORBITS = {
    "full": Parameters(FULL, 1000, 1500),
    "full, backwards": Parameters(77 - FULL, 1000, 1500, 4, -9),
    "short": Parameters(SHORT, 1000, 1500),
    "short, backwards through zero": Parameters(150 - SHORT, 1000, 1500),
    "half-fan": Parameters(FULL, 1000, 1500, 130),
    "half-fan, other side": Parameters(FULL, 1000, 1500, -130),
    "half-fan, backwards": Parameters(-FULL, 1000, 1500, 130),
    "half-fan, other side, backwards": Parameters(-FULL, 1000, 1500, -130),
    "wobbling": Parameters(FULL, 1000, 1500, 2 * _WAVE, _WAVE, 0, 0, 0.3 * _WAVE, 0.4),
    "tilted": Parameters(FULL + _WAVE, 1000 + _WAVE, 1500 - _WAVE, 5, -6, 3, -4, 2, -3),
}


def geometry_of(orbit, size=SIZE, pitch=PITCH, radius=0.0):
    parameters = ORBITS[orbit] if isinstance(orbit, str) else orbit
    return parameters.geometry("the scan", size, pitch, radius=radius)


def scan_of(orbit, solids=PHANTOM, **detector):
    """Each view is traced once, when it is first read. Tests share those of the named orbits."""
    if isinstance(orbit, str) and not callable(solids):
        return _shared(orbit, tuple(solids), **detector)
    return _traced(orbit, solids, **detector)


def _traced(orbit, solids, **detector):
    scan = scan_solids(solids, geometry_of(orbit, **detector))
    view = functools.cache(lambda index: scan.views(np.array([index]))[0])
    return replace(scan, views=lambda at: np.array([view(int(index)) for index in at]))


_shared = functools.lru_cache(32)(_traced)


def binning_of(scan, weights, phases=None):
    labels = tuple(f"number {index}" for index in range(len(weights)))
    return Binning(np.array(weights, np.float32), labels, phases, "by hand", ScanLink.to(scan))


def true_hu(solids, grid=GRID):
    return 1000 * (draw_solids(solids, grid) / WATER - 1)


def errors_inside(volume, solids=PHANTOM, grid=GRID):
    """In HU, at the voxels of the body that are two or more from any edge."""
    truth = true_hu(solids, grid)
    flat = ndimage.maximum_filter(truth, 5) - ndimage.minimum_filter(truth, 5) < 1
    return (volume - truth)[flat & (truth > -900)]


def rms(values):
    assert np.size(values) > 50
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def rtk_fdk(itk, parameters, grid=GRID, fields=None, phases=None):
    """(z, y, x) in HU, by the filters of rtkfdk. `fields` and `phases` name its files of motion."""
    rtk, kind = itk.RTK, itk.Image[itk.F, 3]
    geometry = rtk.ThreeDCircularProjectionGeometry.New()
    for angle, sid, sdd, px, py, sx, sy, out_of_plane, in_plane in parameters.table().T.tolist():
        geometry.AddProjection(sid, sdd, angle, px, py, out_of_plane, in_plane, sx, sy)
    scan = scan_of(parameters)
    views = itk.image_from_array(scan.views(np.arange(len(scan.geometry))))
    views.SetSpacing((*PITCH, 1))
    views.SetOrigin((*(np.multiply(np.subtract(1, SIZE), PITCH) / 2).tolist(), 0))
    offset = rtk.DisplacedDetectorForOffsetFieldOfViewImageFilter[kind].New(
        views, Geometry=geometry
    )
    parker = rtk.ParkerShortScanImageFilter[kind].New(offset.GetOutput(), Geometry=geometry)
    # RTK's (x, y, z) is (L, S, -P).
    volume = itk.image_from_array(np.zeros(np.take(grid.shape, [1, 0, 2]), np.float32))
    volume.SetSpacing(np.take(grid.spacing, [0, 2, 1]).tolist())
    volume.SetOrigin((grid.origin[0], grid.origin[2], -float(grid.centres(1)[-1])))
    fdk = rtk.FDKConeBeamReconstructionFilter[kind].New(Geometry=geometry)
    fdk.SetInput(0, volume)
    fdk.SetInput(1, parker.GetOutput())
    if fields:
        sequence, field = (itk.Image[itk.Vector[itk.F, 3], axes] for axes in (4, 3))
        reader = itk.ImageFileReader[sequence].New(FileName=str(fields))
        cycle = rtk.CyclicDeformationImageFilter[sequence, field].New(reader.GetOutput())
        cycle.SetSignalFilename(str(phases))
        warp = rtk.FDKWarpBackProjectionImageFilter[kind, kind, type(cycle)].New(Geometry=geometry)
        warp.SetDeformation(cycle)
        fdk.SetBackProjectionFilter(warp)
    fdk.Update()
    return 1000 * (itk.array_from_image(fdk.GetOutput()).transpose(1, 0, 2)[:, ::-1] / WATER - 1)
