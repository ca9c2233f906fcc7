"""Time and memory of the main job, as whole processes, beside plastimatch in the same run.

The peer does the usual job with a 4D CT: it registers every other phase to the first with
B-splines on the same control points and pixel sizes, and warps it. That mends no artifacts.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import click

from scripts.benchmarks.measure import FOURDCT, measured

PEER_STAGES = ((8, 32), (4, 16), (2, 8))
"""Pixel size and control point spacing in mm."""


def main_job(scan: Path, work: Path) -> dict[str, float]:
    return measured(
        [*FOURDCT, "fit-motion-model", scan, "-q", "-o", work / "motion.npz"],
        [*FOURDCT, "mc-recon", work / "motion.npz", "-q", "-o", f"{work}/clean/"],
    )


def peer(scan: Path, work: Path) -> dict[str, float]:
    facts = json.loads(subprocess.check_output([*FOURDCT, "info", scan, "--json"]))
    stages = "".join(
        "[STAGE]\nxform=bspline\nimpl=plastimatch\nmax_its=30\nregularization_lambda=0.1\n"
        f"res_mm={pixel} {pixel} {facts['grid']['spacing'][2]}\ngrid_spac={point} {point} 24\n"
        for pixel, point in PEER_STAGES
    )
    commands: list[list[str | Path]] = []
    for index in range(facts["volumes"]):
        volume, plan = work / f"{index}.mha", work / f"{index}.txt"
        measured([*FOURDCT, "convert", scan, "-q", "--volume", str(index), "-o", volume])
        plan.write_text(
            f"[GLOBAL]\nfixed={work}/0.mha\nmoving={volume}\nimg_out={work}/warped.mha\n{stages}"
        )
        commands.append(["plastimatch", "register", plan])
    return measured(*commands[1:])


def phantom(folder: Path, *options: str) -> Path:
    measured([*FOURDCT, "simulate", "-q", "--moments", "1", *options, "-o", f"{folder}/"])
    return folder


@click.command(help=__doc__)
@click.argument("case", type=click.Path(exists=True, path_type=Path), required=False)
@click.option("--scaling", is_flag=True, help="Instead, the phantom at 14 and at 140 frames.")
def main(case: Path | None, scaling: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        main_job(phantom(work / "warm-up", "--spacing", "8") / "cine", work)
        if scaling:
            runs = {
                f"{frames} frames": main_job(phantom(work / "p", "--frames", frames) / "cine", work)
                for frames in ("14", "140")
            }
        else:
            case = case or phantom(work / "p")
            runs = {
                "plastimatch, sorted": peer(case / "sorted", work),
                "fourdct, sorted": main_job(case / "sorted", work),
                "fourdct, cine": main_job(case / "cine", work),
            }
    first = next(iter(runs.values()))
    for name, run in runs.items():
        ratios = {f"{key}_ratio": round(run[key] / first[key], 2) for key in run}
        print(json.dumps({"run": name} | run | ratios))


if __name__ == "__main__":
    main()
