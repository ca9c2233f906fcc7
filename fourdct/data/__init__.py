"""The kinds of thing that commands pass to each other. Lengths are mm in DICOM LPS, times s."""

from fourdct.data.binning import Binning, Candidates, ReferenceCycle, ViewRecord
from fourdct.data.field import Field
from fourdct.data.grid import Grid
from fourdct.data.image import Image, SliceTags
from fourdct.data.moments import Moments
from fourdct.data.motion import Deformation, Motion, Registration, ScanLink, Timeline
from fourdct.data.paths import Paths, Points
from fourdct.data.projections import Geometry, ProjectionScan, fan_geometry
from fourdct.data.scan import SliceScan
from fourdct.data.signal import Signal
from fourdct.data.source import Source
from fourdct.data.structures import Structure, Target
from fourdct.scan_settings import ScanSettings

__all__ = [
    "Binning",
    "Candidates",
    "Deformation",
    "Field",
    "Geometry",
    "Grid",
    "Image",
    "Moments",
    "Motion",
    "Paths",
    "Points",
    "ProjectionScan",
    "ReferenceCycle",
    "Registration",
    "ScanLink",
    "ScanSettings",
    "Signal",
    "SliceScan",
    "SliceTags",
    "Source",
    "Structure",
    "Target",
    "Timeline",
    "ViewRecord",
    "fan_geometry",
]
