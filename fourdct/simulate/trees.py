"""Branching trees that fill an organ."""

import numpy as np

from fourdct.data.grid import Triple


def grow_tree(root: Triple, targets: np.ndarray, radius: float) -> np.ndarray:
    """Tubes from `root` towards all `targets`, whose number is a power of two; trunk first.

    Each branch grows part of the way to the centre of the targets that it feeds, then halves
    them across their longest direction. Radii shrink about as Murray's law says.
    """
    tips, fed = np.array([root], float), targets[None]
    generations = []
    while True:
        centres = fed.mean(axis=1)
        ends = tips + (0.55 if len(tips) > 1 else 0.25) * (centres - tips)
        generations.append(np.column_stack([tips, ends, np.full(len(tips), radius)]))
        if fed.shape[1] == 1:
            return np.concatenate(generations)
        spread = fed - centres[:, None]
        longest = np.linalg.eigh(spread.mT @ spread).eigenvectors[..., -1:]
        order = np.argsort(spread @ longest, axis=1)
        fed = np.take_along_axis(fed, order, axis=1).reshape(2 * len(fed), -1, 3)
        tips, radius = np.repeat(ends, 2, axis=0), radius * 0.81
