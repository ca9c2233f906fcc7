"""Each kind of thing that a file can hold."""

from fourdct.io.npz.result_layouts import NAMING_A_SCAN
from fourdct.io.npz.scan_layouts import STANDING_ALONE

KINDS = STANDING_ALONE | NAMING_A_SCAN
