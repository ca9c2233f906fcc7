"""Vendors' files, written from their layouts with nothing of fourdct's."""

import struct

import numpy as np


def compress(pixels):
    """Varian's table of codes, and its buffer."""
    width, flat = pixels.shape[1], pixels.ravel().astype(np.int64)
    steps = flat[width + 1 :] - flat[width:-1] - flat[1:-width] + flat[: -width - 1]
    codes = (np.abs(steps + 0.5) > 128).astype(int) + (np.abs(steps + 0.5) > 32768)
    packed = b"".join(
        int(step).to_bytes(1 << int(code), "little", signed=True)
        for step, code in zip(steps, codes, strict=True)
    )
    table = np.pad(codes, (0, -len(codes) % 4)).reshape(-1, 4) @ [1, 4, 16, 64]
    return table.astype("u1").tobytes(), flat[: width + 1].astype("<i4").tobytes() + packed


def counted(content):
    return struct.pack("<i", len(content)) + content


def xim(path, pixels, compressed=True, **properties):
    rows, columns = pixels.shape
    content = b"VMS.XI\0\0" + struct.pack("<6i", 3, columns, rows, 32, 4, compressed)
    if compressed:
        content += b"".join(map(counted, compress(pixels))) + struct.pack("<i", 4 * pixels.size)
    else:
        content += counted(pixels.astype("<i4").tobytes())
    content += struct.pack("<3i", 2, 7, 9)
    properties = {"Name": "kV", "PixelWidth": 0.8, "PixelHeight": 0.6, **properties}
    content += struct.pack("<i", len(properties) + 1)
    content += counted(b"Leaves") + struct.pack("<i", 4) + counted(np.ones(3).tobytes())
    for name, value in properties.items():
        content += counted(name.encode())
        if isinstance(value, str):
            content += struct.pack("<i", 2) + counted(value.encode())
        else:
            whole = isinstance(value, int)
            content += struct.pack("<ii" if whole else "<id", not whole, value)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def truebeam(folder, views, gantry, bowtie="None", **properties):
    """A property is a list with a value for each view."""
    for n, (view, angle) in enumerate(zip(views, gantry, strict=True)):
        usual = {"GantryRtn": float(angle), "KVSourceRtn": float(angle + 90) % 360}
        usual |= {"KVDetectorLat": -1.5 + n / 100, "KVDetectorLng": 0.2}
        own = {name: values[n] for name, values in properties.items()}
        xim(folder / f"Acquisitions/77/Proj_{n:05d}.xim", view, **usual | own)
    (folder / "Scan.xml").write_text(
        '<?xml version="1.0" encoding="utf-8"?>\n'
        '<Scan xmlns="http://example.org/scan" Version="2.7.0.0"><Acquisitions>\n'
        "<SAD>1000</SAD><SID>1500.5</SID><ImagerLat>-15</ImagerLat>\n"
        f"<FrameRate>8</FrameRate><Bowtie>{bowtie}</Bowtie>\n</Acquisitions></Scan>\n"
    )
    return folder


def hnd(path, pixels, angle=0.0, chamber=0.0):
    header = bytearray(1024)
    header[:26] = b"VARIAN_VA_INTERNAL_HND_1.0"
    struct.pack_into("<2I", header, 120, *pixels.shape[::-1])
    struct.pack_into("<2d", header, 352, 8.0, 6.0)
    struct.pack_into("<2d", header, 432, angle, chamber)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(header + b"".join(compress(pixels)))


def obi(folder, views, angles, fan="HalfFan", chambers=None):
    for n, (view, angle) in enumerate(zip(views, angles, strict=True)):
        hnd(folder / f"Scan0/Proj_{n:05d}.hnd", view, angle, chambers[n] if chambers else 0)
    (folder / "ProjectionInfo.xml").write_text(
        '<?xml version="1.0"?>\n<ProjectionInfo><CalibratedSAD>1000.5</CalibratedSAD>\n'
        "<CalibratedSID>1499</CalibratedSID><DetectorPosLat>-40</DetectorPosLat>\n"
        f"<CalibratedDetectorOffsetX>1.5</CalibratedDetectorOffsetX><FanType>{fan}</FanType>\n"
        "<CalibratedDetectorOffsetY>-2.5</CalibratedDetectorOffsetY></ProjectionInfo>\n"
    )
    return folder


def his(path, pixels):
    rows, columns = pixels.shape
    header = bytearray(100)
    struct.pack_into("<3HI6H", header, 0, 0x7000, 68, 100, 0, 32, 1, 1, rows, columns, 1)
    struct.pack_into("<H", header, 32, 4)
    path.write_bytes(header + pixels.astype("<u2").tobytes())


def xvi(folder, views, angles, centre=(11.5, -2.0), inactive=()):
    folder.mkdir(exist_ok=True)
    frames = ""
    for n, (view, angle) in enumerate(zip(views, angles, strict=True)):
        his(folder / f"{n + 1:05d}.1.3.46.423632.his", view)
        frames += (
            f"<Frame><Seq>{n + 1}</Seq><DeltaMs>{180 * n}</DeltaMs>"
            f"<GantryAngle>{angle}</GantryAngle><Exposed>True</Exposed>"
            f"<UCentre>{centre[0]}</UCentre><VCentre>{centre[1]}</VCentre>"
            f"<Inactive>{n in inactive}</Inactive><HasPixelFactor>False</HasPixelFactor></Frame>\n"
        )
    (folder / "_Frames.xml").write_text(
        f'<?xml version="1.0"?>\n<ProjectionSet><Frames>\n{frames}</Frames></ProjectionSet>\n'
    )
    return folder
