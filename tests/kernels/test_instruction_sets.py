"""FDK's backprojector has a branch for each instruction set, and they must give the same image."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cone_beam import GRID, WATER, scan_of
from llvmlite import ir

from fourdct import Grid
from fourdct.kernels import lanes
from fourdct.kernels.cone_beam.backproject import backproject_tile
from fourdct.kernels.cone_beam.backproject_packed import pack_view, packed_room
from fourdct.recon.cone_beam.fdk import filtered_views
from fourdct.recon.cone_beam.field_of_view import spans_in_view
from fourdct.recon.cone_beam.panel import snapped

GRIDS = [Grid((15, 13, int(128 / dz)), (13, 13, dz), (-90, -80, -64)) for dz in (1, 4.4, 8, 15)]
"""One tile each, with half a row to seven rows a voxel."""
CPUINFO = Path("/proc/cpuinfo")
HAS_AVX512 = CPUINFO.exists() and "avx512f" in CPUINFO.read_text()


@pytest.fixture(scope="module")
def jobs():
    """The kernel's arguments for upright, leaning and tilted detectors.

    The views are filtered here, so that the other processes need compile nothing else.
    """
    jobs = []
    for orbit in ("half-fan", "wobbling", "tilted"):
        views, _ = filtered_views(scan_of(orbit), GRID, "ramp")
        weights, arcs = views.orbit.angular_weights(np.ones(len(views.panel)))
        filtered = [batch.copy() for _, batch in views.batches(np.arange(len(arcs)), arcs)]
        filtered, weights = np.concatenate(filtered), weights.astype(np.float32)
        for grid in GRIDS:
            to_mm = np.diag([*grid.spacing, 1])
            to_mm[:3, 3] = grid.origin
            matrices = snapped(views.matrices @ to_mm).astype(np.float32)
            spans = spans_in_view(views.panel, views.orbit, grid)
            jobs.append((filtered, views.rows, matrices, weights, spans))
    return jobs


def voxels_of(jobs):
    """Gives all the voxels in the field of view, as HU + 1000."""
    voxels, z = [], np.arange(128)
    for views, rows, matrices, weights, spans in jobs:
        packed = packed_room(*views.shape[:2], rows)
        units = np.float32([pack_view(v, rows, p) for v, p in zip(views, packed, strict=True)])
        sums = lanes.aligned_zeros((*spans.shape[:2], len(z)))
        backproject_tile(views, rows, matrices, weights, spans, sums, packed, units, (0, 0))
        voxels.append(sums[(spans[..., :1] <= z) & (z < spans[..., 1:])])
    return 1000 / WATER * np.concatenate(voxels)


def emulate_avx512():
    """Takes its branches, with its one instruction spelled out."""

    def permute(e, low, high, places):
        build, result = e.builder, low
        both = build.shuffle_vector(low, high, ir.VectorType(ir.IntType(32), 32)(list(range(32))))
        places = build.and_(places, places.type([31] * 16))
        for lane in map(ir.IntType(32), range(16)):
            value = build.extract_element(both, build.extract_element(places, lane))
            result = build.insert_element(result, value, lane)
        return result

    lanes._permutes, lanes._permute = lambda e: True, permute


@pytest.mark.parametrize("cpu", ["generic", "haswell" if HAS_AVX512 else "emulated"])
def test_every_instruction_set_gives_the_same_image(jobs, cpu, tmp_path):
    (tmp_path / "jobs").write_bytes(pickle.dumps(jobs))
    settings = {"PYTHONPATH": os.pathsep.join(sys.path), "NUMBA_CACHE_DIR": str(tmp_path)}
    if cpu != "emulated":
        settings |= {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": ""}
    subprocess.run(
        [sys.executable, __file__, cpu], cwd=tmp_path, env=os.environ | settings, check=True
    )
    native = voxels_of(jobs)
    assert native.max() > 1000
    # In HU. The portable path alone does not round views to 16 bits.
    np.testing.assert_allclose(np.load(tmp_path / "voxels.npy"), native, atol=0.2)


if __name__ == "__main__":
    if sys.argv[1] == "emulated":
        emulate_avx512()
    np.save("voxels.npy", voxels_of(pickle.loads(Path("jobs").read_bytes())))
