"""The kinds of thing that commands pass to each other. Lengths are mm in DICOM LPS, times s."""

from fourdct.data.grid import Grid
from fourdct.data.image import Image, SliceTags
from fourdct.data.scan import SliceScan
from fourdct.data.signal import Signal
from fourdct.data.source import Source

__all__ = ["Grid", "Image", "Signal", "SliceScan", "SliceTags", "Source"]
