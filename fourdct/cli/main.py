"""The `fourdct` executable."""

import atexit
import gc
import signal
import sys
from importlib import import_module
from types import FrameType

import click

from fourdct import __version__

COMMANDS = (
    "fit-motion-model", "register-2d3d", "mc-recon", "track", "sort-projections", "bin-reference",
    "recon-fbp", "recon-fdk", "artifact-score", "report", "itv", "field", "info", "convert",
    "simulate",
)  # fmt: skip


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


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def fourdct() -> None:
    """Artifact-free 4D CT. For research; not a medical device.

    \b
    Examples:
      fourdct fit-motion-model 4dct/ | fourdct mc-recon - -o clean/
      fourdct sort-projections cbct/ | fourdct recon-fdk - -o 4d.mha
    """


def _unwind(number: int, frame: FrameType | None) -> None:
    # An exception, unlike the default action, lets writers remove their temporary files.
    sys.exit(128 + number)


def main() -> None:
    for name in ("SIGTERM", "SIGHUP", "SIGINT"):
        number = getattr(signal, name, None)
        if number is not None and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _unwind)
    # numba loads a few hundred thousand objects, none of them garbage. Searching them again and
    # again, and once more on exit, takes a third of a second.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    fourdct(prog_name="fourdct")
