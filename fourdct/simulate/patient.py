"""A phantom that breathes through a scan, and the trace that is recorded of it."""

from typing import NamedTuple

import numpy as np

from fourdct.data import Signal
from fourdct.errors import DataError
from fourdct.simulate import breaths
from fourdct.simulate.abdomen import ABDOMEN, AbdomenMotion
from fourdct.simulate.analytic import AnalyticPhantom
from fourdct.simulate.from_ct import Anatomy, StretchedMotion
from fourdct.simulate.motion import LayerMotion, PhantomMotion
from fourdct.simulate.phantom import BODY, CHEST, Phantom
from fourdct.simulate.rod import RodMotion, rod_phantom
from fourdct.simulate.settings import Settings

DETAIL_MM = (1.0, 8.0)
"""A phantom is drawn as finely as it is scanned, within these limits."""
PATIENTS = {"thorax": (CHEST, PhantomMotion), "abdomen": (ABDOMEN, AbdomenMotion)}


class Streams(NamedTuple):
    anatomy: np.random.Generator
    rhythm: np.random.Generator
    belly: np.random.Generator
    marker: np.random.Generator
    photons: np.random.Generator


def random_streams(seed: int, another_day: bool = False) -> Streams:
    """Gives a generator for each use. On another day, only the anatomy's stays the same."""
    random = np.random.default_rng(seed)
    anatomy, *first_day = random.spawn(5)
    return Streams(anatomy, *(random.spawn(4) if another_day else first_day))


def breathing_phantom(
    settings: Settings, duration: float, random: Streams
) -> tuple[Phantom, Signal]:
    irregularity, noise = settings["irregularity"], breaths.TRACE_NOISE
    if trace := settings["trace"]:
        chest = breaths.recorded_chest(trace, duration)
    elif settings["waveform"] in breaths.POWERS:
        chest = breaths.exact_chest(settings["waveform"], settings["period"], duration)
        irregularity = noise = 0
    else:
        chest = breaths.invented_chest(duration, irregularity, random.rhythm)
    motion: LayerMotion
    if isinstance(anatomy := settings["anatomy"], Anatomy):
        # A CT scanner's raw data has a field of its own, and the truth must hold no more.
        within = BODY.box if "pitch" in settings else None
        body = anatomy.body(settings["tumour"], settings["ball"], within)
        breathing = breaths.with_diaphragm(chest, irregularity, random.belly)
        motion = StretchedMotion(PhantomMotion(breathing, settings["depth"]), anatomy.stretch)
    elif anatomy == "phantom":
        body, motion = rod_phantom(settings["ball"]), RodMotion(chest, settings["travel"])
    else:
        body, moving = PATIENTS[str(anatomy)]
        motion = moving(
            breaths.with_diaphragm(chest, irregularity, random.belly), settings["depth"]
        )
    detail = float(np.clip(min(settings["grid"].spacing[:2]), *DETAIL_MM))
    phantom = Phantom(body, motion, detail, random.anatomy)
    return phantom, breaths.record(chest, noise, random.marker)


def breathing_solids(
    settings: Settings, times: np.ndarray, random: Streams
) -> tuple[AnalyticPhantom, Signal]:
    """Gives the analytic phantom and its exact trace, from 0 to 1 (Rit et al. 2007, 2.2)."""
    if trace := settings["trace"]:
        values = breaths.recorded_chest(trace, times[-1]).at(times)
    else:
        values = breaths.lujan_chest(times, settings["irregularity"], random.rhythm).values
    if np.ptp(values) < 1e-6:
        raise DataError("every view falls at the same point of the breath; take more --views")
    values = (values - values.min()) / np.ptp(values)
    return AnalyticPhantom(Signal(times, settings["depth"] * values)), Signal(times, values)
