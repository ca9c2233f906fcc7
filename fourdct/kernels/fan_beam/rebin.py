"""Turning fan-beam views into parallel ones, sixteen rows to a vector."""

import numpy as np

from fourdct.kernels.compile import serial
from fourdct.kernels.lanes import (
    WIDTH,
    aligned_zeros,
    filled,
    gather_pairs,
    lane_numbers,
    load,
    store,
)

F32 = np.float32


@serial
def add_parallel_rays(
    fans: np.ndarray,
    places: np.ndarray,
    offsets: np.ndarray,
    lags: np.ndarray,
    spot: int,
    spots: int,
    firsts: np.ndarray,
    taps: np.ndarray,
    before: int,
    sheet: np.ndarray,
) -> None:
    """Adds one focal spot's share to a sheet of (channel, parallel view and row).

    `fans` is a ring of (view, column, row). A parallel view takes each column from the view at
    its place less that column's lag, by Keys's cubic among the spot's own views, summed over the
    `offsets` from that place. Channel `before` + c is then the sum of taps[c] times the columns
    from firsts[c] on.
    """
    capacity, columns, rows = fans.shape
    turned = aligned_zeros((columns, rows))
    for view in range(len(places)):
        for column in range(columns):
            for n in range(len(offsets)):
                place = (places[view] + offsets[n] - lags[column] - spot) / spots
                whole = int(np.floor(place))
                t = F32(place - whole)
                u, bend = F32(1) - t, F32(-0.5) * t * (F32(1) - t)
                w0, w3 = bend * u, bend * t
                w1, w2 = u - F32(2) * w0 + w3, t - F32(2) * w3 + w0
                a = ((whole - 1) * spots + spot) % capacity
                b = a + spots - capacity * (a + spots >= capacity)
                c = b + spots - capacity * (b + spots >= capacity)
                d = c + spots - capacity * (c + spots >= capacity)
                for row in range(0, rows, WIDTH):
                    value = w0 * load(fans, (a, column, row)) + w1 * load(fans, (b, column, row))
                    value += w2 * load(fans, (c, column, row)) + w3 * load(fans, (d, column, row))
                    if n:
                        value += load(turned, (column, row))
                    store(turned, (column, row), value)
        for channel in range(len(firsts)):
            for row in range(0, rows, WIDTH):
                value = filled(0)
                for k in range(taps.shape[1]):
                    value += taps[channel, k] * load(turned, (firsts[channel] + k, row))
                at = before + channel, view * rows + row
                store(sheet, at, load(sheet, at) + value)


@serial
def unpack_view(sheet: np.ndarray, start: int, mirror: bool, out: np.ndarray) -> None:
    """out[1 + row, channel] = sheet[channel, start + row]; the first and last rows are repeats."""
    rows, channels, stride = len(out) - 2, out.shape[1], sheet.shape[1]
    down = (WIDTH - 1 - lane_numbers() if mirror else lane_numbers()) * stride
    for channel in range(0, channels, WIDTH):
        at = (channels - WIDTH - channel if mirror else channel) * stride + start
        for row in range(0, rows, 2):
            even, odd = gather_pairs(sheet, at + row, down)
            store(out, (row + 1, channel), even)
            store(out, (row + 2, channel), odd)
        store(out, (0, channel), load(out, (1, channel)))
        store(out, (rows + 1, channel), load(out, (rows, channel)))
