"""From what a detector read to line integrals, ln((air - dark) / (pixel - dark))."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from fourdct.data import ProjectionScan, ScanSettings
from fourdct.errors import DataError, OptionError
from fourdct.io.linac.raw import RawScan
from fourdct.io.linac.stored import check_view
from fourdct.progress import log

FrameReader = Callable[[Path], tuple[np.ndarray, float | None]]
"""From a file to its mean intensities, and the tube's output if the file states it."""
LARGEST_LINE_INTEGRAL = 30.0
"""1.5 m of water. No detector sees through half of that."""
LEAST_TRANSMISSION = 2.0**-16
MOST_DEAD_PIXELS = 0.25
BRIGHTEST_OVER_AIR = 2.0
PROBED_VIEWS = 4


def as_line_integrals(raw: RawScan, settings: ScanSettings, read: FrameReader) -> ProjectionScan:
    scan, name = raw.scan, raw.scan.source.name
    if settings.line_integrals and (raw.air or settings.air is not None):
        raise OptionError(f"--line-integrals is not for the intensities of {name}, or with --air")
    if settings.air is not None or raw.air:
        return _from_intensities(raw, settings, read)
    if settings.dark is not None:
        raise OptionError("--dark needs --air")
    if not settings.line_integrals and (doubt := _sign_of_intensities(_probe(scan))):
        raise DataError(
            f"{name}: its pixels look like intensities ({doubt}); give --air with an image or "
            "the value of air, or --line-integrals if that is what they are"
        )
    return scan.noted("pixels taken as line integrals")


def _probe(scan: ProjectionScan) -> np.ndarray:
    return scan.views(_probed(scan))[:, ::3, ::3]


def _probed(scan: ProjectionScan) -> np.ndarray:
    return np.arange(PROBED_VIEWS) * len(scan.geometry) // PROBED_VIEWS


def _sign_of_intensities(views: np.ndarray) -> str | None:
    if np.mean(views > LARGEST_LINE_INTEGRAL) > 0.01:
        return f"they reach {views.max():g}"
    # Transmission is 1 beside the patient and less behind; line integrals rise towards the middle.
    profile = views.mean(axis=(0, 1))
    edge, middle = max(profile[0], profile[-1]), profile[len(profile) // 2]
    if views.min() >= 0 and 0.8 < edge < 1.2 and middle < 0.8 * edge and views.max() < 1.5:
        return "they are near 1 at the edge, and lower in the middle"
    return None


def _from_intensities(raw: RawScan, settings: ScanSettings, read: FrameReader) -> ProjectionScan:
    scan, name = raw.scan, raw.scan.source.name

    def frame(given: Path | float) -> tuple[np.ndarray, float | None]:
        if isinstance(given, int | float):
            return np.array(given, np.float32), None
        image, output = read(Path(given))
        if image.shape[::-1] != scan.geometry.size:
            sizes = (" x ".join(map(str, size)) for size in (image.shape[::-1], scan.geometry.size))
            raise DataError("{}: has {} pixels, but the scan's views have {}".format(given, *sizes))
        return image, output

    dark, _ = frame(settings.dark or 0.0)
    given, output = (None, None) if settings.air is None else frame(settings.air)
    origin = raw.air_origin if given is None else "from --air"

    def air(view: int) -> np.ndarray:
        if given is None:
            assert raw.air
            return raw.air(view) - dark
        scale = float(raw.output[view] / output) if output and raw.output is not None else 1.0
        return (given - dark) * np.float32(scale)

    # One count, unless the intensities have been scaled down.
    usual_air = float(np.median(air(0)))
    dimmest = min(LEAST_TRANSMISSION * usual_air, 1.0)

    def views(indices: np.ndarray) -> np.ndarray:
        pixels = scan.views(indices)
        for view, index in zip(pixels, indices, strict=True):
            unattenuated = air(index)
            view -= dark
            np.divide(unattenuated, np.maximum(view, dimmest, out=view), out=view)
            # A pixel that is dead in the air image says nothing, and counts as air.
            if unattenuated.min() <= 0:
                np.copyto(view, 1, where=unattenuated <= 0)
            np.log(view, out=view)
            check_view(view, index, name)
        return pixels

    def excerpts() -> Iterator[bytes]:
        yield from scan.excerpts() if scan.excerpts else ()
        yield from (image.tobytes() for image in (dark, given) if image is not None)

    if np.mean(air(0) <= 0) > MOST_DEAD_PIXELS:
        raise DataError(f"{name}: air ({origin}) is no brighter than dark; are the two swapped?")
    if usual_air > 10 * LARGEST_LINE_INTEGRAL and _probe(scan).max() < LARGEST_LINE_INTEGRAL:
        raise DataError(
            f"{name}: its pixels are far too dim for this air ({origin}), and look like line "
            "integrals, which need no --air"
        )
    open_beam = air(0) / usual_air if np.ndim(air(0)) and usual_air > 0 else None
    calibrated = replace(scan, views=views, excerpts=excerpts, open_beam=open_beam)
    if given is None and not raw.air_is_measured:
        log.warning("%s: air is %s, so HU will be off; give --air", name, origin)
    elif np.mean(_probe(calibrated) < -np.log(BRIGHTEST_OVER_AIR)) > 0.05:
        log.warning("%s: the views are brighter than air (%s); is it this scan's?", name, origin)
    return calibrated.noted(f"pixels taken as intensities; air is {origin}")
