"""The `fourdct` executable."""

import atexit
import gc
import os
import signal
import sys
from collections import Counter
from contextlib import suppress
from importlib import import_module
from types import FrameType
from typing import Any

import click

from fourdct import __version__

COMMANDS = (
    "fit-motion-model", "register-2d3d", "mc-recon", "check", "track", "sort-projections",
    "bin-reference", "recon-fbp", "recon-fdk", "artifact-score", "report", "itv", "field", "warp",
    "batch", "info", "convert", "simulate",
)  # fmt: skip
ONE_A_RUN = ("roi", "structure", "mask")
"""To drop one of these would leave part of the patient out. Other options may be overridden."""


class Commands(click.Group):
    """Finds each command in the module of its name.

    Those modules import the numerical libraries only when they run, so help is instant and
    --threads is set before any thread pool starts.
    """

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return import_module(f"fourdct.cli.{cmd_name.replace('-', '_')}").command

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        if command and not ctx.resilient_parsing:
            _check_repeats(command, rest)
        return name, command, rest


def _check_repeats(command: click.Command, args: list[str]) -> None:
    """click keeps the last value of an option without a word."""
    given: list[click.Parameter] = []
    with suppress(click.UsageError):  # The command reports it.
        given = command.make_parser(click.Context(command)).parse_args(list(args))[2]
    for option, count in Counter(given).items():
        if count > 1 and not (option.multiple or getattr(option, "is_flag", False)):
            if option.name in ONE_A_RUN:
                raise click.UsageError(f"{option.opts[-1]} is given {count} times; give one a run")
            click.echo(
                f"warning: {option.opts[-1]} is given {count} times; the last counts", err=True
            )


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def fourdct() -> None:
    """Removes breathing artifacts from 4D CT. For research; not a medical device.

    \b
    Examples:
      fourdct fit-motion-model 4dct/ | fourdct mc-recon - -o clean/
      fourdct sort-projections cbct/ | fourdct recon-fdk - -o 4d.mha
    """


def _unwind(number: int, frame: FrameType | None) -> None:
    # An exception, unlike the default action, lets writers remove their temporary files.
    sys.exit(128 + number)


def _fill_closed_streams() -> None:
    """Otherwise the next file to be opened would take a stream's number, and get its messages."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(descriptor)
    if sys.stderr is None:
        sys.stderr = open(2, "w", errors="backslashreplace")  # noqa: SIM115


def main() -> None:
    _fill_closed_streams()
    for name in ("SIGTERM", "SIGHUP", "SIGINT"):
        number = getattr(signal, name, None)
        if number is not None and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _unwind)
    # numba loads a few hundred thousand objects, none of them garbage. Searching them again and
    # again, and once more on exit, takes a third of a second.
    gc.set_threshold(50_000)
    # A thread that returns from a short kernel must not wait 5 ms for another's Python.
    sys.setswitchinterval(3e-4)
    atexit.register(gc.freeze)
    fourdct(prog_name="fourdct")
