"""Every measure of an image's quality, volume by volume.

A new measure needs a `Measure` here, a place in `measures`, and a value in `artifact_score`.
"""

import math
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
from fourdct.metrics.surface import dice
from fourdct.metrics.target import REACH_MM, Finder, Sighting, ball_ml, find_target, finder_for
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
TUMOUR_CENTRE = tuple(Measure(f"tumour_{axis}", "mm") for axis in "xyz")
TUMOUR_VOLUME = Measure("tumour_volume", "ml")
TUMOUR_TRAVEL = Measure("tumour_travel", "mm")
TUMOUR_UNSURE = Measure("tumour_unsure")
TRAVEL_ERROR = Measure("travel_error", "mm")
VOLUME_ERROR = Measure("volume_error", "%")

MOST_BLUR_VOXELS = 2**20
"""A graph cut of these takes a few seconds, and half a gigabyte."""


def measures(
    truth: bool,
    tumour: bool,
    region: bool,
    foreground: bool,
    *,
    travel: float | None,
    ball: float | None,
) -> tuple[Measure, ...]:
    """What `artifact_score` reports, with or without each of these arguments."""
    if not tumour and (travel, ball) != (None, None):
        raise OptionError("--travel and --ball need --tumour or --structure, to find the ball")
    if not (travel is None or travel >= 0) or not (ball is None or 1 <= ball <= 1000):
        raise OptionError("--travel must be 0 or more, and --ball from 1 to 1000 mm")
    if foreground and not region:
        raise OptionError("a foreground needs --region or --mask, which holds its background")
    always = (SLAB_BOUNDARY, ARTIFACT_COUNT, ENTROPY, POSITIVITY)
    return (
        always
        + (RMSE,) * truth
        + (TUMOUR_ERROR, DICE) * (truth and tumour)
        + (SNR,) * (truth and region)
        + (CNR, BLUR) * foreground
        + (*TUMOUR_CENTRE, TUMOUR_VOLUME, TUMOUR_TRAVEL, TUMOUR_UNSURE) * tumour
        + (TRAVEL_ERROR,) * (travel is not None)
        + (VOLUME_ERROR,) * (ball is not None)
    )


def artifact_score(
    image: Image,
    *,
    region: Region | None = None,
    truth: Image | None = None,
    tumour: Triple | Image | None = None,
    foreground: Region | None = None,
    water: float | None = None,
    travel: float | None = None,
    ball: float | None = None,
) -> Scores:
    """Scores each volume.

    Entropy, positivity and SNR are taken over `region`: ranges of x, y and z in mm, a ball
    (x, y, z, radius), or a mask that is positive inside. Without it, the first two are taken
    over each volume's lungs. CNR and blur set `foreground` against the rest of `region`.
    `tumour` is a point in mm near its centre, or a mask of it in any phase. `travel` and `ball` are
    what a phantom was set to: its amplitude from peak to peak, and its ball's diameter, in mm.
    `water` turns images in 1/mm into HU.
    """
    wanted = measures(
        *(given is not None for given in (truth, tumour, region, foreground)),
        travel=travel,
        ball=ball,
    )
    if water is not None and not any(map(_is_attenuation, filter(None, (image, truth)))):
        raise OptionError("--water is for images in 1/mm, and there is none")
    image, truth = in_hu(image, water), truth and in_hu(truth, water)
    if truth is not None:
        _check_fit(truth, image, {len(image.voxels)})
    masks = _region_masks(image, region, "--region")
    foregrounds = _region_masks(image, foreground, "--foreground")
    targets = [] if tumour is None else _tumour_values(image, truth, tumour, travel, ball)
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
        if targets:
            values |= targets[index]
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


def _tumour_values(
    image: Image,
    truth: Image | None,
    start: Triple | Image,
    travel: float | None,
    ball: float | None,
) -> list[Values]:
    """Where the tumour is in each volume, and how far from the truth or a phantom's settings."""
    name, rows = image.source.name, [Values() for _ in image.voxels]
    if truth is None:
        found = find_target(image, start)
    else:
        found, rows = _agreement(image, truth, finder_for(truth, start))
    _warn_of_doubts(image, found)
    seen = [each for each in found if each]
    # A missing phase may be the furthest one.
    whole = len(seen) == len(found)
    measured = max(math.dist(a.centre, b.centre) for a in seen for b in seen) if whole else None
    for row, each in zip(rows, found, strict=True):
        row |= {TUMOUR_TRAVEL: measured, TUMOUR_UNSURE: int(each is None or bool(each.doubt))}
        if travel is not None and measured is not None:
            row[TRAVEL_ERROR] = abs(measured - travel)
        if each:
            row.update(zip(TUMOUR_CENTRE, each.centre.tolist(), strict=True))
            row[TUMOUR_VOLUME] = each.volume_ml
            row[VOLUME_ERROR] = ball and 100 * abs(each.volume_ml / ball_ml(ball) - 1)
    if travel is not None and measured is not None:
        log.info("%s: the ball travels %.1f mm; it was set to %g", name, measured, travel)
    if ball is not None and (sizes := [each.volume_ml for each in seen]):
        figures = min(sizes), max(sizes), ball_ml(ball)
        log.info("%s: the ball has %.2f to %.2f ml; it should have %.2f", name, *figures)
    return rows


def _agreement(
    image: Image, truth: Image, finder: Finder
) -> tuple[list[Sighting | None], list[Values]]:
    """Huang et al. 2024, Table 1: the distance between the centroids (TRE), and Dice (DSC)."""
    truths, found, rows = finder.follow(truth), [], list[Values]()
    for name, volume, true in zip(truth.names, image.voxels, truths, strict=True):
        if true is None:
            raise DataError(
                f"{truth.source.name}: {name} has no solid lump or lesion like the tumour within "
                f"{REACH_MM:g} mm of the place given; it cannot serve as the truth"
            )
        found.append(seen := finder.find(volume, image.grid, true.centre))
        if seen is None:
            rows.append({TUMOUR_ERROR: REACH_MM, DICE: 0.0})
        else:
            error = math.dist(seen.centre, true.centre)
            rows.append({TUMOUR_ERROR: error, DICE: dice(true.surface, seen.surface)})
    _warn_of_doubts(truth, truths)
    return found, rows


def _warn_of_doubts(image: Image, found: list[Sighting | None]) -> None:
    pairs = list(zip(image.names, found, strict=True))
    if missing := [name for name, each in pairs if each is None]:
        log.warning("%s: no tumour found in %s", image.source.name, ", ".join(missing))
    if doubts := [f"{name} ({each.doubt})" for name, each in pairs if each and each.doubt]:
        log.warning("%s: unsure of the tumour in %s", image.source.name, ", ".join(doubts))
