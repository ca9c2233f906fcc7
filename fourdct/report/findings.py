"""All that a report shows, whatever its form."""

from dataclasses import dataclass

from fourdct.data import Motion
from fourdct.report.redact import Redactor
from fourdct.report.scene import Scene
from fourdct.report.trace import Breathing
from fourdct.report.tumour import TumourPaths

RESEARCH_ONLY = "For research; not a medical device"


@dataclass(frozen=True, eq=False)
class Findings:
    scene: Scene
    motion: Motion | None
    breathing: Breathing | None
    tumour: TumourPaths | None
    commands: tuple[str, ...]
    warnings: tuple[str, ...]
    redact: Redactor
    """Every name, label and command goes through this."""
