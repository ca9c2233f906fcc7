"""What XVI notes of a scan's exposure and calibration, in Reconstruction/*.INI."""

import math
import re
from pathlib import Path

from fourdct.data.correction import Correction
from fourdct.errors import DataError
from fourdct.io.linac.frames import files_like
from fourdct.io.linac.markup import LARGEST_NUMBER, NUMBER
from fourdct.io.tables.text import read_lines
from fourdct.progress import log

PLACES = "Reconstruction/*.INI", "Reconstruction/*.INI.XVI", "*.INI", "*.INI.XVI"
FLOODS = {"F0": "FloodImageOpen", "F1": "FloodImageFilter"}
"""By KVFilter: without the bowtie, and with it."""
ENTRY = re.compile(r"\s*(\w+)\s*=([^;]*)")


class Ini:
    """The entries of all of a scan's INI files, in any section: each reconstruction adds one."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._entries: dict[str, list[tuple[str, Path]]] = {}
        for path in (path for place in PLACES for path in files_like(folder, place)):
            lines = read_lines(path, str(path)) if path.stat().st_size else []
            for entry in filter(None, map(ENTRY.match, lines)):
                if value := entry[2].strip().strip('"').strip():
                    self._entries.setdefault(entry[1].lower(), []).append((value, path))

    def open_beam(self) -> float | None:
        """What the panel would read without a patient: its flood's value, scaled by exposure."""
        if not any(key.startswith("floodimage") for key in self._entries):
            return None
        if (flood := FLOODS.get(bowtie := self.text("KVFilter"))) is None:
            raise self._fault("KVFilter", f"must be F0 or F1, not {bowtie[:40]!r}")
        keys = f"{flood}Norm", "TubeMA", "TubeKVLength", f"{flood}MA", f"{flood}MS"
        values = [self.number(key) or 0.0 for key in keys]
        if min(values) <= 0:
            raise self._fault(keys[values.index(min(values))], "is missing, or not above zero")
        return math.prod(values[:3]) / math.prod(values[3:])

    def correction(self) -> Correction | None:
        """The lag, and the uniform scatter, that XVI itself takes out."""
        lag, uniform = self.number("FirstFrameImageLag") or 0.0, 0.0
        if (method := self.text("ScatterCorrectionAlg")) == "UNIFORM":
            uniform = self.number("ScatterCorrectionParameters") or 0.0
        elif method not in ("", "NONE"):
            log.warning("%s: its scatter correction, %s, is not applied", self._folder, method[:40])
        if self.number("BeamHardeningExponent") not in (None, 1):
            log.warning("%s: its BeamHardeningExponent is not applied", self._folder)
        for key, value in (
            ("FirstFrameImageLag", 2 * lag),
            ("ScatterCorrectionParameters", uniform),
        ):
            if not 0 <= value < 1:
                raise self._fault(key, "is not a small share of the signal")
        return Correction(lag, uniform=uniform) if lag or uniform else None

    def text(self, key: str) -> str:
        values = {value.upper() for value, _ in self._entries.get(key.lower(), [])}
        if len(values) > 1:
            raise self._fault(key, "is given twice, with different values")
        return values.pop() if values else ""

    def number(self, key: str) -> float | None:
        values = set()
        for text, _ in self._entries.get(key.lower(), []):
            # XVI writes four decimals, so a comma before three digits may mark thousands.
            plain = text if re.search(r"[1-9]\d*,\d{3}$", text) else text.replace(",", ".")
            if not NUMBER.fullmatch(plain) or abs(float(plain)) > LARGEST_NUMBER:
                raise self._fault(key, f"holds {text[:40]!r}, not a number like 12.5")
            values.add(float(plain))
        if len(values) > 1:
            raise self._fault(key, "is given twice, with different values")
        return values.pop() if values else None

    def _fault(self, key: str, cause: str) -> DataError:
        _, path = (self._entries.get(key.lower()) or next(iter(self._entries.values())))[-1]
        return DataError(f"{path}: {key} {cause}; mend it, or give --air and --scatter none")
