"""Quick settings for every estimator, for tests whose point is not the defaults' accuracy."""

from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import patch

from fourdct.motion.cone_beam import settings as cone_beam
from fourdct.motion.registration.settings import RegistrationSettings
from fourdct.motion.settings import checked_settings
from fourdct.motion.slices.settings import SliceSettings, Stage
from fourdct.motion.spiral.settings import SpiralSettings
from fourdct.motion.ungated.settings import UngatedSettings


def _shortened(stages):
    return tuple(replace(s, steps=(s.steps + 1) // 2, iterations=s.iterations // 3) for s in stages)


SLICES = SliceSettings(
    stages=(
        Stage(8, 16, 32, 48, surrogates=2, steps=4, iterations=8, fine=False),
        Stage(4, 16, 24, 24, surrogates=3, steps=2, iterations=10),
        Stage(4, 16, 18, 24, surrogates=4, steps=3, iterations=12),
    )
)
SPIRAL = SpiralSettings(_shortened(SpiralSettings.stages[:3]))
UNGATED = UngatedSettings(_shortened(UngatedSettings.stages))
REGISTRATION = RegistrationSettings(
    replace(RegistrationSettings.model, stages=_shortened(RegistrationSettings.model.stages)),
    disks=replace(RegistrationSettings.disks, start_every_mm=25),
)
_COARSE = replace(cone_beam.ConeBeamSettings.stages[0], voxel_mm=(12, 10))
CONE_BEAM = cone_beam.ConeBeamSettings(
    stages=(
        replace(_COARSE, view_s=0.45, view_degrees=7, warm_up_steps=4),
        replace(
            _COARSE, tv_weight=28, view_s=0, view_degrees=0, surrogates=3, steps=7, warm_up_steps=2
        ),
    ),
    scoring_steps=2,
    hessian=cone_beam.HessianSettings(iterations=10),
    prior_image=cone_beam.PriorImageSettings(cone_beam.IsocentreSettings(voxel_mm=8.0)),
    reference=cone_beam.ReferenceSettings(
        finest_mm=(10.0, 10.0), coarsest_mm=(12.0, 10.0), steps=2
    ),
)
_BY_KIND = {type(each): each for each in (SLICES, SPIRAL, UNGATED, REGISTRATION, CONE_BEAM)}


@contextmanager
def as_defaults():
    """Makes these the settings of every fit in this process that is given none, as in a command."""

    def checked(given, kind, name):
        return checked_settings(given or _BY_KIND[kind], kind, name)

    with (
        patch("fourdct.motion.methods.checked_settings", checked),
        patch("fourdct.motion.registration.fit.checked_settings", checked),
    ):
        yield
