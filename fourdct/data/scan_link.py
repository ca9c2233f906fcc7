"""How a result refers to the scan that it was made from."""

from dataclasses import dataclass
from pathlib import Path

from fourdct.data.correction import Correction
from fourdct.data.image import Image
from fourdct.data.projections import ProjectionScan
from fourdct.data.scan import SliceScan
from fourdct.scan_settings import ImageOptions, ScanSettings

Scan = Image | SliceScan | ProjectionScan
"""What a scanner gives: a sorted 4D CT, unsorted cine slices, or raw views."""


@dataclass(frozen=True, eq=False)
class ScanLink:
    """Names the scan that a result belongs to, so that the scan itself need not cross a pipe."""

    fingerprint: str
    paths: tuple[Path, ...] = ()
    """Where to look for it, in order."""
    held: Scan | None = None
    """The scan itself, if it came from a pipe and so has no path."""
    settings: ScanSettings | None = None
    """How to read it, if it is a scan of views at one of `paths`."""
    options: ImageOptions = ImageOptions()
    """How to read it, if it is a scan of slices there."""
    correction: Correction | None = None
    """What was estimated and taken out of its views."""

    @property
    def has_views(self) -> bool:
        return self.settings is not None or isinstance(self.held, ProjectionScan)

    def matches(self, scan: ProjectionScan) -> bool:
        """Whether this is the scan that it names, unchanged."""
        if isinstance(self.held, ProjectionScan):
            return scan is self.held or scan.fingerprint() == self.held.fingerprint()
        return scan.fingerprint() == self.fingerprint

    def corrected(self, scan: ProjectionScan) -> ProjectionScan:
        """Corrects the scan's views as they were then, unless its settings ask otherwise."""
        if self.correction and not scan.correction and scan.settings.scatter in (None, "auto"):
            return scan.with_correction(self.correction)
        return scan

    names = matches  # As released in 0.1.0.

    @classmethod
    def to(cls, scan: ProjectionScan) -> "ScanLink":
        if scan.source.path is None:
            # Hashing would read every view for nothing.
            return cls("", held=scan, correction=scan.correction)
        paths = (scan.source.path.resolve(),)
        return cls(scan.fingerprint(), paths, settings=scan.settings, correction=scan.correction)
