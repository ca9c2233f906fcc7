"""CT in DICOM. `load` reads a folder and `export` writes one."""

PREAMBLE_BYTES = 128


def looks_like_dicom(head: bytes) -> bool:
    """Whether a file opens with DICOM's mark or, lacking a preamble, with an early tag."""
    bare = head[:2] in (b"\x02\0", b"\x08\0") and head[3:4] == b"\0"
    return bare or head.startswith(b"DICM", PREAMBLE_BYTES)
