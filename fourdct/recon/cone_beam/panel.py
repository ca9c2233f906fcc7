"""Every detector as a flat panel whose rows lie across the axis and are numbered upward."""

from dataclasses import replace

import numpy as np

from fourdct.data import Geometry, ProjectionScan
from fourdct.kernels.cone_beam.rebin import rebin_view
from fourdct.recon.cone_beam.orbit import detector_corners

STEEPEST_ROWS_DEGREES = 6.0
STEEPEST_COLUMNS_DEGREES = 15.0


def is_upright(geometry: Geometry) -> bool:
    return bool(
        np.abs(geometry.u_axes[:, 2]).max() <= np.sin(np.radians(STEEPEST_ROWS_DEGREES))
        and geometry.v_axes[:, 2].min() >= np.cos(np.radians(STEEPEST_COLUMNS_DEGREES))
    )


def flat_upright(scan: ProjectionScan) -> ProjectionScan:
    """Gives the scan on a flat, upright panel; only a curved or turned one is interpolated."""
    geometry = scan.geometry
    if not geometry.radius and is_upright(geometry):
        return scan
    if not geometry.radius and is_upright(flipped := geometry.flipped(False, True)):
        return replace(scan, geometry=flipped, views=lambda at: scan.views(at)[:, ::-1].copy())
    return facing_the_source(scan)


def facing_the_source(scan: ProjectionScan) -> ProjectionScan:
    """Interpolates the views onto panels square to the line from the source to the axis."""
    geometry, panel = scan.geometry, _panel_facing(scan.geometry)
    frames = np.stack([geometry.u_axes, geometry.v_axes, geometry.normals], axis=2)
    rays = pixel_rays(panel) @ frames
    sources = np.einsum("vi,vij->vj", geometry.sources - geometry.origins, frames)
    pitch, radius = (float(geometry.pitch[0]), float(geometry.pitch[1])), float(geometry.radius)

    def views(indices: np.ndarray) -> np.ndarray:
        out = np.empty((len(indices), *panel.size[::-1]), np.float32)
        for view, old, new in zip(indices, scan.views(indices), out, strict=True):
            rebin_view(old, geometry.corners[view], pitch, radius, sources[view], rays[view], new)
        return out

    return replace(scan, geometry=panel, views=views)


def pixel_rays(panel: Geometry) -> np.ndarray:
    """(view, 3, 3): the ray from the source to the first pixel, and its steps by column and row."""
    first = panel.origins - panel.sources
    first = first + panel.corners[:, :1] * panel.u_axes + panel.corners[:, 1:] * panel.v_axes
    return np.stack([first, panel.pitch[0] * panel.u_axes, panel.pitch[1] * panel.v_axes], axis=1)


def projection_matrices(panel: Geometry) -> np.ndarray:
    """(view, 3, 4): from (x, y, z, 1) in mm to (column w, row w, w), with w = 1 on the panel."""
    inverse = np.linalg.inv(pixel_rays(panel)[:, [1, 2, 0]].transpose(0, 2, 1))
    return np.concatenate([inverse, -inverse @ panel.sources[..., None]], axis=2)


def source_frames(geometry: Geometry) -> np.ndarray:
    """(view, 3, 3): as columns, the directions towards the axis, across it, and along it."""
    x, y = -geometry.sources[:, :2].T / np.hypot(*geometry.sources[:, :2].T)
    zero = np.zeros_like(x)
    return np.array([[x, -y, zero], [y, x, zero], [zero, zero, zero + 1]]).transpose(2, 0, 1)


def pixel_at_axis(geometry: Geometry) -> np.ndarray:
    """(2): a pixel's width and height, as seen at the axis of rotation."""
    distances = ((geometry.sources - geometry.origins) * geometry.normals).sum(axis=1)
    return np.multiply(geometry.pitch, np.mean(np.hypot(*geometry.sources[:, :2].T) / distances))


def _panel_facing(geometry: Geometry) -> Geometry:
    """Gives a flat panel as wide as every row of the detector, and as tall as its tallest part."""
    frames, sources = source_frames(geometry), geometry.sources
    distance = np.mean(((sources - geometry.origins) * geometry.normals).sum(axis=1))
    rays = (detector_corners(geometry) - sources[:, None]) @ frames
    u, v = (np.sort(distance * rays[..., a] / rays[..., 0], axis=1) for a in (1, 2))
    on_its_side = np.abs(geometry.u_axes[:, 2]).mean() > np.sqrt(0.5)
    pitch = geometry.pitch[::-1] if on_its_side else geometry.pitch
    extent = np.array([(u[:, 2] - u[:, 1]).max(), (v[:, 3] - v[:, 0]).max()])
    columns, rows = np.ceil(extent / pitch - 1e-6).astype(int) + 1
    return Geometry(
        sources,
        sources + distance * frames[..., 0],
        frames[..., 1],
        frames[..., 2],
        np.column_stack([u[:, 1], v[:, 0]]),
        (int(columns), int(rows)),
        pitch,
    )


def snapped(steps: np.ndarray) -> np.ndarray:
    """Zeroes the rounding noise that would hide an upright view from the kernels' short cuts."""
    return np.where(np.abs(steps) < 1e-12, 0, steps)
