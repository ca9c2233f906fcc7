"""Varian's folders: .xim views with Scan.xml and air calibrations, or .hnd views with their XML."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeVar
from xml.etree.ElementTree import Element

import numpy as np

from fourdct.data import Geometry, ProjectionScan, Source
from fourdct.data.source import ASSUMED
from fourdct.errors import DataError
from fourdct.io.linac.frames import Frame, files_like, in_unbroken_order, scan_of
from fourdct.io.linac.markup import number, read_xml, stated_position
from fourdct.io.linac.parameters import Parameters
from fourdct.io.linac.raw import LONGEST_SCAN_S, RawScan, scan_clock
from fourdct.io.linac.varian_frames import MM_PER_CM, UNDEFINED, Hnd, Xim
from fourdct.io.linac.varian_scatter import read_scatter_calibration
from fourdct.io.tables.text import decode, read_bytes
from fourdct.io.traces.samples import Samples

XIM_VIEWS, HND_VIEWS = ("Acquisitions/*/Proj_*.xim", "*.xim"), ("*.hnd", "Scan*/*.hnd")
NOMINAL_AIR = 139000.0
"""What RTK takes air to read."""
VARIAN_TO_LPS = np.array([[1.0, 0, 0], [0, 0, -1], [0, -1, 0]])
"""Turns RTK's axes to LPS for head first and supine, with a view's first row at the head."""
AMPLITUDE = "MMAmplitude0"
Air = Callable[[int], np.ndarray]
View = TypeVar("View", Xim, Hnd)


def read_xim_scan(folder: Path, source: Source, needs_air: bool) -> RawScan:
    root, name = _scan_xml(folder, source)
    settings = next(root.iter("Acquisitions"), root)
    frames, times, notes = _xim_views(folder, source, root, name)
    gantry = _gantry_angles(frames)
    lateral, lengthwise = (_panel_offsets(frames, axis) for axis in ("Lat", "Lng"))
    distances = number(settings, name, "SAD"), number(settings, name, "SID")
    parameters = Parameters(
        90 - gantry,
        *distances,
        number(settings, name, "ImagerLat") if lateral is None else lateral,
        0.0 if lengthwise is None else lengthwise,
    )
    pitch = frames[0].pitch
    if not min(pitch) > 0:
        pitch = number(settings, name, "ImagerResX"), number(settings, name, "ImagerResY")
    if _amplitudes(frames) is not None:
        notes.append("its views record the breathing; give this folder as --signal to use that")
    geometry = parameters.geometry(name, frames[0].size, pitch, to_lps=VARIAN_TO_LPS)
    scan = scan_of(frames, geometry, times, source, "Varian .xim", *notes)
    raw = replace(
        _with_nominal_air(scan, frames),
        position=stated_position(root, name),
        blades=_blades(root, name, geometry, distances[1] / distances[0]),
        calibration=lambda: read_scatter_calibration(folder),
    )
    blanks = [Xim(path) for path in _air_files(folder, settings, gantry)] if needs_air else []
    if not blanks:
        return raw
    air, origin = _calibrated_air(blanks, frames, gantry), blanks[0].path.parent.relative_to(folder)
    return replace(raw, air=air, air_origin=f"from {origin}", air_is_measured=True)


def read_xim_breathing(folder: Path, source: Source) -> Samples:
    """Gives the amplitude that the gating camera saw at each view."""
    frames, times, _ = _xim_views(folder, source, *_scan_xml(folder, source))
    if (values := _amplitudes(frames)) is None:
        raise DataError(
            f"{source.name}: its views record no breathing in {AMPLITUDE}; leave out --signal"
        )
    notes = [f"{AMPLITUDE} of the views", f"{ASSUMED}inhale is upward"]
    return Samples(np.arange(len(values)) if times is None else times, values, notes=notes)


def _scan_xml(folder: Path, source: Source) -> tuple[Element, str]:
    if not (found := files_like(folder, "Scan.xml")):
        raise DataError(
            f"{source.name}: has .xim views but no Scan.xml; give the scan's top folder"
        )
    return read_xml(found[0], str(found[0])), str(found[0])


def _xim_views(
    folder: Path, source: Source, root: Element, name: str
) -> tuple[list[Xim], np.ndarray | None, list[str]]:
    """Gives the frames that hold pixels, their times, and notes."""
    every, notes = _finished(Xim, files_like(folder, *XIM_VIEWS))
    if not (frames := [frame for frame in every if not frame.is_empty]):
        raise DataError(f"{source.name}: none of its .xim files holds pixels")
    if len(frames) < len(every):
        notes.append(f"left out: {len(every) - len(frames)} empty views")
    rate = number(next(root.iter("Acquisitions"), root), name, "FrameRate", default=0)
    times, clock = _times(every, rate, source.name)
    return frames, times, clock + notes


def _finished(kind: type[View], paths: list[Path]) -> tuple[list[View], list[str]]:
    """Opens the views in order, but not the last if the scan ended while it was being written."""
    *earlier, last = in_unbroken_order(paths)
    frames: list[View] = [kind(path) for path in earlier]
    if not frames:
        return [kind(last)], []
    with suppress(DataError):
        if (frame := kind(last)).is_as_complete_as(frames[-1]):
            frames.append(frame)
            return frames, []
    return frames, [f"left out: the last view, {last.name}, which is incomplete"]


def read_hnd_scan(folder: Path, source: Source) -> RawScan:
    found = [
        path
        for path in files_like(folder, "*.xml")
        if "CalibratedSAD" in decode(read_bytes(path, str(path)))
    ]
    if len(found) != 1:
        raise DataError(
            f"{source.name}: has .hnd views, and {len(found)} XML files with <CalibratedSAD>; "
            "give the folder that holds the scan's one such file"
        )
    name = str(found[0])
    root = read_xml(found[0], name)
    frames, notes = _finished(Hnd, files_like(folder, *HND_VIEWS))
    fan = root.findtext(".//FanType", "").strip()
    if fan.lower() not in ("fullfan", "halffan"):
        raise DataError(f"{name}: <FanType> must be FullFan or HalfFan, not {fan[:40]!r}")
    lateral = number(root, name, "DetectorPosLat") if fan.lower() == "halffan" else 0
    parameters = Parameters(
        [frame.angle for frame in frames],
        number(root, name, "CalibratedSAD"),
        number(root, name, "CalibratedSID"),
        number(root, name, "CalibratedDetectorOffsetX") + lateral,
        number(root, name, "CalibratedDetectorOffsetY"),
    )
    geometry = parameters.geometry(name, frames[0].size, frames[0].pitch, to_lps=VARIAN_TO_LPS)
    scan = scan_of(frames, geometry, None, source, "Varian .hnd", *notes)
    return replace(_with_nominal_air(scan, frames), position=stated_position(root, name))


def as_first_released(scan: ProjectionScan) -> ProjectionScan:
    """Mirrors a scan head to foot, as version 0.1.0 read its folder with the same settings."""
    geometry, given = scan.geometry, scan.settings
    return replace(
        scan,
        geometry=replace(geometry, v_axes=-geometry.v_axes),
        # With these, `read` gives that geometry today.
        settings=replace(
            given, flip_rows=not given.flip_rows, negate_v_offset=not given.negate_v_offset
        ),
    ).noted("placed as by version 0.1.0")


def _with_nominal_air(scan: ProjectionScan, frames: Sequence[Frame]) -> RawScan:
    origin = f"taken as {NOMINAL_AIR:g}, for want of a calibration"
    return RawScan(scan, lambda view: NOMINAL_AIR, origin, output=_outputs(frames))


def _outputs(frames: Sequence[Frame]) -> np.ndarray | None:
    """The monitor chamber's readings, if it worked."""
    outputs = np.array([frame.output or 0 for frame in frames], float)
    if outputs.any() and outputs.min() <= 0:
        path = frames[int(outputs.argmin())].path
        raise DataError(f"{path}: has no monitor chamber reading, unlike the other views")
    return outputs if outputs.any() else None


def _property(frames: Sequence[Xim], name: str) -> np.ndarray | None:
    """Gives each view's value of a property, or None unless all views define it."""
    values = _partly_defined(frames, name)
    return values if np.isfinite(values).all() else None


def _partly_defined(frames: Sequence[Xim], name: str) -> np.ndarray:
    lacking = [frame for frame in frames if name not in frame.properties]
    if 0 < len(lacking) < len(frames):
        raise DataError(f"{lacking[0].path}: has no {name}, unlike the other views")
    return np.array([frame.properties.get(name, np.nan) for frame in frames], float)


def _panel_offsets(frames: Sequence[Xim], axis: str) -> np.ndarray | None:
    """In mm. The panel hardly moves, so a view without a value has the usual one."""
    values = MM_PER_CM * _partly_defined(frames, f"KVDetector{axis}")
    return None if np.isnan(values).all() else np.nan_to_num(values, nan=np.nanmedian(values))


def _amplitudes(frames: Sequence[Xim]) -> np.ndarray | None:
    values = np.array([frame.properties.get(AMPLITUDE, np.nan) for frame in frames], float)
    return values if len(np.unique(values[np.isfinite(values)])) > 1 else None


def _blades(
    root: Element, name: str, geometry: Geometry, magnification: float
) -> np.ndarray | None:
    """Gives `RawScan.blades`. The XML has them in mm at the isocentre, with Y towards the head."""
    if not all(root.findtext(f".//Blade{side}", "").strip() for side in ("X1", "X2", "Y1", "Y2")):
        return None
    x1, x2, y1, y2 = (
        number(root, name, f"Blade{side}", largest=np.inf) for side in ("X1", "X2", "Y1", "Y2")
    )
    if max(map(abs, (x1, x2, y1, y2))) >= UNDEFINED:
        return None
    edges = magnification * np.array([[x1, x2], [-y2, -y1]])
    return ((edges.T - np.median(geometry.corners, axis=0)) / geometry.pitch).T


def _gantry_angles(frames: Sequence[Xim]) -> np.ndarray:
    """Gives angles on Varian's scale, which runs against IEC's. KVSourceRtn may stick at 0."""
    tube, gantry = _property(frames, "KVSourceRtn"), _property(frames, "GantryRtn")
    if tube is not None and (gantry is None or np.ptp(tube) > 0):
        return tube - 90
    if gantry is None:
        frame = frames[int(np.isnan(_partly_defined(frames, "GantryRtn")).argmax())]
        raise DataError(f"{frame.path}: has no GantryRtn, and KVSourceRtn cannot stand in for it")
    return gantry


def _times(every: Sequence[Xim], rate: float, name: str) -> tuple[np.ndarray | None, list[str]]:
    kept = np.flatnonzero([not frame.is_empty for frame in every])
    frames = [every[index] for index in kept.tolist()]
    seconds, rest = _property(frames, "StartTime"), _property(frames, "StartTimeRemainder")
    if seconds is not None and rest is not None and np.ptp(seconds) + np.ptp(rest) > 0:
        return scan_clock(seconds - seconds[0] + rest / 1e9, name), []
    if rate > 1 / LONGEST_SCAN_S:
        return scan_clock(kept / rate, name), ["times from the frame rate"]
    return None, []


def _air_files(folder: Path, settings: Element, gantry: np.ndarray) -> list[Path]:
    if settings.findtext(".//Bowtie", "").strip().lower() in ("", "none"):
        names = ["Filter.xim"]
    else:
        rising = np.unwrap(gantry, period=360)[-1] > gantry[0]
        names = [f"FilterBowtie_{'CC' if rising else 'CW'}*.xim", "FilterBowtie.xim"]
    places = "Calibrations/AIR-*/**/Current/**", "Calibrations/AIR-*/**"
    paths = files_like(folder, *(f"{place}/{name}" for place in places for name in names))
    if len({path.parent for path in paths}) > 1:
        raise DataError(
            f"{folder}: has more than one air calibration, such as {paths[0]} and {paths[-1]}; "
            "choose one with --air"
        )
    return paths


def _calibrated_air(blanks: Sequence[Xim], frames: Sequence[Xim], gantry: np.ndarray) -> Air:
    """Interpolates air between its calibrations, since the bowtie sags as the gantry turns."""
    for blank in blanks:
        if blank.size != frames[0].size:
            raise DataError(f"{blank.path}: differs in size from the scan's views; give --air")
    images = np.array([blank.intensities() for blank in blanks], np.float32)
    angles = _gantry_angles(blanks) if len(blanks) > 1 else [0]
    shares = np.array([np.interp(gantry, angles, one, period=360) for one in np.eye(len(blanks))])
    during, before = _outputs(frames), _outputs(blanks)
    if during is not None and before is not None:
        shares *= during / before[:, None]

    def air(view: int) -> np.ndarray:
        first, *others = (float(s) * images[n] for n, s in enumerate(shares[:, view]) if s)
        return sum(others, first)

    return air
