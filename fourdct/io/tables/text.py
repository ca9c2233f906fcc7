"""Small text files, in whatever encoding they were saved."""

import codecs
import re
from pathlib import Path

from fourdct.errors import DataError

MAX_BYTES, MAX_LINES, MAX_LINE_LENGTH = 32 * 2**20, 1_000_000, 10_000
# UTF-32 comes first: its little-endian mark begins with UTF-16's.
MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
BINARY = re.compile(r"[\x00-\x08]")
PADDING = re.compile(
    r'(?<!\x00)\x00++(?= *+["\r\n,;\t|])|(?<=\n)\x00(?!\x00)|(?<=[^\W\d]{2})\x00{1,256}+(?!\x00)'
)
FULL_WIDTH = 0xFEE0
# Unicode's own NFKC would rewrite people's labels, and read a squared 10 as 102.
TYPOGRAPHY = str.maketrans(
    {chr(code + FULL_WIDTH): chr(code) for code in range(ord("!"), ord("~") + 1)}
    | dict.fromkeys([*"\u00a0\u202f\u205f\u3000", *map(chr, range(0x2000, 0x200B))], " ")
    | {"\u00b5": "\u03bc"}
    | dict.fromkeys("\u2212\u2010\u2011\u2013", "-")
    | dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f", "")
)


def read_bytes(path: Path | bytes, name: str) -> bytes:
    """The content of a trace or table. No more than the limit is ever read."""
    if isinstance(path, bytes):
        content = path
    else:
        try:
            with open(path, "rb") as file:
                content = file.read(MAX_BYTES + 1)
        except OSError as error:
            raise DataError(f"{name}: {error.strerror}") from error
    if len(content) > MAX_BYTES:
        raise DataError(
            f"{name}: larger than {MAX_BYTES >> 20} MiB, the limit for a table, trace or XML file"
        )
    return content


def read_lines(path: Path | bytes, name: str) -> list[str]:
    """Lines without their endings, with typographic digits, spaces and signs made plain."""
    content = read_bytes(path, name)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DataError(f"{name}: a spreadsheet or archive, not text; save the table as CSV")
    text = _unpadded(decode(content).rstrip("\x00\x1a"))
    if BINARY.search(text):
        raise DataError(f"{name}: not a text file")
    if not text.isascii():
        text = text.translate(TYPOGRAPHY)
    if not text.strip():
        raise DataError(f"{name}: the file is empty")
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n", MAX_LINES)
    if any(lines[MAX_LINES:]) or max(map(len, lines)) > MAX_LINE_LENGTH:
        raise DataError(
            f"{name}: a table or trace may have at most {MAX_LINES:,} lines "
            f"of {MAX_LINE_LENGTH:,} characters"
        )
    return lines


def _unpadded(text: str) -> str:
    """Drops the NULs with which C programs end a cell, a line or a word.

    Any others may stand for lost bytes.
    """
    return PADDING.sub("", text) if "\0" in text else text


def looks_like_text(head: bytes) -> bool:
    text = _unpadded(decode(head).rstrip("\0\ufffd"))
    return b"\0" not in head or bool(text.strip() and not BINARY.search(text))


def decode(content: bytes) -> str:
    for encoding, marks in MARKS.items():
        if content.startswith(marks):
            return content.decode(encoding, errors="replace")
    start = content[:400]
    even, odd = start[::2].count(0), start[1::2].count(0)
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high > len(start) / 4 and low < high / 4:
            return content.decode(encoding, errors="replace")
    try:
        return content.decode()
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess can only misspell a heading.
        return content.decode("cp1252", errors="replace")
