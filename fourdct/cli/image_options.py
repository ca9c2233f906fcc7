"""The options that say how to read a command's images: --series, --hu-offset and --resample.

An input's role is the option that names it, such as "like", or MAIN for the command's argument.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from fourdct.cli.common import IMAGE_OPTIONS, Command, Number, options, options_for
from fourdct.progress import log
from fourdct.scan_settings import ImageOptions

if TYPE_CHECKING:
    from fourdct.data import Image

MAIN = ""
MASKS = ("mask", "foreground-mask", "structure")
ONLY_PLACES = ("like", "ct")
"""Their values are not read."""


def image_options(*roles: str, always: str = MAIN) -> Callable[[Command], Command]:
    """Adds the options for these inputs, to be fetched by `options_for`.

    A value is for the first of them that was given, unless it opens with `ROLE=`. The input
    `always` is there even if no option names it.
    """
    takers = {"series": [role for role in roles if role not in MASKS]}
    takers["hu-offset"] = [role for role in takers["series"] if role not in ONLY_PLACES]

    def declared(flag: str, metavar: str, text: str) -> list[Callable[[Command], Command]]:
        if not takers[flag]:
            return []
        first, *others = takers[flag]
        text += f" It is for --{first}." if first else ""
        text += f" For --{others[0]}, write {others[0]}={metavar}." if others else ""
        return [click.option(f"--{flag}", metavar=metavar, multiple=True, help=text)]

    def decorate(command: Command) -> Command:
        @options(
            *declared("series", "NAME", "Which scan of a DICOM folder, by number or description."),
            *declared("hu-offset", "N", "Add this to values that are not HU, such as -1024."),
            click.option(
                "--resample", is_flag=True, help="Straighten tilted, oblique or uneven slices."
            ),
        )
        @functools.wraps(command)
        def run(resample: bool, **arguments: Any) -> None:
            context = click.get_current_context()
            given = [r for r in roles if r == always or context.params.get(r.replace("-", "_"))]
            if resample and not given:
                raise click.UsageError(f"--resample is for --{' and --'.join(roles)}")
            # With several inputs, it is a permission that not all of them need.
            shared = ImageOptions(resample=resample, if_needed=("resample",) * (len(given) > 1))
            chosen = {role: replace(shared, role=role) for role in given}
            for flag, able in takers.items():
                key = flag.replace("-", "_")
                for role, text in _by_role(flag, arguments.pop(key, ()), able, given).items():
                    value: Any = text if flag == "series" else Number()(text)
                    chosen[role] = replace(chosen[role], **{key: value})
            context.meta[IMAGE_OPTIONS] = chosen
            command(**arguments)

        return run

    return decorate


def _by_role(
    flag: str, texts: tuple[str, ...], able: list[str], given: list[str]
) -> dict[str, str]:
    values: dict[str, str] = {}
    for text in texts:
        role, equals, value = text.partition("=")
        if not (equals and role and role in able):
            role, value = next((role for role in able if role in given), able[0]), text
        if role not in given:
            raise click.UsageError(f"--{flag} {text} is for --{role}, which is not given")
        if values.setdefault(role, value) != value:
            raise click.UsageError(f"--{flag} is given twice for one input")
    return values


def read_image(given: str, role: str = MAIN) -> "Image":
    """Reads an image with its options, and says what had to be assumed."""
    from fourdct.data import Image
    from fourdct.io import read_as

    return with_assumptions_said(read_as(given, Image, options=options_for(role)))


def with_assumptions_said(image: "Image") -> "Image":
    from fourdct.data.source import ASSUMED

    for note in image.source.notes:
        if note.startswith(ASSUMED):
            log.info("%s: %s", image.source.name, note)
    return image
