"""The heartbeat, as a surrogate, from what the breathing leaves of a cone beam's views.

The residuals' leading component in the heart's band is found by power iteration: a field gives a
signal, and that signal a better field.
"""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from fourdct.data import Deformation, Grid
from fourdct.data.boxes import places_of
from fourdct.motion.cone_beam.data_term import ViewDataTerm
from fourdct.motion.cone_beam.settings import HeartbeatSettings
from fourdct.motion.surrogates import LEFTOVER, with_surrogate
from fourdct.progress import log


def find_heartbeat(
    data: ViewDataTerm,
    reference: np.ndarray,
    deformation: Deformation,
    times: np.ndarray,
    settings: HeartbeatSettings,
) -> np.ndarray | None:
    """(view): a wave of unit variance; or None, if the views are too slow or show no pulse."""
    if np.median(np.diff(times)) > 0.5 / settings.band_hz[1]:
        return None
    grid, beat = deformation.control_grid, None
    for _ in range(settings.rounds):
        if beat is None:
            field = _swelling(grid, settings.first_radius_mm)
        else:
            seen = data.descent(reference, with_surrogate(deformation, beat, LEFTOVER))
            widths = np.divide(settings.smooth_mm, grid.spacing[::-1])
            field = ndimage.gaussian_filter(seen.fields[LEFTOVER], widths, axes=(1, 2, 3))
        probe = with_surrogate(deformation, np.zeros(len(times)), LEFTOVER)
        fields = probe.fields.copy()
        fields[LEFTOVER] = field / (np.abs(field).max() or 1)
        signal = data.descent(reference, replace(probe, fields=fields)).surrogates[:, LEFTOVER]
        beat, rate, purity = pulse_in(signal, times, settings)
    log.debug("a pulse of %.0f a minute holds %.2f of its band's power", 60 * rate, purity)
    return beat if purity >= settings.least_purity else None


def pulse_in(
    signal: np.ndarray, times: np.ndarray, settings: HeartbeatSettings
) -> tuple[np.ndarray, float, float]:
    """The strongest rhythm in the heart's band, its rate in Hz, and its share of that band's power.

    The rhythm is given one amplitude throughout, as the gantry's angle decides how well it shows.
    """
    even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    spectrum = fft.fft(np.interp(even, times, signal - signal.mean()), 2 * len(times))
    rates, (slowest, fastest) = fft.fftfreq(len(spectrum), step), settings.band_hz
    spectrum[(rates < slowest) | (rates > fastest)] = 0
    power = np.abs(spectrum) ** 2
    rate = rates[ndimage.gaussian_filter1d(power, settings.spread_hz / 3 / rates[1]).argmax()]
    near = np.exp(-(((rates - rate) / settings.spread_hz) ** 4) / 2)
    # Without its negative frequencies, the signal is analytic, and its angle is the beat's phase.
    phase = np.unwrap(np.angle(fft.ifft(near * spectrum)[: len(times)]))
    purity = near @ power / (power.sum() or 1)
    return np.sqrt(2) * np.cos(np.interp(times, even, phase)), float(rate), float(purity)


def _swelling(grid: Grid, radius_mm: float) -> np.ndarray:
    """(axis, z, y, x): about the middle of the patient, where the heart is or is near."""
    offsets = places_of(grid) - grid.box.mean(axis=1)[:, None, None, None]
    return offsets * np.exp(-np.square(offsets / radius_mm).sum(axis=0) / 2)
