"""What `info` says of files that hold none of the kinds: tables, reports, RT objects, one view."""

import csv
import json
import re
import struct
from contextlib import suppress
from pathlib import Path

from fourdct.io.atomic import MANIFEST
from fourdct.io.dicom.listing import head_of
from fourdct.io.inputs import PICTURES, Content, format_of
from fourdct.io.linac.folders import frame_class
from fourdct.io.npz.stored_values import Fields
from fourdct.io.tables.text import decode, read_bytes, read_lines
from fourdct.io.volumes.annotation import history_in

TABLES = {
    "paths": r"point,moment,time,x,y,z,.*",
    "scores": r"volume,.*,artifacts_mm",
    "residuals": r"z,frame,time,phase,over,.*",
    "weights": r"view,(.*,)?\"?bin .*",
    "moments": r"time|phase,z",
    "slice times": r"phase,z,time,share",
}
"""The header of each table that fourdct writes, other than a trace's."""
NUMBER_A_LINE = re.compile(r"(?:\d{1,5}\.\d{6}\n)++")
REPORT_TITLE = re.compile(r"<title>.*: fourdct report</title>")
SIMULATED_TRUTH = "truth.mha"


def describe(content: Content, name: str) -> Fields | None:
    """Gives facts as `summarise` does, or None for what `read` should be given."""
    if isinstance(content, bytes):
        return None
    facts = None
    match format_of(content, name):
        case "DICOM":
            from fourdct.io.dicom.rt_objects import describe_rt_objects

            facts = describe_rt_objects(content)
        case "view":
            facts = _view(content)
        case "picture":
            facts = _picture(head_of(content))
        case "trace":
            facts = _text(content, name)
    return facts and facts | {key: facts.get(key, ()) for key in ("notes", "history")}


def describe_simulation(content: Content) -> Fields | None:
    """Lists the folder that `simulate` writes, which holds several things."""
    if isinstance(content, bytes) or not all(
        (content / name).is_file() for name in (MANIFEST, SIMULATED_TRUTH)
    ):
        return None
    entries = sorted(path for path in content.iterdir() if not path.name.startswith("."))
    files = [{"name": path.name + "/" * path.is_dir()} for path in entries]
    return {
        "kind": "simulation",
        "files": files,
        "notes": ("give info any of these",),
        "history": (),
    }


def _view(path: Path) -> Fields | None:
    if (kind := frame_class(head_of(path))) is None:
        return None
    frame = kind(path)
    facts = {"kind": "view", "notes": ("one file of a cone-beam scan; give commands its folder",)}
    if not all(frame.size):
        return facts | {"detector": frame.size}
    pixels = frame.intensities()
    extremes = [pixels.min().item(), pixels.max().item()]
    return facts | {"detector": frame.size, "pitch_mm": frame.pitch, "range": extremes}


def _picture(head: bytes) -> Fields | None:
    form = PICTURES[head[:4]]
    with suppress(struct.error):
        size = struct.unpack_from(">16x2I" if form == "PNG" else "<6x2H", head)
        return {"kind": "picture", "format": form, "pixels": size}
    return None


def _text(path: Path, name: str) -> Fields | None:
    start = decode(head_of(path)).lstrip("\ufeff")
    first = re.split(r"[\r\n]", start)[0].strip()
    if first == "<!DOCTYPE html>" and REPORT_TITLE.search(start):
        return {"kind": "report", "notes": ("a page that works offline; open it in a browser",)}
    if re.match(r"kind {2,}\w", first):
        return {"kind": "summary", "of": first.split(maxsplit=1)[1]}
    if first == "{":
        return _json(decode(read_bytes(path, name)))
    if re.fullmatch(r"\d{1,5}\.\d{6}", first):
        return _numbers(decode(read_bytes(path, name)))
    # Only its name tells the simulator's table from a marker's trace.
    tables = TABLES | {"tumour path": "time,x,y,z"} if path.name == "tumour.csv" else TABLES
    for kind, header in tables.items():
        if re.fullmatch(header, first):
            rows = sum(map(bool, read_lines(path, name))) - 1
            return {"kind": kind, "rows": rows, "columns": next(csv.reader([first]))}
    return None


def _json(text: str) -> Fields | None:
    with suppress(AttributeError, KeyError, TypeError, ValueError, RecursionError):
        document = json.loads(text)
        if "summary" not in document:
            return {"kind": "summary", "of": str(document["kind"])}
        facts: Fields = {"kind": "scores", "image": str(document["image"])}
        facts |= {"volumes": len(document["volumes"]), "measures": [*document["summary"].keys()]}
        return facts | {"history": history_in(document)}
    return None


def _numbers(text: str) -> Fields | None:
    """A phase file, or the times of a scan in RTK's form."""
    if not NUMBER_A_LINE.fullmatch(text):
        return None
    values = [float(word) for word in text.split()]
    rising = values[0] == 0 and values == sorted(values)
    if not rising and max(values) >= 1:
        return None
    return {
        "kind": "view times" if rising else "view phases",
        "views": len(values),
        "range": [min(values), max(values)],
        "notes": ("if it is a breathing trace, give --signal-rate",),
    }
