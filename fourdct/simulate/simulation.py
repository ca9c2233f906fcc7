"""A scan of a phantom, with its truth."""

from typing import Literal, Unpack, overload

from fourdct.simulate.cone_beam import ConeBeamSimulation, simulate_cone_beam
from fourdct.simulate.settings import Settings, complete
from fourdct.simulate.slices import SliceSimulation, simulate_slices


@overload
def simulate_scan(
    kind: Literal["cine", "helical-sorted"] = "cine", **settings: Unpack[Settings]
) -> SliceSimulation: ...
@overload
def simulate_scan(
    kind: Literal["cbct", "cbct-analytic"], **settings: Unpack[Settings]
) -> ConeBeamSimulation: ...
@overload
def simulate_scan(
    kind: str, **settings: Unpack[Settings]
) -> SliceSimulation | ConeBeamSimulation: ...
def simulate_scan(
    kind: str = "cine", **settings: Unpack[Settings]
) -> SliceSimulation | ConeBeamSimulation:
    """Scans a breathing thorax with a "cine", "helical-sorted" or "cbct" scanner.

    "cbct-analytic" is the experiment of Rit et al. 2007. The settings are the options of
    `fourdct simulate`, with `trace` for --signal and `grid` for --like. A cone beam's setting for a
    4D CT, or the reverse, raises OptionError.
    """
    settings = complete(kind, settings)
    if "views" in settings:
        return simulate_cone_beam(kind == "cbct-analytic", settings)
    return simulate_slices(kind == "helical-sorted", settings)
