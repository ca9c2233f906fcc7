"""Applies what the user or the folder says about a scan of views, in whatever format."""

from dataclasses import replace

import numpy as np

from fourdct.data import ProjectionScan, ScanSettings
from fourdct.data.correction import LEAST_PRIMARY, Correction
from fourdct.data.source import ASSUMED
from fourdct.errors import DataError, OptionError
from fourdct.io.linac.calibration import PROBED_VIEWS
from fourdct.progress import log
from fourdct.scan_settings import POSITIONS, SCATTER_CHOICES, STACK_SETTINGS

PANEL_SETTINGS = "detector_offset", "detector_turn", "refine_geometry"
MOST_EMPTIED = 0.05
"""The share of the pixels in which a calibration may leave next to no primary."""


def check_settings(settings: ScanSettings, is_stack: bool, name: str) -> None:
    if settings.position not in (None, *POSITIONS):
        raise OptionError(f"--position is one of {', '.join(POSITIONS)}, not {settings.position!r}")
    if settings.scatter not in (None, *SCATTER_CHOICES):
        raise OptionError(
            f"--scatter is one of {', '.join(SCATTER_CHOICES)}, not {settings.scatter!r}"
        )
    if not is_stack and (unused := str(settings.among(*STACK_SETTINGS))):
        raise OptionError(f"{unused}: only for a stack of TIFF or PNG views, which {name} is not")


def overridden(scan: ProjectionScan, settings: ScanSettings) -> ProjectionScan:
    """Obeys the settings for signs and for the panel."""
    if not settings.given():
        return scan
    if scan.fan_beam and settings.negate_v_offset:
        raise OptionError(f"--negate-v-offset is for a cone beam; {scan.source.name} is a CT scan")
    geometry = scan.geometry.corrected(settings)
    return replace(scan, geometry=geometry, settings=settings).noted(f"read with {settings}")


def with_panel_aligned(scan: ProjectionScan) -> ProjectionScan:
    """Moves the panel as the scan's settings say, after refining them if they ask for that."""
    settings, name = scan.settings, scan.source.name
    if not (given := str(settings.among(*PANEL_SETTINGS))):
        return scan
    if scan.fan_beam or scan.geometry.radius:
        raise OptionError(f"{given}: only for a cone beam's flat panel, which {name} has not")
    offset, turn = settings.detector_offset, settings.detector_turn
    if settings.refine_geometry:
        from fourdct.io.linac.panel_alignment import find_panel_alignment

        start = replace(scan, geometry=scan.geometry.with_panel_moved(offset, turn))
        more = find_panel_alignment(start)
        offset, turn = round(offset + more[0], 3), round(turn + more[1], 3)
        settings = replace(
            settings, detector_offset=offset, detector_turn=turn, refine_geometry=False
        )
        scan = scan.noted(f"opposed rays give --detector-offset {offset} --detector-turn {turn}")
    return replace(scan, geometry=scan.geometry.with_panel_moved(offset, turn), settings=settings)


def calibrated(scan: ProjectionScan, calibration: Correction | None = None) -> ProjectionScan:
    """Applies a folder's `calibration` of scatter and lag, as far as the scan's settings ask."""
    choice, name = scan.settings.scatter, scan.source.name
    if choice and scan.fan_beam:
        raise OptionError(f"--scatter is for a cone beam; {name} is a CT scan")
    has_scatter = calibration is not None and (calibration.kernels or calibration.uniform)
    if choice == "folder" and not has_scatter:
        raise OptionError(f"--scatter folder: {name} has no calibration of scatter; try auto")
    if calibration is None or choice == "none":
        return scan
    if calibration.lag:
        scan = scan.noted(f"corrected for a lag of {calibration.lag:.1%}, as the folder states")
    if choice == "auto" or not has_scatter:
        return replace(scan.with_correction(Correction(calibration.lag)), correction=None)
    scan = replace(scan, settings=replace(scan.settings, scatter="folder"))
    corrected = scan.with_correction(calibration)
    probed = np.arange(PROBED_VIEWS) * len(scan.geometry) // PROBED_VIEWS
    left = np.exp(scan.views(probed) - corrected.views(probed))
    if np.mean(left < 1.01 * LEAST_PRIMARY) > MOST_EMPTIED:
        raise DataError(
            f"{name}: its calibration gives more scatter than much of a view holds; check the air, "
            "or give --scatter auto or --scatter none"
        )
    return corrected.noted("corrected for scatter by its own calibration")


def positioned(scan: ProjectionScan, stated: str | None = None) -> ProjectionScan:
    """Turns the geometry to the patient's axes, by the scan's settings, or else as `stated`."""
    source = scan.source
    if (actual := scan.settings.position or stated or source.position) is None:
        log.warning(
            "%s: does not say how the patient lay, so head first and supine is a guess, and left, "
            "front and head may be wrong; give --position",
            source.name,
        )
        return scan.noted(f"{ASSUMED}the patient lies head first and supine")
    if actual != (taken := source.position or "HFS"):
        scan = replace(scan, geometry=scan.geometry.repositioned(taken, actual))
    return replace(scan, source=replace(source, position=actual)).noted(
        f"patient position {actual}"
    )
