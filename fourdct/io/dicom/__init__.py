"""CT in DICOM. `load` reads a folder and `export` writes one."""

PREAMBLE_BYTES = 128
COMMAND_SET = b"\0\0\0\0\x04\0\0\0"
"""Opens a file that was stored just as it crossed the network."""


def looks_like_dicom(head: bytes) -> bool:
    """Whether a file opens with DICOM's mark or, lacking a preamble, with an early tag."""
    bare = head[:2] in (b"\x02\0", b"\x08\0") and head[3:4] == b"\0"
    bare = bare or (head.startswith(COMMAND_SET) and head[12:14] == b"\0\0" and any(head[14:16]))
    return bare or head.startswith(b"DICM", PREAMBLE_BYTES)
