"""Applies what the user says about a scan's geometry and its patient, in whatever format."""

from dataclasses import replace

from fourdct.data import ProjectionScan, ScanSettings
from fourdct.data.source import ASSUMED
from fourdct.errors import OptionError
from fourdct.progress import log
from fourdct.scan_settings import POSITIONS, STACK_SETTINGS

PANEL_SETTINGS = "detector_offset", "detector_turn", "refine_geometry"


def check_settings(settings: ScanSettings, is_stack: bool, name: str) -> None:
    if settings.position not in (None, *POSITIONS):
        raise OptionError(f"--position is one of {', '.join(POSITIONS)}, not {settings.position!r}")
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
