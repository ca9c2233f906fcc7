"""Each kind of thing that a file can hold."""

from fourdct.io.result_layouts import NAMING_A_SCAN
from fourdct.io.scan_layouts import STANDING_ALONE

KINDS = STANDING_ALONE | NAMING_A_SCAN
