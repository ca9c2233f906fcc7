"""FDK from file to file, as whole processes: fourdct beside RTK and plastimatch in one run.

All get the same scan and grid, and the plain ramp filter. The run fails if a peer's image is not
fourdct's, since its time would then mean nothing. A peer that is not installed is left out.
"""

import json
import shutil
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import click
import numpy as np
import SimpleITK as sitk

from fourdct.data import Binning, Geometry, ProjectionScan, ScanLink
from fourdct.data.projections import circular_geometry
from fourdct.io import read_as, write
from fourdct.recon.cone_beam.panel import projection_matrices
from fourdct.simulate.solids import Solid, scan_solids
from scripts.benchmarks.measure import FOURDCT, measured
from scripts.tables import markdown_table

WATER, PANEL_MM, FIELD_MM, SOURCE_MM, DETECTOR_MM = 0.02, 409.6, 256.0, 1000.0, 1536.0
VIEWS_A_BREATH = 20
PHANTOM = (
    Solid((0, 0, 0), (110, 85, 300), WATER, cylinder=True),
    Solid((-50, 5, 20), (38, 55, 70), -0.7 * WATER),
    Solid((52, -5, 30), (33, 48, 55), -0.7 * WATER),
    Solid((-45, 20, -10), (12, 12, 12), 0.7 * WATER),
    Solid((0, 60, 0), (14, 14, 300), 0.6 * WATER, cylinder=True),
)
MOST_DIFFERENCE = {"RTK": 0.5, "plastimatch": 5.0, "fourdct": 0.01}
"""RMS, in percent of water. plastimatch has no cosine weight, and takes the nearest pixel."""


@dataclass(frozen=True)
class Run:
    name: str
    command: Sequence[str | Path]
    image: Path | None = None
    """If it should be the same image as the first run's."""
    env: dict[str, str] | None = None

    @property
    def program(self) -> str:
        return self.name.split(",")[0]


def tilted(geometry: Geometry) -> Geometry:
    """With a panel that is rolled and pitched by a third of a degree, and wobbles."""
    turn = np.radians(0.3 + 0.05 * np.cos(np.radians(geometry.angles)))[:, None]
    u = np.cos(turn) * geometry.u_axes + np.sin(turn) * geometry.v_axes
    v = np.cos(turn) * np.cross(geometry.normals, u) + np.sin(turn) * geometry.normals
    return replace(geometry, u_axes=u, v_axes=v)


def write_for_plastimatch(scan: ProjectionScan, folder: Path) -> None:
    folder.mkdir()
    geometry = scan.geometry
    centre = np.subtract(geometry.size, 1) / 2
    for view, matrix in enumerate(projection_matrices(geometry)):
        matrix[:2] -= np.outer(centre, matrix[2])
        numbers = centre, *matrix, [SOURCE_MM], [DETECTOR_MM], -geometry.normals[view]
        lines = (" ".join(f"{value:.9e}" for value in line) + "\n" for line in numbers)
        (folder / f"{view:04d}.txt").write_text("".join(lines))
        header = "Pf\n{} {}\n-1\n".format(*geometry.size).encode()
        (folder / f"{view:04d}.pfm").write_bytes(header + scan.views(np.array([view])).tobytes())


def write_inputs(work: Path, views: int, pixels: int) -> None:
    def orbit(count: int) -> Geometry:
        angles, pitch = np.arange(count) * 360 / count, (PANEL_MM / pixels,) * 2
        return circular_geometry(angles, (pixels, pixels), pitch, SOURCE_MM, DETECTOR_MM)

    scans = {"scan": orbit(views), "tilted": tilted(orbit(views)), "tenth": orbit(views // 10)}
    for name, geometry in scans.items():
        write(scan_solids(PHANTOM, geometry), f"{work / name}/")
    scan = read_as(work / "scan", ProjectionScan)
    write_for_plastimatch(scan, work / "pfm")
    bins = np.arange(views) % VIEWS_A_BREATH * 10 // VIEWS_A_BREATH
    weights, labels = (bins == np.arange(10)[:, None]).astype(np.float32), tuple("0123456789")
    write(Binning(weights, labels, None, "even breaths", ScanLink.to(scan)), work / "bins.npz")


def own_runs(work: Path, voxels: int) -> list[Run]:
    def run(name: str, source: str, *options: str, image: str = "", cpu: str = "") -> Run:
        target = work / f"{image or 'other'}.mha"
        grid = "--size", str(voxels), "--spacing", str(FIELD_MM / voxels)
        command = [*FOURDCT, "recon-fdk", f"{work / source}", "-q", *grid, *options, f"-o{target}"]
        # Unless its features are emptied too, numba keeps this machine's for any CPU's name.
        env = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": ""} if cpu else None
        return Run(name, command, target if image else None, env)

    ramp = "--filter", "ramp"
    return [
        run("fourdct", "scan", *ramp, image="fourdct"),
        run("fourdct, limited to AVX2", "scan", *ramp, image="avx2", cpu="haswell"),
        run("fourdct, portable", "scan", *ramp, image="portable", cpu="generic"),
        run("fourdct, default filter", "scan"),
        run("fourdct, tilted panel", "tilted", *ramp),
        run("fourdct, a tenth of the views", "tenth", *ramp),
        run("fourdct, ten bins", "bins.npz", *ramp),
        run("fourdct, ten bins by McKinnon-Bates", "bins.npz", *ramp, "--method=mckinnon-bates"),
    ]


def peer_runs(work: Path, voxels: int) -> list[Run]:
    rtk: list[str | Path] = [
        shutil.which("rtkfdk", path=Path(sys.executable).parent) or "rtkfdk",
        *("-p", work / "scan", "-r", "projections.mha", "-g", work / "scan" / "geometry.xml"),
        *("--dimension", str(voxels), "--spacing", str(FIELD_MM / voxels), "-o", work / "rtk.mha"),
    ]
    plastimatch: list[str | Path] = [
        *("plastimatch", "fdk", "-I", work / "pfm", "-O", work / "plastimatch.mha"),
        *("-r", " ".join([str(voxels)] * 3), "-z", " ".join([str(FIELD_MM)] * 3)),
    ]
    return [
        Run("plastimatch", plastimatch, work / "plastimatch.mha"),
        Run("RTK", rtk, work / "rtk.mha"),
    ]


def median(run: Run, repeats: int, scan: Path) -> dict[str, float]:
    """From the disk's cache, which a virtual machine may empty within a minute."""
    if run.program == "RTK":
        with scan.open("rb") as stream:
            while stream.read(1 << 24):
                pass
        return measured(run.command)
    # The first run fills that cache, and compiles fourdct's kernels.
    _, *trials = (measured(run.command, env=run.env) for _ in range(1 + repeats))
    return sorted(trials, key=lambda trial: trial["seconds"])[repeats // 2]


def difference(run: Run, reference: Path) -> float:
    """RMS inside the field of view, in percent of water."""
    ours, theirs = (sitk.GetArrayFromImage(sitk.ReadImage(path)) for path in (reference, run.image))
    seen = ours != -1000
    if run.name == "RTK":
        theirs = 1000 * (theirs.transpose(1, 0, 2)[:, ::-1] / WATER - 1)
    ours, theirs = ours[seen].astype(float), theirs[seen].astype(float)
    if run.name == "plastimatch":
        # Its grey scale is its own.
        theirs = np.polyval(np.polyfit(theirs, ours, 1), theirs)
    return round(float(np.sqrt(np.mean((ours - theirs) ** 2))) / 10, 4)


def table(results: dict[str, dict[str, float]]) -> str:
    bases = [name for name in ("RTK", "plastimatch") if name in results]
    heads = ["Run", "Seconds", "CPU seconds", "GiB", "Time over fourdct's"]
    heads += [*(f"Times as fast as {name}" for name in bases), "RMS from fourdct, % of water"]
    rows = []
    for name, run in results.items():
        ratios = [run["seconds"] / results["fourdct"]["seconds"]]
        ratios += [results[base]["seconds"] / run["seconds"] for base in bases]
        numbers = (f"{n:.2f}" for n in (run["seconds"], run["cpu_seconds"], run["gib"], *ratios))
        rows.append([name, *numbers, f"{run['difference']:.3f}" if "difference" in run else ""])
    return markdown_table(heads, rows)


@click.command(help=__doc__)
@click.option("--views", type=click.IntRange(min=120), default=640, show_default=True)
@click.option("--pixels", default=512, show_default=True, help="Along each side of a view.")
@click.option("--voxels", default=256, show_default=True, help="Along each side of the volume.")
@click.option("--repeats", default=3, show_default=True, help="The median counts. RTK runs once.")
@click.option("--skip", multiple=True, metavar="WORD", help="Leave out runs named with this.")
@click.option("--json", "record", type=click.Path(path_type=Path), help="Also write figures here.")
def main(
    views: int, pixels: int, voxels: int, repeats: int, skip: tuple[str, ...], record: Path | None
) -> None:
    results: dict[str, dict[str, float]] = {}
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        write_inputs(work, views, pixels)
        first, *others = own_runs(work, voxels) + peer_runs(work, voxels)
        runs = [first]
        for run in others:
            if not shutil.which(run.command[0]):
                click.echo(f"{run.name} is not installed, and is left out", err=True)
            elif not any(word in run.name for word in skip):
                runs.append(run)
        for run in runs:
            figures = results[run.name] = median(run, repeats, work / "scan" / "projections.mha")
            click.echo(f"{run.name}: {figures}", err=True)
            if run.image and run is not first:
                figures["difference"] = difference(run, work / "fourdct.mha")
            if not figures.get("difference", 0) <= MOST_DIFFERENCE[run.program]:
                raise click.ClickException(f"{run.name} gave another image than fourdct")
    if record:
        record.write_text(json.dumps(results, indent=2) + "\n")
    click.echo(f"{views} views of {pixels} x {pixels} into {voxels} voxels cubed\n")
    click.echo(table(results), nl=False)


if __name__ == "__main__":
    main()
