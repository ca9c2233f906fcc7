"""Reads any input, whose format is recognised by its content."""

import io
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar, overload

from fourdct.data import Grid, ProjectionScan, ScanSettings, Source
from fourdct.errors import DataError, OptionError
from fourdct.io import ctpd
from fourdct.io.dicom import looks_like_dicom
from fourdct.io.linac.folders import is_part_of_scan, read_projections, scan_format
from fourdct.io.linac.stored import check_scale
from fourdct.io.npz import archive as npz
from fourdct.io.npz.archive import KINDS
from fourdct.io.npz.stored_values import Thing
from fourdct.io.tables.text import MAX_BYTES, read_bytes
from fourdct.io.volumes.images import READERS, read_volumes, volume_format

HEAD_BYTES = 4096
MOST_PIPED_BYTES_IN_MEMORY = 16 << 20
A = TypeVar("A")
B = TypeVar("B")
C = TypeVar("C")


@contextmanager
def _input(given: str | Path) -> Iterator[tuple[Path | bytes, Source]]:
    """Gives the input as a path, after copying a pipe to a file; small NPZ data stays as bytes."""
    name, path = "standard input" if given == "-" else str(given), Path(given)
    if given == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise OptionError("'-' reads standard input, but nothing is piped in")
    elif not given or not path.exists():
        raise DataError(f"{name}: no such file or folder")
    elif path.is_dir() or path.is_file():
        yield path, Source(name, path)
        return
    with nullcontext(sys.stdin.buffer) if given == "-" else path.open("rb") as pipe:
        head = pipe.read(HEAD_BYTES)
        if not head:
            raise DataError(f"{name}: is empty; did the command before this one fail?")
        if head.startswith(npz.MAGIC[: len(head)]):
            head += pipe.read(MOST_PIPED_BYTES_IN_MEMORY)
            if len(head) < MOST_PIPED_BYTES_IN_MEMORY:
                yield head, Source(name)
                return
        # Anything that may be endless is refused, or read only as far as its limit.
        is_text = _file_format(head[:HEAD_BYTES], name) == "trace"
        with tempfile.NamedTemporaryFile(prefix="fourdct-") as copy:
            copy.write(head)
            if is_text:
                copy.write(pipe.read(MAX_BYTES))
            else:
                shutil.copyfileobj(pipe, copy)
            copy.flush()
            yield Path(copy.name), Source(name)


def _format(content: Path | bytes, name: str) -> str:
    if isinstance(content, bytes):
        return "NPZ"
    if content.is_dir():
        if scan_format(content):
            return "projections"
        return ctpd.NAME if ctpd.holds_views(content) else "DICOM"
    with content.open("rb") as stream:
        form = _file_format(stream.read(HEAD_BYTES), name)
    if form != "DICOM":
        return form
    from fourdct.io.dicom.header import is_waveform

    return "trace" if is_waveform(content) else form


def _file_format(head: bytes, name: str) -> str:
    if not head:
        raise DataError(f"{name}: is empty")
    if head.startswith(npz.MAGIC):
        return "NPZ"
    if form := volume_format(head):
        return form
    if is_part_of_scan(head):
        raise DataError(f"{name}: is one file of a cone-beam scan; give the scan's folder")
    if ctpd.is_view(head):
        raise DataError(f"{name}: is one view of a {ctpd.NAME} scan; give the scan's folder")
    if looks_like_dicom(head):
        return "DICOM"
    if b"\0" in head and not head.startswith((b"\xff\xfe", b"\xfe\xff")):
        raise DataError(
            f"{name}: is cut short, or is none of DICOM, MetaImage, NIfTI, NRRD, NPZ "
            "and a breathing trace"
        )
    return "trace"


def read(
    given: str | Path,
    *,
    fill_gaps: bool = False,
    single_slice: bool = False,
    settings: ScanSettings | None = None,
    **trace_options: Any,
) -> Thing:
    """Reads what a file or folder holds; "-" is standard input.

    `fill_gaps` interpolates across missing DICOM slices. `settings` are for projections, and
    `trace_options` are those of `read_trace`. Each is refused for an input that would ignore it.
    One DICOM slice is usually given in mistake for its folder, so it needs `single_slice`.
    """
    settings = settings or ScanSettings()
    with _input(given) as (content, source):
        form = _format(content, source.name)
        if fill_gaps and form != "DICOM":
            raise OptionError(f"--fill-gaps is for DICOM slices, and {source.name} has none")
        if form != "trace" and any(
            v is not None and v is not False for v in trace_options.values()
        ):
            raise OptionError(f"the --signal-... options are not for {form}: {source.name}")
        if isinstance(content, Path) and form == "projections":
            return _corrected(read_projections(content, source, settings), settings)
        thing = _read_form(content, form, source, (fill_gaps, single_slice), trace_options)
    if not settings.given():
        return thing
    if not isinstance(thing, ProjectionScan):
        noun = KINDS[type(thing)].noun
        raise OptionError(f"{settings}: only for a projection scan, and {source.name} is {noun}")
    if settings.air is not None or settings.dark is not None:
        raise OptionError(f"--air and --dark are for intensities; {source.name} has line integrals")
    return _corrected(thing, settings)


def _corrected(scan: ProjectionScan, settings: ScanSettings) -> ProjectionScan:
    if not settings.given():
        return scan
    if settings.negate_v_offset and scan.fan_beam:
        raise OptionError(f"--negate-v-offset is for a cone beam; {scan.source.name} is a CT scan")
    source = replace(scan.source, notes=(*scan.source.notes, f"read with {settings}"))
    geometry = scan.geometry.corrected(settings)
    return replace(scan, geometry=geometry, source=source, settings=settings)


def _read_form(
    content: Path | bytes,
    form: str,
    source: Source,
    leniency: tuple[bool, bool],
    trace_options: dict[str, Any],
) -> Thing:
    if isinstance(content, bytes):
        return npz.read_npz(io.BytesIO(content), source)
    if form == "NPZ":
        with content.open("rb") as stream:
            return npz.read_npz(stream, source)
    if form == "DICOM":
        from fourdct.io.dicom.load import read_dicom

        return read_dicom(content, source, *leniency)
    if form == ctpd.NAME:
        from fourdct.io.ctpd.load import read_ctpd

        scan = read_ctpd(content, source)
        check_scale(scan.geometry, source.name)
        return scan
    if form == "trace":
        from fourdct.io.traces.load import read_trace

        trace = source.path or read_bytes(content, source.name)
        return read_trace(trace, source.name, **trace_options)
    return read_volumes(content, form, source)


@overload
def read_as(given: str | Path, kind: type[A], /, **options: Any) -> A: ...
@overload
def read_as(given: str | Path, kind: type[A], other: type[B], /, **options: Any) -> A | B: ...
@overload
def read_as(
    given: str | Path, kind: type[A], other: type[B], third: type[C], /, **options: Any
) -> A | B | C: ...
def read_as(given: str | Path, /, *kinds: type, **options: Any) -> Any:
    """Reads as `read` does, and refuses any other kind than those named."""
    thing = read(given, **options)
    if not isinstance(thing, kinds):
        needed = " or ".join(KINDS[kind].noun for kind in kinds)
        raise DataError(f"{thing.source.name}: is {KINDS[type(thing)].noun}; this needs {needed}")
    return thing


def read_grid(given: str | Path) -> Grid:
    """Reads the grid of an image or a scan, from its headers alone."""
    with _input(given) as (content, source):
        form = _format(content, source.name)
        if isinstance(content, bytes):
            return npz.read_npz_grid(io.BytesIO(content), source.name)
        if form == "NPZ":
            with content.open("rb") as stream:
                return npz.read_npz_grid(stream, source.name)
        if form == "DICOM":
            from fourdct.io.dicom.load import read_dicom_grid

            return read_dicom_grid(content, source.name)
        if form in ("trace", "projections", ctpd.NAME):
            raise DataError(f"{source.name}: is not an image or a cine scan, so it has no grid")
        return READERS[form](content, source.name).geometry()[0]
