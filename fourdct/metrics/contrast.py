"""SNR, CNR and blur: the criteria of Rit et al. 2007, Proc. SPIE 6510, section 2.4.

Each is None where its definition would divide by zero.
"""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import maximum_flow

from fourdct.data.image import AIR_HU

PAIR_COST = 0.25
"""The cost of two neighbours with different labels, in units of the contrast. Above 1/6 no lone
voxel is worth a label of its own, so noise is not outlined."""
CAPACITY = 2**16
"""The graph capacity that stands for one contrast, since SciPy's flows are whole numbers."""
SHELLS = 6
"""Each a voxel thick, on either side of an edge."""


def snr(values: np.ndarray, truth: np.ndarray) -> float | None:
    """The signal-to-noise ratio in dB of values in HU. The signal is attenuation, 0 in air."""
    signal, noise = truth.astype(np.float64) - AIR_HU, values.astype(np.float64) - truth
    powers = signal @ signal, noise @ noise
    return float(10 * np.log10(powers[0] / powers[1])) if all(powers) else None


def cnr(foreground: np.ndarray, background: np.ndarray) -> float | None:
    if background.min() == background.max():
        return None
    contrast = foreground.mean(dtype=np.float64) - background.mean(dtype=np.float64)
    return float(abs(contrast) / background.std(dtype=np.float64))


def blur(volume: np.ndarray, foreground: np.ndarray, background: np.ndarray) -> float | None:
    """The energy of the best two-valued segmentation of two masks, per voxel and unit contrast.

    It is the least, over all labellings, of sum |f - level| + PAIR_COST * contrast * (neighbours
    with different labels). The levels are the masks' medians. The paper takes its energy from
    Kriminski et al. 2005 without stating it; this one is ours.
    """
    inside, outside = (float(np.median(volume[mask])) for mask in (foreground, background))
    if inside == outside:
        return None
    region = foreground | background
    values = (volume[region].astype(np.float64) - outside) / (inside - outside)
    costs = np.abs(values), np.abs(values - 1)
    energy = np.minimum(*costs).sum() + _minimum_cut(costs[0] - costs[1], _neighbours(region))
    return float(energy / len(values))


def edge_width(volume: np.ndarray, foreground: np.ndarray) -> float | None:
    """The width in cubic voxels of the linear ramp that strays as far from a step as the edge does.

    The edge's profile is the mean in shells about the foreground's surface. Streaks and noise
    cancel in a shell, where in `blur` they add up. An edge wider than the shells reads too narrow.
    """
    inward, outward = (ndimage.distance_transform_edt(mask) for mask in (foreground, ~foreground))
    shells = np.floor(np.where(foreground, 0.5 - inward, outward - 0.5)).astype(int) + SHELLS
    near = (shells >= 0) & (shells < 2 * SHELLS)
    if not (counts := np.bincount(shells[near], minlength=2 * SHELLS)).all():
        return None
    profile = np.bincount(shells[near], volume[near]) / counts
    if profile[0] == profile[-1]:
        return None
    profile = (profile - profile[-1]) / (profile[0] - profile[-1])
    return float(4 * np.abs(profile - (np.arange(2 * SHELLS) < SHELLS)).sum())


def _neighbours(region: np.ndarray) -> np.ndarray:
    """(2, pair): the voxels that share a face, numbered in the order of `volume[region]`."""
    places = np.flatnonzero(np.pad(region, (0, 1)))
    _, rows, columns = np.add(region.shape, 1)
    pairs = []
    for stride in (1, columns, rows * columns):
        following = np.searchsorted(places, places + stride) % len(places)
        (first,) = np.nonzero(places[following] == places + stride)
        pairs.append([first, following[first]])
    return np.concatenate(pairs, axis=1)


def _minimum_cut(unary: np.ndarray, pairs: np.ndarray) -> float:
    """The minimum graph cut, given each voxel's difference in cost between the two labels."""
    voxels = np.arange(len(unary))
    source, sink = len(voxels), len(voxels) + 1
    tails = np.concatenate([np.where(unary > 0, source, voxels), *pairs])
    heads = np.concatenate([np.where(unary > 0, voxels, sink), *pairs[::-1]])
    costs = np.concatenate([np.abs(unary), np.full(pairs.size, PAIR_COST)])
    capacities, ends = np.rint(costs * CAPACITY), (tails.astype(np.int32), heads.astype(np.int32))
    graph = sparse.csr_matrix((capacities.astype(np.int32), ends), (sink + 1, sink + 1))
    return maximum_flow(graph, source, sink).flow[[source]].sum(dtype=np.int64) / CAPACITY
