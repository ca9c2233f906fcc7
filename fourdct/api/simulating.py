"""`simulate_scan`, with its anatomy and its trace read from files."""

from pathlib import Path
from typing import Any

from fourdct.data import Image, Signal
from fourdct.io import read_as
from fourdct.io.volumes.itk_images import from_sitk, is_sitk
from fourdct.simulate import simulation
from fourdct.simulate.settings import CHOICES


def simulate_scan(kind: str = "cine", **settings: Any) -> Any:
    given = settings.get("anatomy")
    if is_sitk(given):
        settings["anatomy"] = from_sitk(given)
    elif isinstance(given, str | Path) and given not in CHOICES["anatomy"] and Path(given).exists():
        settings["anatomy"] = read_as(given, Image)
    if isinstance(trace := settings.get("trace"), str | Path):
        settings["trace"] = read_as(trace, Signal)
    return simulation.simulate_scan(kind, **settings)


simulate_scan.__doc__ = simulation.simulate_scan.__doc__
