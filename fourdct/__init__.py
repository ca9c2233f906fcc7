"""Removes breathing artifacts from 4D CT. For research; not a medical device.

The names in `__all__` are the public Python API. Every submodule is private. Wherever a function
takes an image, a scan, a motion, a trace or a target, it also takes the path of one.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fourdct.api.files import summarise, write
    from fourdct.api.moving import dose_statistics, sum_dose, warp
    from fourdct.api.reporting import report
    from fourdct.api.results import check, mc_recon, ventilation
    from fourdct.binning.reference_binning import bin_reference
    from fourdct.binning.sorting import sort_projections
    from fourdct.data import (
        Binning,
        Check,
        Field,
        Grid,
        Image,
        Moments,
        Motion,
        Paths,
        Points,
        ProjectionScan,
        ScanSettings,
        Signal,
        SliceScan,
        Structure,
        Target,
    )
    from fourdct.errors import DataError, OptionError
    from fourdct.io import read
    from fourdct.io.dicom.structure_export import write_structures
    from fourdct.io.dicom.structure_set import read_structure
    from fourdct.io.dicom.study import read_study
    from fourdct.io.volumes.itk_images import from_sitk, to_sitk
    from fourdct.io.writing import write_field
    from fourdct.metrics.score import artifact_score
    from fourdct.motion.cone_beam.mc_fdk import mc_fdk
    from fourdct.motion.methods import check_motion, fit_motion_model
    from fourdct.motion.registration.fit import register_2d3d
    from fourdct.motion.uncertainty import uncertainty_map
    from fourdct.planning.combine import combine_phases
    from fourdct.planning.field import displacement_field, jacobian_map
    from fourdct.planning.itv import itv, propagate
    from fourdct.planning.paths import gating_table, track
    from fourdct.planning.rasterise import to_mask, to_structures
    from fourdct.planning.warp import displacement_at
    from fourdct.recon.cone_beam.fdk import recon_fdk
    from fourdct.recon.fan_beam.fbp import recon_fbp
    from fourdct.resampling import resample
    from fourdct.simulate import simulate_scan

__version__ = "0.2.0"
__all__ = [
    "Binning",
    "Check",
    "DataError",
    "Field",
    "Grid",
    "Image",
    "Moments",
    "Motion",
    "OptionError",
    "Paths",
    "Points",
    "ProjectionScan",
    "ScanSettings",
    "Signal",
    "SliceScan",
    "Structure",
    "Target",
    "artifact_score",
    "bin_reference",
    "check",
    "check_motion",
    "combine_phases",
    "displacement_at",
    "displacement_field",
    "dose_statistics",
    "fit_motion_model",
    "from_sitk",
    "gating_table",
    "itv",
    "jacobian_map",
    "mc_fdk",
    "mc_recon",
    "propagate",
    "read",
    "read_structure",
    "read_study",
    "recon_fbp",
    "recon_fdk",
    "register_2d3d",
    "report",
    "resample",
    "simulate_scan",
    "sort_projections",
    "sum_dose",
    "summarise",
    "to_mask",
    "to_sitk",
    "to_structures",
    "track",
    "uncertainty_map",
    "ventilation",
    "warp",
    "write",
    "write_field",
    "write_structures",
]
_HOMES = {
    "api.files": "summarise write",
    "api.moving": "dose_statistics sum_dose warp",
    "api.reporting": "report",
    "api.results": "check mc_recon ventilation",
    "binning.reference_binning": "bin_reference",
    "binning.sorting": "sort_projections",
    "data": "Binning Check Field Grid Image Moments Motion Paths Points ProjectionScan "
    "ScanSettings Signal SliceScan Structure Target",
    "errors": "DataError OptionError",
    "io": "read",
    "io.dicom.structure_export": "write_structures",
    "io.dicom.structure_set": "read_structure",
    "io.dicom.study": "read_study",
    "io.volumes.itk_images": "from_sitk to_sitk",
    "io.writing": "write_field",
    "metrics.score": "artifact_score",
    "motion.cone_beam.mc_fdk": "mc_fdk",
    "motion.methods": "check_motion fit_motion_model",
    "motion.registration.fit": "register_2d3d",
    "motion.uncertainty": "uncertainty_map",
    "planning.combine": "combine_phases",
    "planning.field": "displacement_field jacobian_map",
    "planning.itv": "itv propagate",
    "planning.paths": "gating_table track",
    "planning.rasterise": "to_mask to_structures",
    "planning.warp": "displacement_at",
    "recon.cone_beam.fdk": "recon_fdk",
    "recon.fan_beam.fbp": "recon_fbp",
    "resampling": "resample",
    "api.simulating": "simulate_scan",
}
_loaded: dict[str, Any] = {}


def __getattr__(name: str) -> Any:
    # On first use, so that `fourdct --help` does not wait for numba and SciPy.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name not in _loaded:
        home = next(home for home, names in _HOMES.items() if name in names.split())
        found = getattr(import_module(f"{__name__}.{home}"), name)
        if not isinstance(found, type):
            found = import_module(f"{__name__}.api.arguments").taking_paths(found)
        _loaded[name] = found
    return _loaded[name]


def __dir__() -> list[str]:
    return [*__all__, "__all__", "__doc__", "__name__", "__version__"]


class _Package(ModuleType):
    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the subpackage `report` would otherwise hide the function of that name.
        if not (name in __all__ and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
