"""Artifact-free 4D CT. For research; not a medical device.

The names in `__all__` are the public Python API. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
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
        ProjectionScan,
        ScanSettings,
        Signal,
        SliceScan,
        Structure,
        Target,
    )
    from fourdct.errors import DataError, OptionError
    from fourdct.io import read, write
    from fourdct.io.dicom.structure_export import write_structures
    from fourdct.io.dicom.structure_set import read_structure
    from fourdct.io.dicom.study import read_study
    from fourdct.io.writing import write_field
    from fourdct.metrics.score import artifact_score
    from fourdct.motion.cone_beam.mc_fdk import mc_fdk
    from fourdct.motion.methods import check_motion, fit_motion_model, mc_recon
    from fourdct.motion.registration.fit import register_2d3d
    from fourdct.motion.track import track
    from fourdct.motion.uncertainty import uncertainty_map
    from fourdct.planning.combine import combine_phases
    from fourdct.planning.field import displacement_field
    from fourdct.planning.itv import itv, propagate
    from fourdct.recon.cone_beam.fdk import recon_fdk
    from fourdct.recon.fan_beam.fbp import recon_fbp
    from fourdct.resampling import resample
    from fourdct.simulate import simulate_scan
    from fourdct.summary import summarise

__version__ = "0.1.0"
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
    "ProjectionScan",
    "ScanSettings",
    "Signal",
    "SliceScan",
    "Structure",
    "Target",
    "artifact_score",
    "bin_reference",
    "check_motion",
    "combine_phases",
    "displacement_field",
    "fit_motion_model",
    "itv",
    "mc_fdk",
    "mc_recon",
    "propagate",
    "read",
    "read_structure",
    "read_study",
    "recon_fbp",
    "recon_fdk",
    "register_2d3d",
    "resample",
    "simulate_scan",
    "sort_projections",
    "summarise",
    "track",
    "uncertainty_map",
    "write",
    "write_field",
    "write_structures",
]  # fmt: skip
_HOMES = (
    "errors", "data", "io", "io.writing", "summary", "metrics.score", "resampling",
    "recon.fan_beam.fbp", "recon.cone_beam.fdk", "binning.sorting", "binning.reference_binning",
    "motion.methods", "motion.cone_beam.mc_fdk", "motion.registration.fit", "motion.track",
    "simulate", "planning.combine", "planning.field", "planning.itv", "io.dicom.study",
    "io.dicom.structure_set", "io.dicom.structure_export", "motion.uncertainty",
)  # fmt: skip


def __getattr__(name: str) -> Any:
    # On first use, so that `fourdct --help` does not wait for numba and SciPy.
    if name in __all__:
        for home in _HOMES:
            module = import_module(f"{__name__}.{home}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
