"""The options and the error handling that all commands share."""

import functools
import logging
import math
import os
import shlex
import sys
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click
from click.core import ParameterSource

from fourdct import __version__
from fourdct.allowance import allowed_cores
from fourdct.errors import DataError, OptionError
from fourdct.progress import log, printable
from fourdct.scan_settings import ImageOptions

if TYPE_CHECKING:
    from fourdct.data import Grid, Source
    from fourdct.data.scores import Scores
    from fourdct.io.npz.stored_values import Thing

Command = Callable[..., None]
Result = TypeVar("Result", bound="Thing | Scores")
THREAD_VARIABLES = (
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)
NOT_PATHS = ("NAME", "STATE", "N", "FROM:TO", "OPTIONS")
IMAGE_OPTIONS = "fourdct.image_options"


class Number(click.ParamType):
    """A finite float: click's own type lets "nan" through."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = click.FLOAT.convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value!r} is not a finite number", param, ctx)
        return number


class PositiveTriple(click.ParamType):
    """X,Y,Z, or one number for all three."""

    name = "X,Y,Z"

    def __init__(self, each: click.ParamType) -> None:
        self.each = each

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        numbers = tuple(self.each.convert(part, param, ctx) for part in value.split(","))
        if len(numbers) not in (1, 3) or min(numbers) <= 0:
            self.fail(f"{value!r} is not one positive number or three, as X,Y,Z", param, ctx)
        return numbers * 3 if len(numbers) == 1 else numbers


def options(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """Several options as one decorator."""
    return lambda command: functools.reduce(lambda f, d: d(f), reversed(decorators), command)


def output_option(endings: str) -> Callable[[Command], Command]:
    return click.option(
        "-o", "--output", metavar="PATH", help=f"Write here ({endings}), not to standard output."
    )


image_output_option = output_option(".mha, .nii.gz, .nrrd, .npz, or a trailing / for DICOM")
seed_option = click.option(
    "--seed", type=click.IntRange(min=0), default=0, show_default=True, help="Random seed."
)
grid_options = options(
    click.option("--like", metavar="IMAGE", help="Use this image's grid."),
    click.option("--size", type=PositiveTriple(click.INT), help="Voxels along each axis."),
    click.option("--spacing", type=PositiveTriple(Number()), help="Voxel size in mm."),
)


def refuse_given(names: Iterable[str], reason: str) -> None:
    """Refuses any of these options that the user gave; `reason` says why it would be ignored."""
    for name in names:
        if click.get_current_context().get_parameter_source(name) is ParameterSource.COMMANDLINE:
            raise OptionError(f"--{name.replace('_', '-')} {reason}")


def options_for(role: str) -> ImageOptions:
    """What the user asked of one input, in a command that has `image_options`."""
    return click.get_current_context().meta[IMAGE_OPTIONS].get(role, ImageOptions(role=role))


def bytes_or_path(given: str) -> bytes | Path:
    """Gives the bytes of standard input for "-", else the path; a text reader takes either."""
    from fourdct.io.inputs import standard_input
    from fourdct.io.tables.text import MAX_BYTES

    return standard_input().read(MAX_BYTES + 1) if given == "-" else Path(given)


def command_line() -> str:
    """This run, as an entry of a result's history."""
    return f"{shlex.join(['fourdct', *sys.argv[1:]])}  # {__version__}"


def with_this_run(result: Result) -> Result:
    earlier, line = result.source.history, command_line()
    if earlier and earlier[-1].startswith("# "):
        earlier, line = earlier[:-1], f"{line}, {earlier[-1].removeprefix('# ')}"
    history = (*earlier, line)
    return replace(result, source=replace(result.source, history=history))


def save(thing: "Thing", output: str | None) -> None:
    """Writes a command's result, with this run added to its history."""
    from fourdct.io import write

    write(with_this_run(thing), output)


def log_notes(source: "Source") -> None:
    """Says how an input was read."""
    for note in source.notes:
        log.info("%s: %s", source.name, note)


def chosen_grid(
    default: "Grid",
    like: str | None,
    size: tuple[int, int, int] | None,
    spacing: tuple[float, float, float] | None,
) -> "Grid | None":
    """The grid that `grid_options` ask for, or None if none of them was given."""
    from fourdct.io import read_grid

    if like is None:
        return default.resized(size, spacing) if size or spacing else None
    if size or spacing:
        raise OptionError("--like gives the whole grid; leave out --size and --spacing")
    return read_grid(like, options_for("like"))


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        warning = "warning: " if record.levelno >= logging.WARNING else ""
        return warning + printable(record.getMessage(), only_controls=True)


def _start_logging(quiet: bool, debug: bool) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter())
    log.handlers[:] = [handler]
    log.setLevel(logging.DEBUG if debug else logging.WARNING if quiet else logging.INFO)


def _limit_threads(threads: int | None) -> None:
    # BLAS sums in an order that depends on its thread count, and only sees small matrices here.
    os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    if "numba" in sys.modules:
        return
    # Idle threads would otherwise spin, and starve other jobs.
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")
    for name in THREAD_VARIABLES:
        os.environ[name] = str(threads or os.environ.get(name) or allowed_cores())


class _StateName(click.types.StringParamType):
    """Any text, which the shell completes to the states that have a name."""

    def shell_complete(self, ctx: click.Context, param: click.Parameter, incomplete: str) -> Any:
        names = click.Choice(["mid-position", "deepest", "shallowest", "reference"])
        return names.shell_complete(ctx, param, incomplete)


def _complete_file_names(ctx: click.Context, param: click.Parameter, value: Any) -> Any:
    """Makes the shell complete file names. It is the callback of an option of every command.

    click offers them only for its Path, whose checks would come before our messages. So paths are
    plain text, and get that type only while the shell asks for completions.
    """
    for other in ctx.command.params if ctx.resilient_parsing else ():
        is_text = other.type is click.STRING and not other.callback
        if (is_text and other.metavar not in NOT_PATHS) or "image" in other.type.name:
            other.type = click.Path()
        elif other.metavar == "STATE":
            other.type = _StateName()
    return value


def standard(command: Command) -> Command:
    """Adds --threads, --quiet and --debug, and turns errors into one message and an exit code."""

    @click.option(
        "--threads",
        type=click.IntRange(1, 1024),
        metavar="N",
        help="Threads [default: all allowed].",
    )
    @click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
    @click.option(
        "--debug",
        is_flag=True,
        callback=_complete_file_names,
        help="Print details, and a traceback on failure.",
    )
    @functools.wraps(command)
    def run(threads: int | None, quiet: bool, debug: bool, **arguments: Any) -> None:
        _start_logging(quiet, debug)
        _limit_threads(threads)
        try:
            command(**arguments)
        except (click.ClickException, click.exceptions.Exit):
            raise
        except OptionError as error:
            raise click.UsageError(_explain(error)) from error
        except Exception as error:
            if debug:
                raise
            raise click.ClickException(_explain(error)) from error

    return run


def _explain(error: Exception) -> str:
    return printable(_cause(error), only_controls=True)


def _cause(error: Exception) -> str:
    if isinstance(error, DataError | OptionError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "out of memory; close other programs or choose a smaller grid"
    return f"unexpected {type(error).__name__}: {error}; run again with --debug and report it"
