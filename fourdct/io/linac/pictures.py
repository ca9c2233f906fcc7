"""A plain stack of TIFF or PNG views, as bench-top scanners and public data sets give them."""

import math
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from fourdct.data import Geometry, ScanSettings, Source
from fourdct.data.source import ASSUMED
from fourdct.errors import DataError, OptionError
from fourdct.io.linac import rtk
from fourdct.io.linac.frames import COPY_MARK, Frame, files_like, in_unbroken_order, scan_of
from fourdct.io.linac.parameters import Parameters, centred_corner
from fourdct.io.linac.raw import RawScan
from fourdct.io.linac.rtk_geometry import StackLayout, read_geometry
from fourdct.io.linac.stored import check_size, check_view

ENDINGS = ".tif", ".tiff", ".png"
TIFF_MARKS = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
FEWEST_VIEWS = 8
VIEW_NUMBER = r"(\d+)\D*$"


class Picture(Frame):
    pitch = (0.0, 0.0)
    """A picture's own resolution is a printer's, or a default."""

    def _read_header(self, stream: BinaryIO) -> None:
        import SimpleITK as sitk  # It is slow to import.

        head = stream.read(4)
        if head not in (*TIFF_MARKS, b"\x89PNG"):
            raise self.damaged()
        # Scanners' private TIFF tags would give a warning for each view.
        sitk.ProcessObject.SetGlobalWarningDisplay(False)
        self._format = "TIFFImageIO" if head in TIFF_MARKS else "PNGImageIO"
        reader = sitk.ImageFileReader()
        reader.SetImageIO(self._format)
        reader.SetFileName(str(self.path))
        try:
            reader.ReadImageInformation()
        except RuntimeError as error:
            raise self.damaged() from error
        columns, rows, *pages = reader.GetSize()
        check_size(columns, rows, str(self.path))
        if math.prod(pages) > 1:
            raise DataError(f"{self.path}: holds {pages[0]} pictures; save one view a file")
        self.size = columns, rows

    def intensities(self) -> np.ndarray:
        import SimpleITK as sitk

        try:
            pixels = sitk.GetArrayFromImage(sitk.ReadImage(str(self.path), imageIO=self._format))
        except RuntimeError as error:
            raise self.damaged() from error
        channels = pixels.reshape(*self.size[::-1], -1)
        if channels.shape[2] > 2 and np.ptp(channels[..., :3], axis=2).any():
            raise DataError(f"{self.path}: is in colour; export the views as grey values")
        return channels[..., 0]


def stack_files(folder: Path) -> tuple[list[Path], int]:
    """Lists the longest run of pictures that are named alike, and counts the other pictures."""
    runs = defaultdict(list)
    pictures = [path for ending in ENDINGS for path in files_like(folder, f"*{ending}")]
    for path in pictures:
        runs[re.sub(r"\d+", "#", COPY_MARK.sub("", path.stem)), path.suffix.lower()].append(path)
    longest = max(runs.values(), key=len, default=[])
    return (longest if len(longest) >= FEWEST_VIEWS else []), len(pictures) - len(longest)


def upright(pixels: np.ndarray, settings: ScanSettings) -> np.ndarray:
    """Turns pictures (..., row, column) so that the axis of rotation runs down them."""
    return np.rot90(pixels, int(settings.horizontal_axis), axes=(-2, -1))


def read_stack(folder: Path, source: Source, settings: ScanSettings) -> RawScan:
    paths, others = stack_files(folder)
    frames = [Picture(path) for path in in_unbroken_order(paths, VIEW_NUMBER)]
    if others >= len(frames):
        raise DataError(f"{source.name}: holds several runs of pictures; give each scan a folder")
    columns, rows = frames[0].size[:: -1 if settings.horizontal_axis else 1]
    geometry, notes = _geometry(folder, source.name, (len(frames), rows, columns), settings)
    notes += [f"left out: {others} pictures that are named unlike the views"] * bool(others)
    form = f"a stack of {len(frames)} pictures, from {frames[0].path.name}"
    scan = scan_of(frames, geometry, rtk.read_times(folder, len(frames)), source, form, *notes)

    def views(indices: np.ndarray) -> np.ndarray:
        pixels = np.ascontiguousarray(upright(scan.views(indices), settings))
        for view, index in zip(pixels, indices, strict=True):
            check_view(view, index, str(frames[index].path))
        return pixels

    return RawScan(replace(scan, views=views))


def _geometry(
    folder: Path, name: str, shape: tuple[int, int, int], settings: ScanSettings
) -> tuple[Geometry, list[str]]:
    count, size = shape[0], (shape[2], shape[1])
    distances, pixel = (settings.source_to_axis, settings.source_to_detector), settings.pixel_size
    for key, value in (
        settings.among("source_to_axis", "source_to_detector", "pixel_size").given().items()
    ):
        if not 0 < value < math.inf:
            raise OptionError(f"--{key.replace('_', '-')} must be above zero, not {value:g}")
    stated = files_like(folder, rtk.GEOMETRY)
    if stated and (
        unused := str(settings.among("source_to_axis", "source_to_detector", "angle_step"))
    ):
        raise OptionError(f"{unused}: not for {name}, whose {stated[0].name} gives the geometry")
    if stated and pixel:
        steps = np.array([pixel, pixel])
        layout = StackLayout(name, shape, centred_corner(size, steps), steps)
        return read_geometry(stated[0], str(stated[0]), layout), []
    if not (pixel and distances[0] and distances[1]):
        rest = (
            "" if stated else f", and --source-to-axis and --source-to-detector or a {rtk.GEOMETRY}"
        )
        raise DataError(f"{name}: holds {count} pictures; as views, they need --pixel-size{rest}")
    step, notes = settings.angle_step, []
    if step is None:
        step, notes = 360 / count, [f"{ASSUMED}the views fill one turn; else give --angle-step"]
    parameters = Parameters(step * np.arange(count), distances[0], distances[1])
    return parameters.geometry(name, size, (pixel, -pixel)), notes
