"""Every measure of an image's quality, volume by volume.

A new measure needs a `Measure` here, a place in `measures`, and a value in `artifact_score`.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from fourdct.data import Image
from fourdct.data.grid import Triple
from fourdct.data.image import AIR_HU, USUAL_WATER
from fourdct.data.scores import Artifact, Measure, Scores, VolumeScore
from fourdct.errors import DataError, OptionError
from fourdct.metrics.contrast import blur, cnr, snr
from fourdct.metrics.histogram import entropy_and_positivity
from fourdct.metrics.masks import (
    Ball,
    Box,
    Region,
    ball_mask,
    body_mask,
    box_mask,
    lung_mask,
    warn_if_mixed,
)
from fourdct.metrics.slab_boundary import artifactness, find_artifacts, slice_correlations
from fourdct.metrics.tumour import REACH_MM, dice, find_tumour
from fourdct.progress import log, progress

Values = dict[Measure, float | None]

SLAB_BOUNDARY = Measure("slab_boundary")
ARTIFACT_COUNT = Measure("artifact_count")
ENTROPY = Measure("entropy", "nat")
POSITIVITY = Measure("normalised_positivity", "HU^2")
RMSE = Measure("rmse", "HU")
TUMOUR_ERROR = Measure("tumour_error", "mm")
DICE = Measure("dice", higher_is_better=True)
SNR = Measure("snr", "dB", higher_is_better=True)
CNR = Measure("cnr", higher_is_better=True)
BLUR = Measure("blur")

MOST_BLUR_VOXELS = 2**20
"""A graph cut of these takes a few seconds, and half a gigabyte."""


def measures(truth: bool, tumour: bool, region: bool, foreground: bool) -> tuple[Measure, ...]:
    """What `artifact_score` reports, with or without each of these arguments."""
    if tumour and not truth:
        raise OptionError("--tumour needs --against, the image that shows where it should be")
    if foreground and not region:
        raise OptionError("a foreground needs --region or --mask, which holds its background")
    always = (SLAB_BOUNDARY, ARTIFACT_COUNT, ENTROPY, POSITIVITY)
    return (
        always
        + (RMSE,) * truth
        + (TUMOUR_ERROR, DICE) * tumour
        + (SNR,) * (truth and region)
        + (CNR, BLUR) * foreground
    )


def artifact_score(
    image: Image,
    *,
    region: Region | None = None,
    truth: Image | None = None,
    tumour: Triple | None = None,
    foreground: Region | None = None,
    water: float | None = None,
) -> Scores:
    """Scores each volume.

    Entropy, positivity and SNR are taken over `region`: ranges of x, y and z in mm, a ball
    (x, y, z, radius), or a mask that is positive inside. Without it, the first two are taken
    over each volume's lungs. CNR and blur set `foreground` against the rest of `region`.
    `tumour` is a point in mm near its centre. `water` turns images in 1/mm into HU.
    """
    wanted = measures(*(given is not None for given in (truth, tumour, region, foreground)))
    if water is not None and not any(map(_is_attenuation, filter(None, (image, truth)))):
        raise OptionError("--water is for images in 1/mm, and there is none")
    image, truth = in_hu(image, water), truth and in_hu(truth, water)
    if truth is not None:
        _check_fit(truth, image, {len(image.voxels)})
    masks = _region_masks(image, region, "--region")
    foregrounds = _region_masks(image, foreground, "--foreground")
    volumes = []
    for index in progress(range(len(image.voxels)), "scoring"):
        volume = image.voxels[index]
        score = slab_boundaries(image, index)
        values = dict(score.values)
        mask = lung_mask(volume, image.grid) if masks is None else masks[index]
        if mask.any():
            values[ENTROPY], values[POSITIVITY] = entropy_and_positivity(volume[mask])
        if truth is not None:
            values[RMSE] = body_rmse(volume, truth.voxels[index])
            if SNR in wanted:
                values[SNR] = snr(volume[mask], truth.voxels[index][mask])
            if tumour is not None:
                values |= _tumour_agreement(image, truth, index, tumour)
        if foregrounds is not None:
            values |= _contrast(image, index, foregrounds[index], mask)
        volumes.append(replace(score, values={m: values.get(m) for m in wanted}))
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


def _is_attenuation(image: Image) -> bool:
    """Other programs' files state no units, but no CT in HU lies wholly between -1 and 1."""
    voxels = image.voxels
    return image.units != "HU" or (0 < voxels.max() < 1 and voxels.min() > -1)


def in_hu(image: Image, water: float | None = None) -> Image:
    name, water = image.source.name, USUAL_WATER if water is None else water
    if image.units not in ("HU", "1/mm"):
        raise DataError(f"{name}: is in {image.units}, and scores need HU or 1/mm")
    if not _is_attenuation(image):
        return image
    if not 1e-4 <= water <= 1:
        raise OptionError(f"--water is in 1/mm, from 0.0001 to 1, not {water:g}")
    log.info("%s: taken as attenuation in 1/mm, with water at %g", name, water)
    voxels = (image.voxels * (-AIR_HU / water) + AIR_HU).astype(np.float32)
    return replace(image, voxels=voxels, units="HU")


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


def _region_masks(image: Image, region: Region | None, option: str) -> np.ndarray | None:
    """(volume, z, y, x): a region as a mask for each volume."""
    if region is None:
        return None
    if isinstance(region, Image):
        _check_fit(region, image, {1, len(image.voxels)})
        warn_if_mixed(region)
        masks = region.voxels > 0
        if not masks.any(axis=(1, 2, 3)).all():
            raise DataError(f"{region.source.name}: the mask is empty; it must be positive inside")
    else:
        ball, box = cast(Ball, region), cast(Box, region)
        grid = image.grid
        masks = ball_mask(grid, ball[:3], ball[3]) if len(region) == 4 else box_mask(grid, box)
        if not masks.any():
            raise DataError(f"{image.source.name}: {option} holds none of its {grid}")
    return np.broadcast_to(masks, image.voxels.shape)


def _contrast(image: Image, index: int, foreground: np.ndarray, region: np.ndarray) -> Values:
    name, volume, background = image.source.name, image.voxels[index], region & ~foreground
    if not background.any():
        raise DataError(f"{name}: the foreground fills the region; leave some as its background")
    values: Values = {CNR: cnr(volume[foreground], volume[background])}
    if (count := np.count_nonzero(foreground | background)) <= MOST_BLUR_VOXELS:
        values[BLUR] = blur(volume, foreground, background)
    else:
        log.warning(
            "%s: no blur for %s, whose region has %d voxels; choose one of at most %d",
            *(name, image.names[index], count, MOST_BLUR_VOXELS),
        )
    return values


def slab_boundaries(image: Image, index: int) -> VolumeScore:
    """Scores one volume's sorting artifacts, which needs no lungs and no units."""
    correlations = slice_correlations(image.voxels[index])
    peaks = artifactness(correlations)
    if np.isnan(peaks).all():
        return VolumeScore(
            image.names[index], {SLAB_BOUNDARY: None, ARTIFACT_COUNT: None}, (), peaks
        )
    between = image.grid.centres(2) + image.grid.spacing[2] / 2
    found = find_artifacts(image.voxels[index], correlations)
    artifacts = tuple(Artifact(float(between[z]), float(peaks[z])) for z in found)
    values: Values = {SLAB_BOUNDARY: float(np.nanmax(peaks)), ARTIFACT_COUNT: len(artifacts)}
    return VolumeScore(image.names[index], values, artifacts, peaks)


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
