"""The kinds of thing that commands pass to each other. Lengths are mm in DICOM LPS, times s."""

from fourdct.data.grid import Grid
from fourdct.data.image import Image, SliceTags
from fourdct.data.moments import Moments
from fourdct.data.motion import Deformation, Motion, ScanLink, Timeline
from fourdct.data.scan import SliceScan
from fourdct.data.signal import Signal
from fourdct.data.source import Source

__all__ = [
    "Deformation",
    "Grid",
    "Image",
    "Moments",
    "Motion",
    "ScanLink",
    "Signal",
    "SliceScan",
    "SliceTags",
    "Source",
    "Timeline",
]
