"""DICOM Respiratory Waveform (PS3.3 A.34.9 and C.10.9)."""

import io
import re
import warnings

import numpy as np
import pydicom
from pydicom.uid import UID
from pydicom.valuerep import DT
from pydicom.waveforms import multiplex_array

from fourdct.errors import DataError
from fourdct.io.traces.samples import Samples


def read_waveform(content: bytes, name: str) -> Samples:
    """The one channel, in its own units, against seconds since the first sample."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return _samples(pydicom.dcmread(io.BytesIO(content), force=True), name)
    except DataError:
        raise
    except Exception as error:  # pydicom parses lazily, and raises many types for a damaged file.
        raise DataError(f"{name}: a damaged or incomplete DICOM waveform ({error})") from error


def _samples(dataset: pydicom.Dataset, name: str) -> Samples:
    kind = UID(dataset.SOPClassUID)
    if "Respiratory Waveform" not in kind.name and dataset.get("Modality") != "RESP":
        raise DataError(f"{name}: DICOM {kind.name}, not a Respiratory Waveform")
    group = dataset.WaveformSequence[0]
    channel = group.ChannelDefinitionSequence[0]
    rate = float(group.SamplingFrequency)
    if not 0 < rate < np.inf:
        raise DataError(f"{name}: the sampling frequency is {rate:g} Hz")
    stored = multiplex_array(dataset, 0, as_raw=True)[:, 0]
    gain = float(channel.get("ChannelSensitivity") or 1)
    gain *= float(channel.get("ChannelSensitivityCorrectionFactor") or 1)
    values = stored * gain + float(channel.get("ChannelBaseline") or 0)
    if padding := group.get("WaveformPaddingValue"):
        values[stored == np.frombuffer(padding, stored.dtype, count=1)[0]] = np.nan
    units = channel.get("ChannelSensitivityUnitsSequence")
    notes = ["DICOM Respiratory Waveform, taken to rise on inhale"]
    if len(dataset.WaveformSequence) > 1 or group.NumberOfWaveformChannels > 1:
        notes.append("only the first channel of the first group is used")
    started = _time_of_day(dataset)
    if started is not None:
        started += float(group.get("MultiplexGroupTimeOffset") or 0) / 1000
    unit = str(units[0].get("CodeValue", "")) if units else ""
    return Samples(np.arange(len(values)) / rate, values, unit, started=started, notes=notes)


def _time_of_day(dataset: pydicom.Dataset) -> float | None:
    stamp = str(dataset.get("AcquisitionDateTime") or "")
    if not re.match(r"\d{14}", stamp):  # Coarser than a second is no use for alignment.
        return None
    time = DT(stamp)
    return 3600 * time.hour + 60 * time.minute + time.second + time.microsecond / 1e6
