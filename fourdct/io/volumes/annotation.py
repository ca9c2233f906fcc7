"""Units, phases, labels and history as lines of text that any image header can hold."""

import json
import re

from fourdct.io.npz.stored_values import Fields

# Some MetaImage readers stop at a line of 500 characters.
CHARACTERS_A_LINE = 400
LINE = re.compile(rb"^fourdct_\d+ ?:?= ?'(.*)'\r?$", re.MULTILINE)


def annotation_lines(fields: Fields, equals: str = " = ") -> list[str]:
    """JSON in short lines of ASCII, so that no label or path can break out of its line."""
    text = json.dumps(fields)
    starts = enumerate(range(0, len(text), CHARACTERS_A_LINE))
    return [f"fourdct_{n:03d}{equals}'{text[at : at + CHARACTERS_A_LINE]}'" for n, at in starts]


def parse_annotation(header: bytes) -> Fields:
    """The fields among the lines of `header`; none if another program has mangled them."""
    try:
        return dict(json.loads(b"".join(LINE.findall(header))))
    except (TypeError, ValueError, RecursionError):
        return {}


def history_in(fields: Fields) -> tuple[str, ...]:
    history = fields.get("history")
    return tuple(map(str, history)) if isinstance(history, list) else ()
