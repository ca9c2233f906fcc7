"""Every measure of an image's quality, volume by volume.

A new measure needs a `Measure` here, a place in `measures`, and a value in `artifact_score`.
"""

import numpy as np

from fourdct.data import Image
from fourdct.data.grid import Triple
from fourdct.data.scores import Artifact, Measure, Scores, VolumeScore
from fourdct.errors import DataError, OptionError
from fourdct.metrics.histogram import entropy_and_positivity
from fourdct.metrics.masks import body_mask, box_mask, lung_mask
from fourdct.metrics.slab_boundary import artifactness, slice_correlations, tears
from fourdct.metrics.tumour import REACH_MM, dice, find_tumour
from fourdct.progress import log, progress

Box = tuple[tuple[float, float], ...]
Values = dict[Measure, float | None]

SLAB_BOUNDARY = Measure("slab_boundary")
ARTIFACT_COUNT = Measure("artifact_count")
ENTROPY = Measure("entropy", "nat")
POSITIVITY = Measure("normalised_positivity", "HU^2")
RMSE = Measure("rmse", "HU")
TUMOUR_ERROR = Measure("tumour_error", "mm")
DICE = Measure("dice", higher_is_better=True)


def measures(truth: bool, tumour: bool) -> tuple[Measure, ...]:
    """What `artifact_score` reports, with or without a truth and a tumour."""
    if tumour and not truth:
        raise OptionError("--tumour needs --against, the image that shows where it should be")
    always = (SLAB_BOUNDARY, ARTIFACT_COUNT, ENTROPY, POSITIVITY)
    return always + (RMSE,) * truth + (TUMOUR_ERROR, DICE) * tumour


def artifact_score(
    image: Image,
    *,
    region: Box | Image | None = None,
    truth: Image | None = None,
    tumour: Triple | None = None,
) -> Scores:
    """Scores each volume.

    Entropy and positivity are taken over `region`: ranges of x, y and z in mm, or a mask that is
    positive inside; by default each volume's lungs. `tumour` is a point in mm near its centre.
    """
    wanted = measures(truth is not None, tumour is not None)
    for given in filter(None, (image, truth)):
        if given.units != "HU":
            raise DataError(f"{given.source.name}: is in {given.units}, and scores need HU")
    if truth is not None:
        _check_fit(truth, image, {len(image.voxels)})
    masks = _region_masks(image, region)
    volumes = []
    for index in progress(range(len(image.voxels)), "scoring"):
        volume = image.voxels[index]
        values, artifacts = _slab_boundaries(image, index)
        mask = lung_mask(volume, image.grid) if masks is None else masks[index % len(masks)]
        if mask.any():
            values[ENTROPY], values[POSITIVITY] = entropy_and_positivity(volume[mask])
        if truth is not None:
            values[RMSE] = body_rmse(volume, truth.voxels[index])
            if tumour is not None:
                values |= _tumour_agreement(image, truth, index, tumour)
        volumes.append(
            VolumeScore(image.names[index], {m: values.get(m) for m in wanted}, artifacts)
        )
    if lungless := [volume.name for volume in volumes if volume.values[ENTROPY] is None]:
        log.warning(
            "%s: no lungs found in %s, so no entropy or positivity; give --region or --mask",
            *(image.source.name, "any volume" if len(lungless) == len(volumes) else lungless[0]),
        )
    return Scores(tuple(volumes), image.source)


def body_rmse(volume: np.ndarray, truth: np.ndarray) -> float | None:
    """The root-mean-square difference inside the truth's body; None if it shows no body."""
    body = body_mask(truth)
    differences = volume[body].astype(np.float64) - truth[body]
    return float(np.sqrt(differences @ differences / differences.size)) if body.any() else None


def _check_fit(other: Image, image: Image, counts: set[int]) -> None:
    name = image.source.name
    if not other.grid.matches(image.grid):
        raise DataError(
            f"{other.source.name}: has {other.grid}, but {name} has {image.grid}; "
            "put one on the other's grid with convert --like"
        )
    if len(other.voxels) not in counts:
        raise DataError(
            f"{other.source.name}: its number of volumes is {len(other.voxels)}, but that of "
            f"{name} is {len(image.voxels)}; they are compared one by one"
        )


def _region_masks(image: Image, region: Box | Image | None) -> np.ndarray | None:
    """One mask for all volumes, or one for each."""
    if region is None:
        return None
    if isinstance(region, Image):
        _check_fit(region, image, {1, len(image.voxels)})
        masks = region.voxels > 0
        if not masks.any(axis=(1, 2, 3)).all():
            raise DataError(f"{region.source.name}: the mask is empty; it must be positive inside")
        return masks
    mask = box_mask(image.grid, region)
    if not mask.any():
        raise DataError(f"{image.source.name}: --region holds none of its {image.grid}")
    return mask[None]


def _slab_boundaries(image: Image, index: int) -> tuple[Values, tuple[Artifact, ...]]:
    correlations = slice_correlations(image.voxels[index])
    peaks = artifactness(correlations)
    if np.isnan(peaks).all():
        return {}, ()
    between = image.grid.centres(2) + image.grid.spacing[2] / 2
    found = tears(image.voxels[index], correlations)
    artifacts = tuple(Artifact(float(between[z]), float(peaks[z])) for z in found)
    return {SLAB_BOUNDARY: float(np.nanmax(peaks)), ARTIFACT_COUNT: len(artifacts)}, artifacts


def _tumour_agreement(image: Image, truth: Image, index: int, near: Triple) -> Values:
    """Huang et al. 2024, Table 1: the distance between the centroids (TRE), and Dice (DSC)."""
    true = find_tumour(truth.voxels[index], truth.grid, np.array(near))
    if true is None:
        raise DataError(
            f"{truth.source.name}: {truth.names[index]} has no solid lump in lung within "
            f"{REACH_MM:g} mm of {near}; give --tumour in mm (LPS) inside its {truth.grid}"
        )
    found = find_tumour(image.voxels[index], image.grid, true.centre, true.radius)
    if found is None:
        log.warning(
            "%s: no tumour found in %s; its error counts as the %g mm searched",
            *(image.source.name, image.names[index], REACH_MM),
        )
        return {TUMOUR_ERROR: REACH_MM, DICE: 0.0}
    error = float(np.linalg.norm(found.centre - true.centre))
    return {TUMOUR_ERROR: error, DICE: dice(true, found)}
