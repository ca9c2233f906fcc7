"""RTK's nine numbers for a view (Rit et al. 2014), in which every vendor's geometry is stated."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fourdct.data import Geometry
from fourdct.errors import DataError
from fourdct.io.linac.stored import check_scale

IEC_TO_LPS = np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]])
"""IEC 61217 fixed axes, for a patient who lies head first and supine."""


class Parameters(NamedTuple):
    """RTK's geometry, in mm and degrees. Each parameter is one number, or one for each view."""

    gantry_angle: ArrayLike
    source_to_isocentre: ArrayLike
    source_to_detector: ArrayLike
    offset_x: ArrayLike = 0.0
    offset_y: ArrayLike = 0.0
    source_x: ArrayLike = 0.0
    source_y: ArrayLike = 0.0
    out_of_plane_angle: ArrayLike = 0.0
    in_plane_angle: ArrayLike = 0.0

    def table(self) -> np.ndarray:
        """(parameter, view)"""
        return np.array(np.broadcast_arrays(*self), float)

    def rotations(self) -> np.ndarray:
        """(view, 3, 3): its rows are the detector's u axis, v axis and normal."""
        gantry, *_, out_of_plane, in_plane = np.radians(self.table())
        return _about(2, -in_plane) @ _about(0, -out_of_plane) @ _about(1, -gantry)

    def matrices(self) -> np.ndarray:
        """(view, 3, 4): from a point to the detector's (u, v), in homogeneous coordinates."""
        _, sid, sdd, px, py, sx, sy, *_ = self.table()[..., None]
        x, y, z = self.rotations().swapaxes(0, 1)
        w = np.hstack([z, -sid])
        u = (sx - px) * w - sdd * np.hstack([x, -sx])
        v = (sy - py) * w - sdd * np.hstack([y, -sy])
        return np.stack([u, v, w], axis=1)

    def geometry(
        self,
        name: str,
        size: tuple[int, int],
        steps: ArrayLike,
        corner: ArrayLike | None = None,
        radius: float = 0.0,
        to_lps: np.ndarray = IEC_TO_LPS,
    ) -> Geometry:
        """Places pixels at (u, v) = corner + (column, row) * steps; centred without a corner."""
        _, sid, sdd, px, py, sx, sy, *_ = self.table()[..., None]
        steps = np.asarray(steps, float)
        if not (sid * sdd > 1).all() or (np.abs(sdd) < np.abs(sid)).any() or radius < 0:
            raise DataError(
                f"{name}: the isocentre must lie between the source and the detector, which are "
                f"given as {sid[0, 0]:g} and {sdd[0, 0]:g} mm from the source"
            )
        first = centred_corner(size, steps) if corner is None else corner
        x, y, z = (self.rotations() @ to_lps.T).swapaxes(0, 1)
        signs, (across, along) = np.sign(steps), np.abs(steps).tolist()
        places = sx * x + sy * y + sid * z, (sid - sdd) * z, signs[0] * x, signs[1] * y
        corners = (np.hstack([px, py]) + first) * signs
        try:
            geometry = Geometry(*places, corners, size, (across, along), radius)
        except ValueError as error:
            raise DataError(f"{name}: {error}") from error
        check_scale(geometry, name)
        return geometry


def centred_corner(size: tuple[int, int], steps: ArrayLike) -> np.ndarray:
    return np.multiply(np.subtract(1, size), steps) / 2


def parameters_of(geometry: Geometry, name: str) -> Parameters:
    """Gives RTK's parameters for centred pixels, if u, v and the normal are right-handed."""
    rotations = np.stack([geometry.u_axes, geometry.v_axes, geometry.normals], axis=1)
    sx, sy, sid = np.einsum("vij,vj->iv", rotations, geometry.sources)
    along_u, _, depth = np.einsum("vij,vj->iv", rotations, geometry.origins)
    if (np.linalg.det(rotations) < 0).any() or (geometry.radius and abs(along_u).max() > 1e-3):
        raise DataError(f"{name}: RTK's parameters cannot describe this detector; write .npz")
    x, y, z = (rotations @ IEC_TO_LPS).transpose(1, 2, 0)
    gantry, out_of_plane, in_plane = np.degrees(
        [np.arctan2(z[0], z[2]), -np.arcsin(z[1].clip(-1, 1)), np.arctan2(x[1], y[1])]
    )
    px, py = geometry.offsets.T
    return Parameters(gantry % 360, sid, sid - depth, px, py, sx, sy, out_of_plane, in_plane)


def _about(axis: int, angles: np.ndarray) -> np.ndarray:
    first, second = (axis + 1) % 3, (axis + 2) % 3
    rotations = np.tile(np.eye(3), (len(angles), 1, 1))
    rotations[:, first, first] = rotations[:, second, second] = np.cos(angles)
    rotations[:, second, first], rotations[:, first, second] = np.sin(angles), -np.sin(angles)
    return rotations
