"""NPZ: plain arrays and a JSON header. Never pickle, and nothing about the patient."""

import json
import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tokenize import TokenError
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

from fourdct.data import Grid, ProjectionScan, Source
from fourdct.errors import DataError
from fourdct.io.linac.stored import StoredViews, write_views
from fourdct.io.npz.result_layouts import HELD, NAMING_A_SCAN
from fourdct.io.npz.scan_layouts import STANDING_ALONE, VIEWS
from fourdct.io.npz.stored_values import Fields, Kind, Thing
from fourdct.io.volumes.stored_voxels import CHUNK_BYTES
from fourdct.io.volumes.voxels import BEST_DEFLATE_RATIO, check_count
from fourdct.memory import check_input_fits

KINDS = STANDING_ALONE | NAMING_A_SCAN
"""The layout of each class that a file can hold."""
HEADER = "header.npy"
MOST_MEMBERS, LONGEST_HEADER_BYTES = 256, 16 << 20
MALFORMED = (
    TypeError, ValueError, ArithmeticError, IndexError, AttributeError, RuntimeError, SyntaxError,
    TokenError,
)  # fmt: skip
"""What NumPy, JSON and the kinds raise on a field of the wrong type or shape."""


def write_npz(thing: Thing, stream: BinaryIO, folder: Path | None) -> None:
    kind = KINDS[type(thing)]
    fields = kind.encode(thing, folder)
    arrays = {name: v for name, v in fields.items() if isinstance(v, np.ndarray | ProjectionScan)}
    header = {"format": "fourdct", "kind": kind.name, "version": kind.version}
    header |= {name: value for name, value in fields.items() if name not in arrays}
    header["history"] = thing.source.history
    text = json.dumps(header, allow_nan=False, default=np.generic.item)
    with zipfile.ZipFile(stream, "w") as archive:
        for name, array in {"header": np.array(text), **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if isinstance(array, ProjectionScan):
                    shape = len(array.geometry), *map(int, array.geometry.size[::-1])
                    layout = {"descr": "<f4", "fortran_order": False, "shape": shape}
                    npy.write_array_header_1_0(member, layout)
                    write_views(array, member)
                else:
                    npy.write_array(member, array, allow_pickle=False)


def _foreign(name: str) -> DataError:
    return DataError(
        f"{name}: an NPZ file that fourdct did not write; save the image as MHA, NIfTI or NRRD"
    )


def _check_members(entries: list[zipfile.ZipInfo], length: int, name: str) -> None:
    methods = {entry.compress_type for entry in entries}
    if len(entries) > MOST_MEMBERS or methods - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise _foreign(name)
    least_bytes = 0
    for entry in entries:
        # Summed, since members may overlap.
        least_bytes += entry.file_size // (BEST_DEFLATE_RATIO if entry.compress_type else 1)
        if least_bytes > length:
            raise ValueError(f"{entry.filename} is larger than the file")
        if entry.filename == HEADER and entry.file_size > LONGEST_HEADER_BYTES:
            raise ValueError(f"its header is past the limit of {LONGEST_HEADER_BYTES >> 20} MiB")


@contextmanager
def _opened(stream: BinaryIO, name: str) -> Iterator[zipfile.ZipFile]:
    length = stream.seek(0, 2)
    try:
        with zipfile.ZipFile(stream) as archive:
            _check_members(archive.infolist(), length, name)
            yield archive
    except DataError:
        raise
    except (zipfile.BadZipFile, EOFError, zlib.error, OSError) as error:
        raise DataError(
            f"{name}: the NPZ data is cut short or damaged ({length} bytes); "
            "did the command that wrote it fail?"
        ) from error
    except KeyError as error:
        raise DataError(f"{name}: a damaged NPZ file: it lacks {error}") from error
    except MALFORMED as error:
        raise DataError(f"{name}: a damaged NPZ file: {str(error)[:200]}") from error


def _array(archive: zipfile.ZipFile, entry: str, name: str) -> np.ndarray | StoredViews:
    with archive.open(entry) as member:
        first_version = npy.read_magic(member) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, fortran_order, dtype = read_header(member)
        if dtype.hasobject:
            raise ValueError(f"{entry} is pickled")
        if dtype.kind not in ("U" if entry == HEADER else "biuf"):
            raise ValueError(f"the values of {entry} are not plain real numbers")
        if math.prod(shape) * dtype.itemsize != archive.getinfo(entry).file_size - member.tell():
            raise ValueError(f"{entry} does not hold the {shape} values that it claims")
        if entry.removeprefix(HELD) == f"{VIEWS}.npy":
            if fortran_order or dtype.kind != "f":
                raise ValueError(f"{entry} does not hold floats, view after view")
            chunks = iter(lambda: member.read(CHUNK_BYTES), b"")
            return StoredViews.spooled(chunks, shape, dtype, name)
        check_count(shape, name)
        check_input_fits(math.prod(shape) * dtype.itemsize, name)
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)


def _header(archive: zipfile.ZipFile, name: str) -> tuple[Kind, Fields]:
    has_header = HEADER in archive.namelist()
    header = json.loads(str(_array(archive, HEADER, name))) if has_header else None
    if not isinstance(header, dict) or header.get("format") != "fourdct":
        raise _foreign(name)
    kind = {kind.name: kind for kind in KINDS.values()}.get(header["kind"])
    if kind is None or header["version"] > kind.version:
        raise DataError(
            f"{name}: holds version {header['version']!r} of {header['kind']!r}, "
            "which needs a newer fourdct; upgrade it"
        )
    return kind, header


def read_npz(stream: BinaryIO, source: Source) -> Thing:
    with _opened(stream, source.name) as archive:
        kind, fields = _header(archive, source.name)
        for entry in archive.namelist():
            if entry != HEADER:
                fields[entry.removesuffix(".npy")] = _array(archive, entry, source.name)
        history, notes = tuple(map(str, fields["history"])), (f"NPZ, version {fields['version']}",)
        return kind.decode(fields, replace(source, history=history, notes=notes))


def read_npz_grid(stream: BinaryIO, name: str) -> Grid:
    with _opened(stream, name) as archive:
        kind, header = _header(archive, name)
        if "grid" not in header:
            raise DataError(f"{name}: is {kind.noun}, which has no grid; give an image")
        grid = Grid(**header["grid"])
        check_count(grid.size, name)
        return grid
