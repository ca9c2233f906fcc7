"""fourdct artifact-score"""

import os
from typing import TYPE_CHECKING, Any

import click

from fourdct.cli.common import Number, output_option, standard, with_this_run
from fourdct.cli.image_options import MAIN, image_options, read_image
from fourdct.cli.places import BoxOrBall, Point
from fourdct.errors import OptionError
from fourdct.progress import log

if TYPE_CHECKING:
    from fourdct.data import Grid, Image
    from fourdct.metrics.masks import Ball, Box

FORMATS = ("json", "csv")
LIMIT_PASSED = 3


def _limits(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> Any:
    pairs = (text.rpartition("=") for text in texts)
    return [(name, Number().convert(value, param, ctx)) for name, _, value in pairs]


def _format(output: str | None, chosen: str | None) -> str:
    ending = os.path.splitext(output or "")[1][1:].lower()
    if ending in FORMATS and chosen not in (None, ending):
        raise OptionError(f"--format {chosen} contradicts the ending of {output}")
    if ending not in FORMATS and chosen is None and output not in (None, "-"):
        raise OptionError(f"{output}: end the name in .json or .csv, or give --format")
    return ending if ending in FORMATS else chosen or "json"


def drawn_mask(structure: str, roi: str | None, grid: "Grid") -> "Image":
    from fourdct.io.dicom.structure_set import holds_structure_set, read_structure
    from fourdct.planning.signed_distance import as_mask

    if structure != "-" and holds_structure_set(structure):
        return as_mask(read_structure(structure, roi), grid)
    mask = read_image(structure, "structure")
    if roi is not None:
        raise OptionError(f"--roi is for an RTSTRUCT file, and {structure} is none")
    return mask


@click.command("artifact-score")
@click.argument("image")
@click.option("--against", metavar="TRUTH", help="Add the RMSE inside this image's body.")
@click.option(
    "--tumour",
    type=Point(),
    help="Add the centre and volume of the tumour, lesion or ball near this point (mm). "
    "With --against, add its centre error and Dice.",
)
@click.option("--structure", metavar="FILE", help="Or of this RTSTRUCT or mask, from any phase.")
@click.option("--roi", metavar="NAME", help="Which of the RTSTRUCT's structures.")
@click.option("--travel", type=Number(), help="A phantom's set travel (mm): add travel_error.")
@click.option("--ball", type=Number(), help="Its ball's diameter (mm): add volume_error.")
@click.option(
    "--region",
    type=BoxOrBall(),
    help="Take entropy and positivity over this box or ball (mm), not the lungs. "
    "With --against, add its SNR.",
)
@click.option("--mask", metavar="IMAGE", help="Or wherever this image is positive.")
@click.option(
    "--foreground",
    type=BoxOrBall(),
    help="Add the CNR and blur of this box or ball against the rest of the region.",
)
@click.option("--foreground-mask", metavar="IMAGE", help="Or of wherever this image is positive.")
@click.option(
    "--water", type=Number(), help="Water's attenuation, for images in 1/mm. [default: 0.02]"
)
@click.option(
    "--fail-above",
    metavar="[MEASURE=]LIMIT",
    multiple=True,
    callback=_limits,
    help="Exit 3 if any volume scores higher; MEASURE.mean limits the mean. May be repeated. "
    "[default measure: slab_boundary]",
)
@click.option("--format", "form", type=click.Choice(FORMATS), help="[default: by ending, or json]")
@output_option(".json or .csv")
@image_options(MAIN, "against", "mask", "foreground-mask", "structure")
@standard
def command(
    image: str,
    against: str | None,
    tumour: tuple[float, float, float] | None,
    structure: str | None,
    roi: str | None,
    travel: float | None,
    ball: float | None,
    region: "Box | Ball | None",
    mask: str | None,
    foreground: "Box | Ball | None",
    foreground_mask: str | None,
    water: float | None,
    fail_above: list[tuple[str, float]],
    form: str | None,
    output: str | None,
) -> None:
    """Measure a CT's motion artifacts, and say where they are.

    For each volume: slab_boundary and artifact_count (Werner 2017), with each artifact's z in mm;
    entropy and normalised_positivity (Kim 2021); against a truth, rmse, tumour_error and
    dice (Huang 2024); and in a region, snr, cnr and blur (Rit 2007). Lower is better, except for
    dice, snr and cnr. For a moving phantom, travel_error and volume_error compare the ball with
    the values that were set.

    \b
    Examples:
      fourdct artifact-score 4dct/ -o scores.csv
      fourdct artifact-score clean.mha --against truth.mha --fail-above rmse=40
      fourdct artifact-score gated.mha --region=-85,0,-30,35 --foreground=-85,0,-20,15
    """
    from fourdct.io import check_target, write_text
    from fourdct.io.tables.scores import scores_csv, scores_json
    from fourdct.metrics.limits import Limit
    from fourdct.metrics.score import artifact_score, measures

    form, inputs = _format(output, form), (image, against, mask, foreground_mask, structure)
    given = against, tumour or structure, region or mask, foreground or foreground_mask
    available = measures(*map(bool, given), travel=travel, ball=ball)
    limits = [Limit.named(name, value, available) for name, value in fail_above]
    if region is not None and mask is not None:
        raise OptionError("give --region or --mask, not both")
    if foreground is not None and foreground_mask is not None:
        raise OptionError("give --foreground or --foreground-mask, not both")
    if tumour is not None and structure is not None:
        raise OptionError("give --tumour or --structure, not both")
    if roi is not None and structure is None:
        raise OptionError("--roi needs --structure")
    check_target(output, inputs, str)

    scored = read_image(image)
    drawn = None if foreground_mask is None else read_image(foreground_mask, "foreground-mask")
    scores = artifact_score(
        scored,
        region=region if mask is None else read_image(mask, "mask"),
        truth=None if against is None else read_image(against, "against"),
        tumour=tumour if structure is None else drawn_mask(structure, roi, scored.grid),
        foreground=drawn or foreground,
        water=water,
        travel=travel,
        ball=ball,
    )
    scores = with_this_run(scores)
    write_text(scores_json(scores) if form == "json" else scores_csv(scores), output)
    if breaches := [reason for limit in limits if (reason := limit.breach(scores))]:
        log.error("%s: %s", scores.source.name, "; ".join(breaches))
        raise click.exceptions.Exit(LIMIT_PASSED)
