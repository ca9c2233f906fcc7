"""All that a report shows, whatever its form."""

from dataclasses import dataclass

from fourdct.data import Check, Motion
from fourdct.data.check import verdict_in
from fourdct.report.changes import Measured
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
    measured: list[Measured]
    """For each pane; only a page has any."""

    @property
    def check(self) -> Check | None:
        return self.motion.check if self.motion else None

    @property
    def verdict(self) -> str | None:
        """The motion's, or else what the image's history records."""
        if self.check:
            return self.check.verdict
        return verdict_in(self.scene.panes[-1].image.source.history)
