"""NIfTI (.nii, .nii.gz, and .hdr with .img).

ITK would refuse an sform that is not quite square, and choose silently between two forms.
"""

import gzip
import io
import math
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from fourdct.data import Image
from fourdct.errors import DataError
from fourdct.io.npz.stored_values import Fields
from fourdct.io.volumes.annotation import annotation_lines, parse_annotation
from fourdct.io.volumes.orientation import RAS_TO_LPS, Placement
from fourdct.io.volumes.stored_voxels import GZIP, StoredVoxels, inflated
from fourdct.io.volumes.volume_file import VolumeFile, check_dimensions, unstated
from fourdct.progress import log

TYPES = {2: "u1", 4: "i2", 8: "i4", 16: "f4", 64: "f8", 256: "i1", 512: "u2", 768: "u4"}
TYPES |= {1024: "i8", 1280: "u8"}
MM_PER_UNIT = {1: 1000.0, 3: 0.001}
MILLIMETRES, SCANNER_FRAME, FIRST_ATLAS_FRAME, COMMENT_EXTENSION = 2, 1, 3, 6
LONGEST_EXTENSIONS_BYTES = 64 << 20
HALF_TURN = 4e-7
"""What rounding to float32 can leave of a half turn's first quaternion element, squared."""
QUATERNION_RADIANS = 2e-3
"""How well that leaves a rotation known."""
SAME_PLACE_MM, SQUARE_COSINE = 0.5, 1e-3


def _layout(length: int, **fields: tuple[str, int]) -> np.dtype:
    named: Any = {"size": ("i4", 0), **fields}
    formats, offsets = zip(*named.values(), strict=True)
    layout: Any = {"names": [*named], "formats": formats, "offsets": offsets, "itemsize": length}
    return np.dtype(layout)


VERSION_1 = _layout(
    348, dim=("8i2", 40), datatype=("i2", 70), bitpix=("i2", 72), pixdim=("8f4", 76),
    vox_offset=("f4", 108), rescale=("2f4", 112), units=("u1", 123), codes=("2i2", 252),
    quaternion=("3f4", 256), qoffset=("3f4", 268), srow=("(3,4)f4", 280), magic=("S4", 344),
)  # fmt: skip
VERSION_2 = _layout(
    540, magic=("S4", 4), datatype=("i2", 12), dim=("8i8", 16), pixdim=("8f8", 104),
    vox_offset=("i8", 168), rescale=("2f8", 176), codes=("2i4", 344), quaternion=("3f8", 352),
    qoffset=("3f8", 376), srow=("(3,4)f8", 400), units=("i4", 500),
)  # fmt: skip
LAYOUTS = {
    np.array(layout.itemsize, f"{order}i4").tobytes(): layout.newbyteorder(order)
    for layout in (VERSION_1, VERSION_2)
    for order in ("<", ">")
}
"""By a file's first four bytes."""


def is_nifti(head: bytes) -> bool:
    with suppress(zlib.error):
        return _first_bytes(io.BytesIO(head), 4) in LAYOUTS
    return False


def _is_packed(stream: BinaryIO) -> bool:
    packed = stream.read(len(GZIP)) == GZIP
    stream.seek(0)
    return packed


def _first_bytes(stream: BinaryIO, count: int) -> bytes:
    stream.seek(0)
    if not _is_packed(stream):
        return stream.read(count)
    content = bytearray()
    for chunk in inflated(stream):
        content += chunk
        if len(content) >= count:
            break
    return bytes(content[:count])


def _read_header(path: Path, name: str) -> tuple[Any, int, bytes]:
    """The header's fields, where the voxels start, and the bytes before them."""
    try:
        with path.open("rb") as stream:
            layout = LAYOUTS[_first_bytes(stream, 4)]
            if len(content := _first_bytes(stream, layout.itemsize)) < layout.itemsize:
                raise DataError(f"{name}: its header is cut short; copy or export it again")
            header = np.frombuffer(content, layout)[0]
            least = layout.itemsize + 4 if b"+" in header["magic"] else 0
            start = max(least, int(np.nan_to_num(header["vox_offset"], posinf=0, neginf=0)))
            if start > LONGEST_EXTENSIONS_BYTES:
                raise DataError(
                    f"{name}: its header is damaged, or longer than the limit of 64 MiB"
                )
            return header, start, _first_bytes(stream, start)
    except zlib.error as error:
        raise DataError(f"{name}: its gzip data is damaged; copy or export it again") from error


def open_nifti(path: Path, name: str) -> VolumeFile:
    header, start, extensions = _read_header(path, name)
    if header["magic"] not in (b"n+1", b"n+2", b"ni1", b"ni2"):
        raise DataError(
            f"{name}: lacks NIfTI's mark, so it is damaged or is Analyze 7.5, which does not say "
            "which side is left; save it as NIfTI"
        )
    count, *dims = header["dim"].tolist()
    if not 0 < count <= len(dims):
        raise DataError(f"{name}: its header is damaged: it has {count} dimensions")
    sizes = (*dims[:3], *(size or 1 for size in dims[3:]))[:count]
    check_dimensions(sizes, count, name)
    if header["datatype"] not in TYPES:
        raise DataError(f"{name}: its voxels are not plain real numbers")
    dtype = np.dtype(TYPES[header["datatype"]]).newbyteorder(header.dtype["size"].byteorder)
    if b"+" not in header["magic"]:
        path = _partner(path, name)
    with path.open("rb") as stream:
        packed = _is_packed(stream) and (path.suffix.lower() != ".img")
    slope, shift = np.nan_to_num(header["rescale"], posinf=0, neginf=0).tolist()
    with np.errstate(all="ignore"):  # What is not finite is refused.
        placement, notes = _placement(header, sizes[:3], name)
    return VolumeFile(
        StoredVoxels(name, [path], sizes, dtype, "gzip" if packed else "raw", skip=start),
        placement,
        component_axis=4 if count > 4 else None,
        rescale=(slope, shift) if slope else (1, 0),
        annotation=parse_annotation(extensions),
        notes=notes,
    )


def _partner(path: Path, name: str) -> Path:
    """The .img file of a .hdr file."""
    stem = path.name.removesuffix(".gz").rpartition(".")[0]
    for ending in (".img", ".img.gz", ".IMG"):
        if (partner := path.with_name(stem + ending)).is_file():
            return partner
    raise DataError(f"{name}: its voxels should be in {stem + '.img'!r}, which is missing")


def _placement(header: Any, size: tuple[int, ...], name: str) -> tuple[Placement, list[str]]:
    mm = MM_PER_UNIT.get(header["units"] & 7, 1.0)
    pixdim = header["pixdim"].astype(float)
    q_code, s_code = header["codes"]
    has_qform = q_code > 0
    has_sform = s_code > 0 and (header["srow"].any() or not has_qform)
    if not (has_qform or has_sform):
        steps = mm * np.diag(pixdim[1:4])
        return Placement(size, steps, np.zeros(3)), unstated(origin=None, orientation=None)

    def placed(columns: np.ndarray, offset: np.ndarray) -> Placement:
        to_lps = mm * RAS_TO_LPS
        return Placement(size, columns.T * to_lps, offset * to_lps + 0.0)

    scales = abs(pixdim[1:4]) * [1, 1, -1 if pixdim[0] < 0 else 1]
    qform = placed(_rotation(header["quaternion"].astype(float)) * scales, header["qoffset"])
    if not has_sform:
        return qform, []
    sform = placed(header["srow"][:, :3].astype(float), header["srow"][:, 3])
    sform.check(name)
    if not has_qform and not np.allclose(sform.spacing, mm * abs(scales), rtol=0.05):
        log.warning("%s: its pixdim is not the spacing in its sform, which is used", name)
    if not has_qform or not (apart := _disagreement(qform, sform)):
        return sform, []
    conflict = f"{name}: its qform and its sform put a voxel {apart:.3g} mm apart"
    is_blank = not (header["quaternion"].any() or header["qoffset"].any())
    if s_code == SCANNER_FRAME and (q_code != SCANNER_FRAME or is_blank):
        log.warning("%s; the sform is used, as only it is the scanner's", conflict)
        return sform, []
    if q_code == SCANNER_FRAME and s_code >= FIRST_ATLAS_FRAME and not is_blank:
        log.warning("%s; the qform is used, as the sform leads to an atlas", conflict)
        return qform, []
    raise DataError(
        f"{conflict}, and programs differ in which they take; make them agree, or set the wrong "
        "one's code to 0"
    )


def _rotation(vector: np.ndarray) -> np.ndarray:
    from scipy.spatial.transform import Rotation

    rest = 1 - vector @ vector
    if not math.isfinite(rest):
        return np.full((3, 3), np.nan)
    return Rotation.from_quat([*vector, math.sqrt(rest) if rest > HALF_TURN else 0]).as_matrix()


def _disagreement(qform: Placement, sform: Placement) -> float:
    """In mm, or 0 if rounding explains it."""
    apart = np.linalg.norm(qform.corners - sform.corners, axis=1)
    allowed = SAME_PLACE_MM + QUATERNION_RADIANS * np.linalg.norm(
        sform.corners - sform.origin, axis=1
    )
    if abs(sform.directions @ sform.directions.T - np.eye(3)).max() > SQUARE_COSINE:
        apart[1:] = 0  # A qform cannot hold the shear of a tilted gantry.
    return 0 if (apart <= allowed).all() else apart.max()


def write_nifti(image: Image, annotation: Fields, stream: BinaryIO | gzip.GzipFile) -> None:
    text = "\n".join(["", *annotation_lines(annotation), ""]).encode()
    text += bytes(-(len(text) + 8) % 16)
    extension = np.array([1, len(text) + 8, COMMENT_EXTENSION], "<i4").tobytes() + text
    volumes, dtype, grid = len(image.voxels), image.voxels.dtype, image.grid
    affine = np.column_stack([np.diag(grid.spacing), grid.origin]) * RAS_TO_LPS[:, None]
    fields = {
        "size": VERSION_1.itemsize,
        "dim": (3 if volumes == 1 else 4, *grid.size, volumes, 1, 1, 1),
        "datatype": next(code for code, name in TYPES.items() if dtype == name),
        "bitpix": 8 * dtype.itemsize,
        "pixdim": (1, *grid.spacing, 1, 1, 1, 1),
        "vox_offset": VERSION_1.itemsize + len(extension),
        "rescale": (1, 0),
        "units": MILLIMETRES,
        "codes": SCANNER_FRAME,
        "quaternion": (0, 0, 1),  # LPS is half a turn about z from NIfTI's RAS.
        "qoffset": affine[:, 3],
        "srow": affine,
        "magic": b"n+1",
    }
    content = bytearray(VERSION_1.itemsize)
    header: Any = np.frombuffer(content, VERSION_1.newbyteorder("<"))
    for key, value in fields.items():
        header[key] = value
    stream.write(content + extension)
    for volume in image.voxels:
        stream.write(volume.data)


def write_nifti_gz(image: Image, annotation: Fields, stream: BinaryIO) -> None:
    # Noisy CT hardly shrinks further at the slow levels. No time or name: same input, same bytes.
    with gzip.GzipFile("", "wb", compresslevel=1, fileobj=stream, mtime=0) as packed:
        write_nifti(image, annotation, packed)
