"""Every tuned value of a registration. docs/methods.md has the symbols."""

from dataclasses import dataclass

from fourdct.motion.optimise.priors import Spread
from fourdct.motion.optimise.regulariser import FIXED_REFERENCE
from fourdct.motion.slices.settings import BreathPriorSettings, SliceSettings, Stage


@dataclass(frozen=True)
class RegistrationSettings:
    model: SliceSettings = SliceSettings(
        # Only smoothness along z says how deep each position's breath was, and faintly. So these
        # take many steps, and discount the places where no spline fits, which would bend it.
        stages=(
            Stage(4, 16, 24, 24, 2, 4, 40, regularisation=0.1, discount=1),
            Stage(4, 16, 16, 24, 4, 10, 100, regularisation=0.1, discount=1.5),
            Stage(1, 4, 8, 24, 4, 7, 60, regularisation=0.1, discount=1.5),
        ),
        regulariser=FIXED_REFERENCE,
        # A fixed reference says more about each breath. But it cannot absorb what no spline fits,
        # and with heavy tails the leftover surrogate would swell to do so.
        prior=BreathPriorSettings(regularity=0.55, leftover=Spread(0.5, None)),
    )
    """The slice model that the refined method fits."""
    field_stages: tuple[Stage, ...] = (
        Stage(4, 16, 16, 24, 0, 3, 15),
        Stage(2, 8, 12, 24, 0, 2, 15),
    )
    """In place of its stages at a single couch position, where the disks give the surrogates."""
    polish_stages: tuple[Stage, ...] = (Stage(1, 4, 4, 24, 4, 4, 15, moves_surrogates=False),)
    """After either, for the fields alone."""
    thin_mm: float = 80.0
    """A shorter scan gets control points further apart along z, and a weaker regulariser."""
    offset_weight: float = 1.0
    """The field weight of what no state of breathing explains of the reference. A set-up shift
    costs nothing."""
    free_offset_weight: float = 0.01
    """In its place where the surrogates are not fitted, and so cannot take any of it."""
    prior_factor: float = 0.3
    """On the weight of the model's prior."""
