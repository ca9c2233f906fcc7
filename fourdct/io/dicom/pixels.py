"""From stored pixels to rescaled values."""

import numpy as np

from fourdct.io.dicom.decoding import decoded_frames
from fourdct.io.dicom.header import cut_short, surplus_pixels
from fourdct.io.dicom.slices import Slice, Storage, grouped
from fourdct.io.linac.stored import check_size
from fourdct.io.volumes.orientation import Orientation
from fourdct.io.volumes.voxels import INT16, check_count, fits_int16
from fourdct.memory import check_input_fits
from fourdct.progress import progress


def _read_plain(one: Slice) -> np.ndarray:
    stored = np.empty(one.size[::-1], "<i2" if one.storage.signed else "<u2")
    with one.path.open("rb") as stream:
        stream.seek(one.storage.offset or 0)
        if stream.readinto(stored.data) != stored.nbytes:
            raise cut_short(one.path)
    if 0 < (spare := 16 - one.storage.bits) < 16:
        # The spare high bits may hold anything; shifting back also extends the sign.
        stored <<= spare
        stored >>= spare
    return stored


def _rescaled(stored: np.ndarray, one: Slice) -> np.ndarray:
    storage = one.storage
    if _stays_whole(stored, storage):
        values = stored.astype(np.int16)
        values += int(storage.intercept)
    else:
        values = stored.astype(np.float32)
        values *= storage.slope
        values += storage.intercept
    if storage.padding:
        (low, high), corners = storage.padding, stored[[0, 0, -1, -1], [0, -1, 0, -1]]
        # A padding value that no corner has is a stale tag, and may well be that of a tissue.
        if ((corners >= low) & (corners <= high)).any():
            values[(stored >= low) & (stored <= high)] = INT16.min
    return values


def _stays_whole(stored: np.ndarray, storage: Storage) -> bool:
    """Whether it can be rescaled in 16 bits, which is much faster."""
    ends, shift = np.array([stored.min(), stored.max(), 0], float), storage.intercept
    whole = storage.slope == 1 and not shift % 1 and stored.dtype.kind in "iu"
    return whole and fits_int16(ends + shift)


def read_pixels(slices: list[Slice], orientation: Orientation) -> np.ndarray:
    """(slice, y, x): int16 if the rescale is whole and the values fit, else float32.

    Pixels that a tag marks as padding are so low that `in_hu` turns them to air.
    """
    whole = not any(one.storage.slope % 1 or one.storage.intercept % 1 for one in slices)
    columns, rows = slices[0].size
    shape = (rows, columns) if orientation.axes[0] == 0 else (columns, rows)
    check_size(columns, rows, str(slices[0].path), "slices")
    check_count((columns, rows, len(slices)), str(slices[0].path.parent))
    check_input_fits((2 if whole else 4) * columns * rows * len(slices), str(slices[0].path.parent))
    pixels = np.empty((len(slices), *shape), np.int16 if whole else np.float32)
    files = grouped(enumerate(slices), lambda entry: entry[1].path)
    for entries in progress(files.values(), "pixels"):
        first = entries[0][1]
        frames = decoded_frames(first.path) if first.storage.offset is None else None
        if frames is not None and len(frames) > first.frames:
            raise surplus_pixels(first.path)
        for index, one in entries:
            if frames is not None and one.frame >= len(frames):
                raise cut_short(one.path)
            values = _rescaled(_read_plain(one) if frames is None else frames[one.frame], one)
            if pixels.dtype == np.int16 and values.dtype != np.int16 and not fits_int16(values):
                pixels = pixels.astype(np.float32)
            pixels[index] = orientation.to_lps(values[None, None])[0, 0]
    return pixels
