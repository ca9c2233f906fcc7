"""fourdct batch"""

import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from typing import Any

import click

from fourdct.allowance import allowed_cores
from fourdct.cli.common import refuse_given, standard
from fourdct.errors import DataError

STANDARD_ERROR = 2


def _words(ctx: click.Context, param: click.Parameter, text: str | None) -> str | None:
    """Quotes each word again, so that the shell in batch.mk takes none of them for a command."""
    try:
        if text and not text.isprintable():
            raise ValueError("it holds a line break or a control code")
        return text and shlex.join(shlex.split(text))
    except ValueError as error:
        raise click.BadParameter(str(error)) from error


def _passed_on(name: str, text: str) -> Any:
    return click.option(f"--{name}-options", metavar="OPTIONS", callback=_words, help=text)


@click.command("batch")
@click.argument("patients")
@click.option("-o", "--output", metavar="RESULTS", required=True, help="A folder for the results.")
@click.option(
    "-j",
    "--jobs",
    type=click.IntRange(1, 1024),
    help="Patients at a time, each with --threads and up to 6 GiB [default: 1].",
)
@click.option(
    "--trace", metavar="NAME", help="The breathing trace in each folder, such as rpm.vxp."
)
@click.option(
    "--structure",
    metavar="NAME",
    help="The RTSTRUCT or mask in each folder [default: its RTSTRUCT].",
)
@click.option("--roi", metavar="NAME", help="Which structures; * is any text [default: the GTVs].")
@_passed_on("trace", "How to read the trace, such as --signal-invert.")
@_passed_on("fit", "More options for fit-motion-model.")
@_passed_on("recon", "More options for mc-recon.")
@_passed_on("target", "More options for itv, such as '--drawn-on scan:50%'.")
@click.option("--slurm", is_flag=True, help="Submit a task for each patient, and return.")
@_passed_on("sbatch", "For Slurm [default: --mem=8G --time=1:00:00].")
@click.option("--summary", is_flag=True, help="Only sum up what there is, also during a run.")
@standard
def command(
    patients: str, output: str, jobs: int | None, slurm: bool, summary: bool, **passed: str | None
) -> None:
    """Clean every scan in a folder of patients, and sum up in one table.

    Each subfolder of PATIENTS is one patient's scan. RESULTS gets each one's clean phases, motion,
    report and ITV, and summary.csv and index.html. A bad patient does not stop the others, and the
    same command resumes a run. It needs GNU Make and bash.

    \b
    Examples:
      fourdct batch patients/ -o results/ --jobs 2
      fourdct batch patients/ -o results/ --slurm --threads 4 --sbatch-options '--mem=8G'
    """
    from fourdct.batch.patients import MAKEFILE, PLAIN_PATH, check_folders

    if summary:
        refuse_given(["jobs", "slurm", *passed], "is for a run, and --summary only sums up")
    refuse_given(["jobs"] * slurm, "is for this machine; Slurm decides how many tasks run")
    refuse_given(["sbatch_options"] * (not slurm), "needs --slurm")
    refuse_given(["trace_options"] * (not passed["trace"]), "needs --trace")
    check_folders(patients, output)
    if summary:
        from fourdct.batch.summary import sum_up

        raise click.exceptions.Exit(sum_up(Path(patients), Path(output)))
    tools = "make", "bash", *["sbatch"] * slurm
    if missing := [name for name in tools if not shutil.which(name)]:
        raise DataError(f"a batch needs the program {missing[0]}; install it")
    shared, python = click.get_current_context().params, shlex.join([sys.executable, "-P"])
    cores = 1 if slurm else max(allowed_cores() // (jobs or 1), 1)
    inside = not PLAIN_PATH.fullmatch(results := os.path.normpath(output))  # make cannot name it.
    variables = {name: value for name, value in os.environ.items() if "MAKE" not in name}
    variables |= {name.upper(): value or "" for name, value in passed.items()}
    variables |= {"PATIENTS": os.path.abspath(patients), "RESULTS": "." if inside else results}
    variables |= {"PYTHON": python, "FOURDCT": f"{python} -m fourdct"}
    variables["THREADS"] = str(shared["threads"] or cores)
    if passed["sbatch_options"] is None:
        del variables["SBATCH_OPTIONS"]
    Path(output).mkdir(parents=True, exist_ok=True)
    run = subprocess.Popen(
        ["make", "-f", MAKEFILE, f"-j{jobs or 1}", "slurm" if slurm else "all"],
        env=variables,
        cwd=output if inside else None,
        stdout=subprocess.DEVNULL if shared["quiet"] else STANDARD_ERROR,
        start_new_session=True,
    )
    try:
        raise click.exceptions.Exit(int(run.wait() != 0))
    finally:
        if run.poll() is None:  # A signal came. make would pass it on to only some of its jobs.
            os.killpg(run.pid, signal.SIGTERM)
            run.wait()
