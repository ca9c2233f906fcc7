"""A scan of a phantom, with its truth."""

from typing import Literal, Unpack, overload

from fourdct.simulate.cone_beam import ConeBeamSimulation, simulate_cone_beam
from fourdct.simulate.helical import HelicalSimulation, UngatedSimulation, simulate_helical
from fourdct.simulate.settings import Settings, complete
from fourdct.simulate.slices import SliceSimulation, simulate_slices

AnySimulation = SliceSimulation | ConeBeamSimulation | HelicalSimulation


@overload
def simulate_scan(
    kind: Literal["cine", "helical-sorted"] = "cine", **settings: Unpack[Settings]
) -> SliceSimulation: ...
@overload
def simulate_scan(
    kind: Literal["cbct", "cbct-analytic"], **settings: Unpack[Settings]
) -> ConeBeamSimulation: ...
@overload
def simulate_scan(kind: Literal["spiral"], **settings: Unpack[Settings]) -> HelicalSimulation: ...
@overload
def simulate_scan(kind: Literal["ungated"], **settings: Unpack[Settings]) -> UngatedSimulation: ...
@overload
def simulate_scan(kind: str, **settings: Unpack[Settings]) -> AnySimulation: ...
def simulate_scan(kind: str = "cine", **settings: Unpack[Settings]) -> AnySimulation:
    """Scans a thorax, an abdomen or a rigid phantom with a "cine", "helical-sorted" or "cbct".

    "cbct-analytic" is the experiment of Rit et al. 2007. "spiral" and "ungated" give the raw data
    of a slow and a fast helical scan. The settings are the options of `fourdct simulate`, with
    `trace` for --signal and `grid` for --like. One that is for another kind raises OptionError.
    The `anatomy` may be a CT of a thorax.
    """
    settings = complete(kind, settings)
    if "pitch" in settings:
        return simulate_helical(kind == "ungated", settings)
    if "views" in settings:
        return simulate_cone_beam(kind == "cbct-analytic", settings)
    return simulate_slices(kind == "helical-sorted", settings)
