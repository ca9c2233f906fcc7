"""Ways to damage a file. Each takes its bytes and a seeded generator, and gives other bytes."""

import io
import json
import re
import struct
import zipfile
from contextlib import suppress

import numpy as np

INTEGERS = (0, 1, 2, 3, 4, 9, 255, 8192, 8193, 32767, 65535, 2**30, 2**31 - 1, 2**31, 2**32 - 1)
FLOATS = (0.0, -1.0, 1e-300, 1e-30, 1e30, 1e300, float("inf"), float("nan"))
WORDS = (
    *(b"", b"0", b"-1", b"1", b"2", b"4", b"9", b"1500", b"8192", b"2147483647", b"9" * 40),
    *(b"1e-320", b"1e-30", b"1e11", b"1e29", b"1e300", b"1e999", b"nan", b"inf", b"1,5", b"x"),
    *(b"True", b"False", b"25:61", b"Total"),
)
PIECES = (*(bytes([b]) for b in b",;|\t\"'\n\r-.:#%=<>&[]({ e\0\x1b\xff"), b"\xe2\x80\xa8", b"\r\n")
VALUES = (
    *(None, True, "", "x", "\0", "\ud800", [], {}, [[]], [None], {"path": 1}, ["a", "b", "c"]),
    *(-1, 0, 1, 0.5, 10**9, 10**400, *FLOATS, [0, 0, 0], [10**9] * 3, [1e300] * 3, [1e-300] * 3),
)


def _somewhere(content, rng):
    """Headers lie at either end."""
    reach = min(len(content), rng.choice([48, 200, 600, len(content)]))
    at = rng.randint(0, reach)
    return len(content) - at if rng.random() < 0.25 else at


def _put(content, at, count, new):
    return content[:at] + new + content[at + count :]


def binary(content, rng):
    at = _somewhere(content, rng)
    if rng.random() < 0.1:
        return content[:at]
    new = rng.choice(
        [
            rng.randbytes(rng.randint(1, 4)),
            struct.pack("<H", rng.choice(INTEGERS) % 65536),
            struct.pack("<I", rng.choice(INTEGERS)),
            struct.pack("<d", rng.choice(FLOATS)),
        ]
    )
    return _put(content, at - at % rng.choice([1, len(new)]), len(new), new)


def text(content, rng):
    at, choice = _somewhere(content, rng), rng.random()
    words = [*re.finditer(rb"-?\d[\d.]*|True|False", content)]
    lines = [*re.finditer(rb"(?m)^.*\n", content)]
    if choice < 0.5 and words:
        word = rng.choice(words)
        return _put(content, word.start(), len(word[0]), rng.choice(WORDS))
    if choice < 0.65 and lines:
        line = rng.choice(lines)
        return _put(content, line.start(), len(line[0]), line[0] * rng.choice([0, 0, 2, 300]))
    if choice < 0.7:
        return content[:at]
    piece = rng.choice(PIECES) * rng.choice([1, 1, 1, 1, 2, 3000, 100_000])
    return _put(content, at, rng.choice([0, 1, 8]), piece)


def _json(value, rng):
    if not isinstance(value, dict | list) or not value:
        return rng.choice(VALUES)
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if rng.random() < 0.15:
        del value[key]
    else:
        value[key] = _json(value[key], rng) if rng.random() < 0.6 else rng.choice(VALUES)
    return value


def _array(array, rng):
    if array.dtype.kind == "U" and not array.ndim:
        return np.array(json.dumps(_json(json.loads(array.item()), rng)))
    if rng.random() < 0.3:
        return array.astype(rng.choice(["?", "u1", ">i4", "f2", "f8", "c8", "S3", "m8[s]", "V8"]))
    if rng.random() < 0.4:
        changed = array.copy()
        changed.flat[rng.randrange(array.size)] = rng.choice([*INTEGERS, *FLOATS])
        return changed
    shapes = array[:0], array[:1], array[1:], array[..., :0], array[None], array.T, array[::-1]
    return rng.choice([*shapes, array.ravel(), array.flat[0], array * 0])


def npz(content, rng):
    """Mostly packed again, or the checksum would stop every mutant before the parser."""
    if rng.random() < 0.15:
        return binary(content, rng)
    with suppress(Exception), np.errstate(all="ignore"):  # An earlier mutation may be in the way.
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        name, choice = rng.choice([*members, *["header.npy"] * len(members)]), rng.random()
        if choice < 0.05:
            del members[name]
        elif choice < 0.2:
            members[name] = text(members[name][:128], rng) + members[name][128:]
        else:
            np.save(saved := io.BytesIO(), _array(np.load(io.BytesIO(members[name])), rng))
            members[name] = saved.getvalue()
        method = rng.choice([zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
        with zipfile.ZipFile(packed := io.BytesIO(), "w", method) as archive:
            for name, member in members.items():
                archive.writestr(name, member)
        return packed.getvalue()
    return content
