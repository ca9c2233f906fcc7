"""Every tuned value of the fit to cone-beam views. docs/methods.md has the symbols."""

from dataclasses import dataclass

from fourdct.motion.breath import BreathSettings
from fourdct.motion.optimise.priors import Spread
from fourdct.motion.optimise.regulariser import FIXED_REFERENCE, RegulariserSettings
from fourdct.motion.outliers import OutlierSettings


@dataclass(frozen=True)
class ConeBeamSettings:
    least_explained: float = 0.1
    """Fitting noise explains a few percent. Less than this is a patient who does not move."""
    widest: Spread = Spread(3.0)
    regulariser: RegulariserSettings = FIXED_REFERENCE
    outliers: OutlierSettings = OutlierSettings()
    breath: BreathSettings = BreathSettings()
