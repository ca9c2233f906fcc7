"""What the main job does to a real sorted 4D CT, which has no truth.

Usage: python -m scripts.experiments.real_scan_figures SCAN

It must keep the breathing and the CT numbers, and undo an artifact that is planted in the scan.
"""

import json
import sys
from dataclasses import replace

import numpy as np
from scipy import ndimage

from fourdct import Image, fit_motion_model, mc_recon
from fourdct.io import read_as
from fourdct.metrics.masks import SOLID_HU, body_mask

PLANTED_SLICES = 4
MUSCLE_HU = (0, 100)


def cleaned(scan: Image) -> Image:
    return mc_recon(fit_motion_model(scan), scan)


def lungs(volume: np.ndarray) -> np.ndarray:
    labels, _ = ndimage.label(body_mask(volume) & (volume <= SOLID_HU))
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    return (sizes > sizes.max() / 4)[labels]


def kept_figures(scan: Image, clean: Image) -> dict[str, float]:
    before, after = (np.array([lungs(v) for v in image.voxels]) for image in (scan, clean))
    volumes = [masks.sum(axis=(1, 2, 3)) for masks in (before, after)]
    # The regions come from both images alike, so that neither's noise picks its own voxels.
    mean = (scan.voxels + clean.voxels.astype(float)) / 2
    regions = {
        "lung": before & after,
        "muscle": (mean > MUSCLE_HU[0]) & (mean < MUSCLE_HU[1]),
    }
    figures = {"lung_volume_change_kept": float(np.ptp(volumes[1]) / np.ptp(volumes[0]))}
    for name, masks in regions.items():
        shifts = [
            (new - old)[ndimage.binary_erosion(mask)].mean()
            for old, new, mask in zip(scan.voxels, clean.voxels, masks, strict=True)
        ]
        figures[f"worst_{name}_shift_hu"] = float(np.abs(shifts).max())
    return figures


def planted_error_left(scan: Image, clean: Image, phase: int) -> float:
    """Puts the opposite phase's slices at the diaphragm into `phase`; the share that survives."""
    opposite = (phase + len(scan.voxels) // 2) % len(scan.voxels)
    change = np.ptp([lungs(volume).sum(axis=(1, 2)) for volume in scan.voxels], axis=0)
    first = int(np.convolve(change, np.ones(PLANTED_SLICES), "valid").argmax())
    slab = slice(first, first + PLANTED_SLICES)
    spoiled = scan.voxels.copy()
    spoiled[phase, slab] = scan.voxels[opposite, slab]
    mended = cleaned(replace(scan, voxels=spoiled))
    left = mended.voxels[phase, slab].astype(float) - clean.voxels[phase, slab]
    planted = spoiled[phase, slab].astype(float) - scan.voxels[phase, slab]
    return float(np.linalg.norm(left) / np.linalg.norm(planted))


def main(path: str) -> None:
    scan = read_as(path, Image)
    clean = cleaned(scan)
    left = [planted_error_left(scan, clean, phase) for phase in range(len(scan.voxels))]
    figures = kept_figures(scan, clean) | {"planted_error_left": left}
    print(json.dumps(figures, indent=2))


if __name__ == "__main__":
    main(*sys.argv[1:])
