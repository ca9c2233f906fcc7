"""Hides the patient's identity in text from the user's files."""

import re
from collections.abc import Iterable

from fourdct.data import Source
from fourdct.progress import printable

MADE_UP_PATIENT = ("fourdct^research", "fourdct")
"""The name and ID that fourdct puts in DICOM written from another format."""
HIDDEN = "[patient]"
SHORTEST_WORD, SHORTEST_ID, PART_OF_A_WORD = 2, 3, 5
"""In characters. A name of `PART_OF_A_WORD` or more is also hidden within longer words."""


class Redactor:
    """Makes text printable, and hides the patient's name and ID in it, as in a folder's name."""

    def __init__(self, sources: Iterable[Source], name_patient: bool) -> None:
        known = dict.fromkeys(source.patient for source in sources)
        self.patients = [each for each in known if any(each) and each != MADE_UP_PATIENT]
        words: set[str] = set()
        for name, number in [] if name_patient else self.patients:
            parts = re.findall(r"[^\W_]+", name)
            words |= {part for part in parts if len(part) >= SHORTEST_WORD and not part.isdigit()}
            words |= {"".join(parts), number} if len(number) >= SHORTEST_ID else {"".join(parts)}
        patterns = map(_pattern, sorted(words - {""}, key=len, reverse=True))
        self._private = re.compile("|".join(patterns) or "(?!)", re.IGNORECASE)
        self.patient = self._patient() if name_patient else ""

    def __call__(self, text: str) -> str:
        return printable(self._private.sub(HIDDEN, text))

    def _patient(self) -> str:
        named = (f"{name.replace('^', ' ').strip()} (ID {id_})" for name, id_ in self.patients)
        return self("; ".join(named))


def _pattern(word: str) -> str:
    if len(word) >= PART_OF_A_WORD:
        return re.escape(word)
    like = r"\d" if word.isdigit() else "[a-z]"
    return f"(?<!{like}){re.escape(word)}(?!{like})"
