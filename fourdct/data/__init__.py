"""The kinds of thing that commands pass to each other. Lengths are mm in DICOM LPS, times s."""

from fourdct.data.acquisition import (
    Acquisition,
    ConeBeamViews,
    Direction,
    Registered,
    Slabs,
    SortedHelical,
    SpiralFrames,
    Ungated,
)
from fourdct.data.binning import Binning, Candidates, ReferenceCycle, ViewRecord
from fourdct.data.check import Check
from fourdct.data.deformation import Breaths, Deformation
from fourdct.data.field import Field
from fourdct.data.grid import Grid
from fourdct.data.image import Image, SliceTags
from fourdct.data.moments import Moments
from fourdct.data.motion import Motion
from fourdct.data.paths import Paths, Points
from fourdct.data.projections import Geometry, ProjectionScan, fan_geometry
from fourdct.data.scan import SliceScan
from fourdct.data.scan_link import Scan, ScanLink
from fourdct.data.signal import Signal
from fourdct.data.source import Source
from fourdct.data.structures import Structure, Target
from fourdct.data.timeline import Timeline
from fourdct.scan_settings import ScanSettings

__all__ = [
    "Acquisition",
    "Binning",
    "Breaths",
    "Candidates",
    "Check",
    "ConeBeamViews",
    "Deformation",
    "Direction",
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
    "Registered",
    "Scan",
    "ScanLink",
    "ScanSettings",
    "Signal",
    "Slabs",
    "SliceScan",
    "SliceTags",
    "SortedHelical",
    "Source",
    "SpiralFrames",
    "Structure",
    "Target",
    "Timeline",
    "Ungated",
    "ViewRecord",
    "fan_geometry",
]
