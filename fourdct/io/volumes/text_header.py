"""The header of a MetaImage or NRRD file, as programs write it and as people type it.

ITK's parsers stop at a comment or a missing last newline, read "-10,5" as -10, pass over units,
and abort the process on some values and file names.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from fourdct.errors import DataError
from fourdct.io.npz.stored_values import Fields
from fourdct.io.tables import cells
from fourdct.io.tables.table import MM_PER
from fourdct.io.tables.text import TYPOGRAPHY, decode
from fourdct.io.volumes.annotation import parse_annotation

T = TypeVar("T")
LONGEST_HEADER_BYTES = 1 << 20
LONGEST_VALUE = 2000
UTF_16_NUL_WITHIN = 8
FIELD = re.compile(r"([^=:]{1,200})(:=|[=:])(.*)")
QUOTED = re.compile(r'^"([^"]*)"$')
ONLY_NUMBERS = re.compile(r"[-+.\d][-+.\deE\s]*")
COMMENT = re.compile(r"#|%|//|;")
LENGTH_UNITS = MM_PER | dict.fromkeys(("um", "\u03bcm", "micron", "microns"), 1e-3)
LENGTH_UNITS |= {
    prefix + word: LENGTH_UNITS[unit]
    for prefix, unit in (("milli", "mm"), ("centi", "cm"), ("", "m"), ("micro", "um"))
    for word in ("meter", "metre", "meters", "metres")
}


def lines_of(content: bytes) -> list[str]:
    """The lines before any binary data, without blank ones and comments."""
    if content.find(b"\0") > UTF_16_NUL_WITHIN:
        content = content.partition(b"\0")[0]  # Small 16-bit voxels would pass for UTF-16.
    text = decode(content).lstrip("\ufeff").partition("\0")[0]
    lines = (line.strip().strip("\x1a") for line in re.split(r"[\r\n]", text))
    return [line for line in lines if line and not COMMENT.match(line)]


def header_bytes(path: Path, name: str, end: Callable[[bytes], int | None]) -> bytes:
    """The start of a file, up to where `end` finds that voxels begin; or else all of it."""
    with path.open("rb") as stream:
        head = stream.read(LONGEST_HEADER_BYTES + 1)
    if len(header := head[: end(head)]) > LONGEST_HEADER_BYTES:
        raise DataError(f"{name}: its header is damaged, or longer than the limit of 1 MiB")
    return header


def _plain(key: str) -> str:
    return "".join(key.translate(TYPOGRAPHY).lower().split())


class TextHeader:
    """Fields by name, in any case. Each method takes a field's name, and then its synonyms."""

    def __init__(self, content: bytes, name: str) -> None:
        self.name, self.length, self.lines = name, len(content), lines_of(content)
        self.fields: dict[str, list[str]] = {}
        last = [""]
        for line in self.lines:
            if found := FIELD.match(line):
                # NRRD's key:=value pairs are apart from its fields, and keep their ":=".
                last = self.fields.setdefault(_plain(found[1]) + ":=" * (found[2] == ":="), [])
                last.append(QUOTED.sub(r"\1", found[3].strip()))
            elif len(last[-1]) < LONGEST_VALUE and ONLY_NUMBERS.fullmatch(f"{last[-1]} {line}"):
                last[-1] += f" {line}"  # A matrix with a line for each row.

    @property
    def annotation(self) -> Fields:
        return parse_annotation("\n".join(self.lines).encode(errors="replace"))

    def damaged(self, cause: str) -> DataError:
        return DataError(f"{self.name}: its header is damaged or mistyped: {cause}")

    def value(self, parse: Callable[[str], T], *keys: str) -> T | None:
        """Parses a field, which may be repeated only with the same meaning."""
        texts = dict.fromkeys(t for key in keys for t in self.fields.get(_plain(key), ()) if t)
        values = [parse(text) for text in texts]
        if any(value != values[0] for value in values):
            first, *_, last = (repr(text[:60]) for text in texts)
            raise self.damaged(f"it gives {keys[0]} twice, as {first} and as {last}")
        return values[0] if values else None

    def text(self, *keys: str) -> str:
        """In lower case, without a comment after it."""

        def tidy(text: str) -> str:
            if len(text) > LONGEST_VALUE:
                raise self.damaged(f"its {keys[0]} has over {LONGEST_VALUE} characters")
            return " ".join(_uncommented(text).lower().split())

        return self.value(tidy, *keys) or ""

    def words(self, *keys: str) -> list[str]:
        """One for each axis, with or without quotes."""
        return [word.strip('"') for word in re.findall(r'"[^"]*"|[^\s,]+', self.text(*keys))]

    def numbers(self, count: int, *keys: str, spare: str | None = None) -> np.ndarray | None:
        """The value `spare` may follow them, as is left over from a header of more axes."""

        def parse(text: str) -> list[float]:
            if spare and "," not in text and set((words := text.split())[count:]) == {spare}:
                text = " ".join(words[:count])
            return self.parse_numbers(text, count, keys[0])

        values = self.value(parse, *keys)
        return None if values is None else np.array(values)

    def whole_numbers(self, count: int, *keys: str, spare: str | None = None) -> tuple[int, ...]:
        values = self.numbers(count, *keys, spare=spare)
        if values is None:
            raise DataError(f"{self.name}: its header is cut short, or lacks {keys[0]}")
        if (values % 1).any():
            raise self.damaged(f"its {keys[0]} is not whole")
        return tuple(map(int, values))

    def parse_numbers(self, text: str, count: int, key: str) -> list[float]:
        """Commas separate the numbers, or else mark their decimals: the count tells which."""
        bare = _uncommented(text[:LONGEST_VALUE]).strip("()[] ")
        for separator in (",", ";", None):
            words = [word.strip() for word in bare.split(separator)]
            if len(words) != count or any(len(word.split()) != 1 for word in words):
                continue
            marks = cells.decimal_marks(words)
            if not marks and any("," in word for word in words) and all(map(cells.is_value, words)):
                raise self.damaged(f"the commas in {key} may mark decimals or thousands")
            values = [cells.number(word, "," if "," in word else ".", "") for word in words]
            if None not in values:
                return [value for value in values if value is not None]
        wanted = f"{count} numbers" if count > 1 else "a number"
        raise self.damaged(f"it needs {wanted} for {key}, not {text[:60]!r}")

    def millimetres(self, unit: str) -> float:
        if unit not in (*LENGTH_UNITS, "", "?", "???", "unknown"):
            raise DataError(f"{self.name}: its lengths are in {unit[:40]!r}; use mm, cm, m or um")
        return LENGTH_UNITS.get(unit, 1.0)

    def lines_below(self, pattern: str) -> list[str]:
        found = (n for n, line in enumerate(self.lines) if re.match(pattern, line, re.IGNORECASE))
        return self.lines[next(found, len(self.lines)) + 1 :]


def _uncommented(text: str) -> str:
    return re.split(r"\s(?:#|%|//)", text.translate(TYPOGRAPHY))[0].strip().removesuffix(";")
