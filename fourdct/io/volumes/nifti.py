"""NIfTI-1 (.nii, .nii.gz).

ITK reads only the geometry. It would take the voxels of a file that is cut short, and any NaN,
to be 0, which is water.
"""

import gzip
import math
import struct
import tempfile
import zlib
from pathlib import Path
from typing import BinaryIO

import numpy as np

from fourdct.data import Image
from fourdct.errors import DataError
from fourdct.io.npz.stored_values import Fields
from fourdct.io.volumes.annotation import annotation_lines
from fourdct.io.volumes.itk import ItkFile

GZIP = b"\x1f\x8b"
HEADER_BYTES = 348
TYPES = {2: "u1", 4: "i2", 8: "i4", 16: "f4", 64: "f8", 256: "i1", 512: "u2", 768: "u4"}
TYPES |= {1024: "i8", 1280: "u8"}
DIM, DATATYPE, PIXDIM, VOX_OFFSET, UNITS, FORM_CODES, MAGIC = 40, 70, 76, 108, 123, 252, 344
MILLIMETRES, SCANNER_FRAME, COMMENT_EXTENSION = 2, 1, 6
PIECE_BYTES, LONGEST_EXTENSIONS_BYTES = 1 << 24, 64 << 20


def is_nifti(head: bytes) -> bool:
    if head.startswith(GZIP):
        try:
            head = zlib.decompressobj(wbits=31).decompress(head, HEADER_BYTES)
        except zlib.error:
            return False
    return head[:4] in (struct.pack("<i", HEADER_BYTES), struct.pack(">i", HEADER_BYTES))


def _contents(path: Path, name: str, limit: int) -> bytearray:
    with path.open("rb") as stream:
        packed = stream.read(2) == GZIP
    contents = bytearray()
    try:
        with gzip.open(path) if packed else path.open("rb") as plain:
            while piece := plain.read(min(PIECE_BYTES, limit - len(contents))):
                contents += piece
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise DataError(f"{name}: is cut short or damaged; copy or export it again") from error
    return contents


class NiftiFile(ItkFile):
    def __init__(self, path: Path, name: str) -> None:
        header = _contents(path, name, HEADER_BYTES)
        if header[MAGIC:] != b"n+1\0":
            raise DataError(f"{name}: is cut short, or is not a single-file NIfTI-1 image")
        self.order = "<" if header[0] else ">"
        offset, self.slope, self.shift = struct.unpack_from(f"{self.order}3f", header, VOX_OFFSET)
        self.offset = int(offset) if HEADER_BYTES < offset < math.inf else HEADER_BYTES + 4
        if self.offset > LONGEST_EXTENSIONS_BYTES:
            raise DataError(f"{name}: its header is damaged, or longer than the limit of 64 MiB")
        header_and_extensions = bytes(_contents(path, name, self.offset))
        # ITK finds a NIfTI file by its ending alone.
        with tempfile.TemporaryDirectory() as folder:
            named = Path(folder, "header.nii")
            named.write_bytes(header_and_extensions)
            super().__init__(named, "NiftiImageIO", name, header_and_extensions)
        self.path = path

    def values(self) -> np.ndarray:
        (code,) = struct.unpack_from(f"{self.order}h", self.header, DATATYPE)
        if code not in TYPES:
            raise DataError(f"{self.name}: its voxels are not plain real numbers")
        dtype, shape = np.dtype(self.order + TYPES[code]), self.reader.GetSize()[::-1]
        length = self.offset + math.prod(shape) * dtype.itemsize
        # Reading on to the end of a whole file is what checks gzip's checksum.
        contents = _contents(self.path, self.name, length + PIECE_BYTES)
        if len(contents) < length:
            raise DataError(f"{self.name}: its voxels are cut short; copy or export it again")
        values = np.frombuffer(contents, dtype, math.prod(shape), self.offset).reshape(shape)
        if math.isfinite(self.slope) and self.slope and (self.slope, self.shift) != (1, 0):
            with np.errstate(all="ignore"):  # The caller refuses what is not finite.
                return values * np.float32(self.slope) + np.float32(self.shift)
        return values


def write_nifti(image: Image, annotation: Fields, stream: BinaryIO | gzip.GzipFile) -> None:
    text = "\n".join(["", *annotation_lines(annotation), ""]).encode()
    text += bytes(-(len(text) + 8) % 16)
    extension = struct.pack("<4B2i", 1, 0, 0, 0, len(text) + 8, COMMENT_EXTENSION) + text
    volumes, dtype = len(image.voxels), image.voxels.dtype
    code = next(code for code, name in TYPES.items() if dtype == name)
    # NIfTI's frame is right, anterior, superior: LPS turned half a turn about z.
    affine = np.column_stack([np.diag(image.grid.spacing), image.grid.origin]) * [[-1], [-1], [1]]
    dims = (3 if volumes == 1 else 4, *image.grid.size, volumes, 1, 1, 1)
    forms = (SCANNER_FRAME, SCANNER_FRAME, 0, 0, 1, *affine[:, 3], *affine.flat)
    header = bytearray(HEADER_BYTES)
    struct.pack_into("<i", header, 0, HEADER_BYTES)
    struct.pack_into("<8h", header, DIM, *dims)
    struct.pack_into("<2h", header, DATATYPE, code, 8 * dtype.itemsize)
    struct.pack_into("<8f", header, PIXDIM, 1, *image.grid.spacing, 1, 1, 1, 1)
    struct.pack_into("<3f", header, VOX_OFFSET, HEADER_BYTES + len(extension), 1, 0)
    struct.pack_into("<2h18f", header, FORM_CODES, *forms)
    header[UNITS], header[MAGIC:] = MILLIMETRES, b"n+1\0"
    stream.write(header + extension)
    for volume in image.voxels:
        stream.write(volume.data)


def write_nifti_gz(image: Image, annotation: Fields, stream: BinaryIO) -> None:
    # Noisy CT hardly shrinks further at the slow levels. No time or name: same input, same bytes.
    with gzip.GzipFile("", "wb", compresslevel=1, fileobj=stream, mtime=0) as packed:
        write_nifti(image, annotation, packed)
