"""Writes reproduce.md in the FOLDER that holds the experiments: each claim of the five papers
beside what was measured, and then every table."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import click

from fourdct import __version__
from fourdct.io import write_text
from scripts.tables import markdown_table

INTRODUCTION = f"""# fourdct {__version__} beside the papers

For research; not a medical device. The papers' own scans are not public, so each experiment runs
on fourdct's phantoms. Ratios and the order of methods compare better than plain figures do.
"""


class Claim(NamedTuple):
    measure: str
    paper: str
    ours: str
    met: bool


def at_most(measure: str, paper: float, ours: float, form: str) -> Claim:
    return Claim(measure, format(paper, form), format(ours, form), ours <= paper)


def at_least(measure: str, paper: float, ours: float, form: str) -> Claim:
    return at_most(measure, paper, ours, form)._replace(met=ours >= paper)


def motion_model(result: Any) -> Iterator[Claim]:
    def means(method: str, measure: str) -> tuple[float, float]:
        paper, ours = (result[method][side][measure]["mean"] for side in ("paper", "fourdct"))
        return paper, ours

    for method, given in (("optimised", "With a trace"), ("free", "Without")):
        for measure, title, unit in (
            ("rmse", "RMSE", "HU"),
            ("tumour_error", "tumour error", "mm"),
        ):
            (paper, ours), sorting = means(method, measure), means("sorted", measure)
            yield at_most(f"{given}: {title}, {unit}", paper, ours, ".3g")
            shares = paper / sorting[0], ours / sorting[1]
            yield at_most(f"{given}: {title}, as a share of sorting's", *shares, ".1%")
        yield at_least(f"{given}: Dice", *means(method, "dice"), ".2f")


def gated_cbct(result: Any) -> Iterator[Claim]:
    widths = result["by_width"]
    rows = widths["regular-amplitude"] + result["by_position"]["regular-amplitude"]
    same = sum(row["views"] == row["paper_views"] for row in rows)
    yield at_least("Regular breathing: amplitude windows with these views", len(rows), same, "d")
    rows = widths["regular-amplitude"] + widths["regular-phase"]
    best = max(rows, key=lambda row: row["snr"])["views"]
    yield Claim(
        "Views in the window with the best SNR", "200 to 250", str(best), 200 <= best <= 250
    )
    amplitude, phase = (widths[f"irregular-{by}"][0]["snr"] for by in ("amplitude", "phase"))
    yield Claim(
        "Irregular breathing: SNR in the narrowest amplitude and phase windows",
        "lower for amplitude",
        f"{amplitude:.1f} and {phase:.1f} dB",
        amplitude < phase,
    )
    rows = widths["regular-amplitude"]
    sharpest = min(rows, key=lambda row: row["edge_mm"])["width"]
    yield at_most("Width of the window with the least blur", rows[0]["width"], sharpest, "g")


def spiral_binning(result: Any) -> Iterator[Claim]:
    for baseline, row in result["fewer_artifacts_than"].items():
        shares = row["paper_percent"] / 100, row["percent"] / 100
        yield at_least(f"Fewer artifacts than by {baseline}", *shares, ".0%")


def ungated(result: Any) -> Iterator[Claim]:
    def departures(image: str, measure: str) -> Iterator[list[float]]:
        for cases in (result["paper_foam"], result["foam"]):
            yield [case[image][f"{measure}_error_percent"] / 100 for case in cases.values()]

    # The paper's FBP is of half a turn. Each is taken over its own still twin's.
    theirs, _ = departures("scan-fbp", "positivity")
    for rise, (travel, rows) in zip(theirs, result["foam"].items(), strict=True):
        ours = rows["scan-half"]["positivity"] / rows["still-half"]["positivity"] - 1
        title = f"Foam phantom: rise of a half-turn FBP's positivity at {travel} mm a turn"
        yield at_least(title, rise, ours, ".0%")
    for measure in ("positivity", "entropy"):
        paper, ours = (max(map(abs, each)) for each in departures("scan-corrected", measure))
        title = f"Foam phantom: corrected {measure}'s largest departure from a still scan's"
        yield at_most(title, paper, ours, ".1%")

    def falls(regions: str) -> Iterator[float]:
        for images in (result["paper_heart"][regions], result["heart"][regions]):
            yield 1 - images["scan-corrected"]["positivity"] / images["scan-fbp"]["positivity"]

    paper, ours = falls("12 worst regions")
    title = "Breath-hold: fall of positivity in the 12 regions with the worst artifacts"
    yield at_least(title, paper, ours, ".1%")
    # Each is taken over its own still twin's, since half a turn also has more noise.
    rows = {n: row["positivity"] for n, row in result["heart"]["12 worst in half a turn"].items()}
    left = rows["scan-corrected"] / rows["still-fbp"] / (rows["scan-half"] / rows["still-half"])
    yield at_least("Breath-hold: the same, from an FBP of half a turn", paper, 1 - left, ".1%")
    paper, ours = map(abs, falls("still regions"))
    yield at_most("Breath-hold: change of positivity in still regions", paper, ours, ".1%")


def slice_registration(result: Any) -> Iterator[Claim]:
    ours, paper = result["residual_hu"], result["paper_residual_hu"]
    for method, known in result["known_deformation"].items():
        title = f"`{method}`: mean error"
        yield at_most(f"{title} in the worst frame, mm", 0.6, known["worst_mean_error_mm"], ".2f")
        yield at_most(f"{title}, of the motion", 0.05, known["percent_of_motion"] / 100, ".1%")
        for apart in (10, 20):
            yield at_least(
                f"`{method}`: fall of the residual, from slices {apart} mm apart",
                1 - paper[f"quadratic_{apart}"] / paper["unregistered"],
                1 - ours[f"{method}_{apart}"] / ours["unregistered"],
                ".0%",
            )


class Experiment(NamedTuple):
    folder: str
    paper: str
    title: str
    claims: Callable[[Any], Iterator[Claim]] | None


EXPERIMENTS = (
    Experiment("motion-model", "Huang 2024", "a motion model of cine slices", motion_model),
    Experiment("gated-cbct", "Rit 2007", "gated cone-beam CT", gated_cbct),
    Experiment("spiral-binning", "Werner 2017", "binning a spiral scan", spiral_binning),
    Experiment("ungated", "Kim 2021", "correcting an ungated scan", ungated),
    Experiment("slice-registration", "Xu 2006", "slices and a breath-hold", slice_registration),
    Experiment("cbct-motion", "No paper", "a motion model of a one-minute cone beam", None),
)


def page(root: Path) -> str:
    claims, sections = [], []
    for each in EXPERIMENTS:
        folder = root / each.folder
        if each.claims:
            result = json.loads((folder / "result.json").read_bytes())
            claims += [(each.paper, claim) for claim in each.claims(result)]
        sections += [f"## {each.paper}: {each.title}\n", (folder / "result.md").read_text("utf-8")]
        sections += [f"![{p.stem}]({each.folder}/{p.name})\n" for p in sorted(folder.glob("*.png"))]
    rows = ([paper, *claim[:3], "" if claim.met else "**falls short**"] for paper, claim in claims)
    count = f"{sum(claim.met for _, claim in claims)} of {len(claims)} figures are met.\n"
    table = markdown_table(["Paper", "Measure", "Its figure", "Ours", ""], rows)
    return "\n".join([INTRODUCTION, count, table, *sections])


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, path_type=Path))
def main(folder: Path) -> None:
    write_text(page(folder), folder / "reproduce.md")


if __name__ == "__main__":
    main()
