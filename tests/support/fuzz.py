"""Damages small files of every format that fourdct parses, and reads them as `info` does.

Each must be read, or refused in a message that names it: with no other exception, no warning from
NumPy, no hang and no large allocation. The same seed gives the same files.

    python tests/support/fuzz.py --count 5000 --seed 1 --keep failures/ [FORMAT...]
"""

import argparse
import faulthandler
import json
import logging
import os
import random
import resource
import shutil
import signal
import sys
import tempfile
import traceback
import warnings
from dataclasses import replace
from pathlib import Path

import mutations
import numpy as np
import SimpleITK as sitk
from dicom_files import slice_dataset
from planning_cases import circle, save_structure_set
from projection_files import obi, truebeam, xvi
from pydicom.uid import RTDoseStorage

from fourdct import DataError, Grid, Image, ProjectionScan, write
from fourdct.cli.info import facts_of
from fourdct.cli.signal_options import TraceOptions
from fourdct.data.projections import circular_geometry
from fourdct.io.tables.gating import read_phases
from fourdct.io.tables.moments import read_moments
from fourdct.io.tables.paths import read_points
from fourdct.scan_settings import ImageOptions, ScanSettings
from fourdct.summary import format_summary

FIXTURES = Path(__file__).parents[1] / "fixtures"
MOST_CPU_S, MOST_EXTRA_BYTES = 20, 1 << 30
INI = (
    "KVFilter=F0\nTubeMA=20\nTubeKVLength=20\nFloodImageOpenNorm=70000\nFloodImageOpenMA=20\n"
    "FloodImageOpenMS=20\nFirstFrameImageLag=0.01\nScatterCorrectionAlg=Uniform\n"
    "ScatterCorrectionParameters=0.2\n"
)
KERNELS = (
    "<C><muH2O>0.02</muH2O><ObjectScatterModel><Thickness>0</Thickness><A>1e-5</A><B>1</B>"
    "<alpha>-0.1</alpha><beta>1</beta><sigma1>9</sigma1><sigma2>2</sigma2></ObjectScatterModel></C>"
)
STACK = ScanSettings(air=6e4, source_to_axis=300, source_to_detector=450, pixel_size=1)
TEXTS = {
    "trace.csv": "time (s),x,y,z,beam\n0.0,1.5,2,3,0\n0.1,1,2.5,4,1\n0.2,1,2,5,1\n0.3,2,2,4,0\n",
    "clock.csv": '"time";"belt"\n10:00:00,0;1,5\n10:00:00,1;2\n10:00:00,2;1\n10:00:00,3;0\n',
    "bare.txt": "# t a\n0.0 1\n0.1 2\n0.2 3\n0.3 2\n",
    "rpm.vxp": "[Header]\r\nData_layout=amplitude,phase,timestamp,validflag,ttlin,mark\r\n"
    "Total_study_time=0.3\r\nScale_factor=10.0\r\n[Data]\r\n"
    "0.26,3.1,1000,0,1,P\r\n0.2,3.3,1100,0,0,\r\n0.1,3.5,1200,-1,0,\r\n0.05,3.7,1300,-2,1,\r\n",
    "moments.csv": "phase,z\n%,mm\n10,5.5\n20,7\n",
    "points.csv": 'name,x,y,z\n"apex, left",1.5,2,3\nbase,-4,5,6.25\n',
    "rpm.dat": "CRC = 1\nVERSION = 1.4\n0.0,0.0\n#TRUE#\n0.3,0.7\n0\n0\n0\n0\n0\n"
    "0.26,3.1,1000,0,0,1,0\n0.2,3.3,1100,0,1,0,0\n0.1,3.5,1200,-1,2,0,0\n0.05,3.7,1300,0,3,1,0\n",
    "typed.mhd": "# by hand\nNDims = 3\nDimSize = 5 4 3\nOffset = -1,5 0 1\nDistanceUnits = cm\n"
    "HeaderSize = -1\nElementType = MET_SHORT\nElementDataFile = %d.raw 1 3 1",
    "typed.nhdr": "NRRD0004\ntype: short\ndimension: 3\nsizes: 5 4 3\nspacings: 1 2 3\n"
    'axis mins: 0 1 2\nunits: "cm" "cm" "cm"\nendian: big\nencoding: raw\nbyte skip: 0\n'
    "data file: LIST\n1.raw\n2.raw\n3.raw\n",
    "fields.nrrd": "NRRD0005\ntype: float\ndimension: 5\nsizes: 3 1 1 1 2\nspace: RAS\n"
    "kinds: vector domain domain domain list\nspace directions: none (1,0,0) (0,2,0) (0,0,3) none\n"
    "measurement frame: (1,0,0) (0,1,0) (0,0,1)\nencoding: text\n\n1 2 3 4 5 6\n",
    "weights.out": "view,signal,bin 0%\n0,1.5,1\n1,2,0\n",
    "scores.out": '{\n"image": "a", "history": [], "summary": {"rmse": {}}, "volumes": [{}]}',
    "times.out": "0.000000\n0.250000\n",
    "phases.txt": "0.1\n0.5\n0.9\n",
}


def info(path):
    settings = STACK if path.name == "stack" else ScanSettings()
    facts = facts_of(path, ImageOptions(), TraceOptions(), settings)
    return format_summary(facts), json.dumps(facts, allow_nan=False)


READERS = {
    "moments.csv": read_moments,
    "points.csv": read_points,
    "phases.txt": lambda path: read_phases(path, 3),
}
FORMATS = {
    "his": ("xvi/00001*.his", mutations.binary),
    "xim": ("truebeam/**/*00000.xim", mutations.binary),
    "hnd": ("obi/**/*00000.hnd", mutations.binary),
    "ini": ("xvi/*.INI", mutations.text),
    "kernels": ("truebeam/**/Calibration.xml", mutations.text),
    "picture": ("stack/0.*", mutations.binary),
    "vxp": ("*.vxp", mutations.text),
    "dat": ("*.dat", mutations.text),
    "csv": ("*.[ct][sx][vt]", mutations.text),
    "times": ("rtk/times.txt", mutations.text),
    "xml": ("*/*.xml", mutations.text),
    "stack": ("rtk/*.mha", mutations.text),
    "mha": ("*.mha", mutations.text),
    "nrrd": ("*.nrrd", mutations.text),
    "typed": ("typed.*", mutations.text),
    "outputs": ("*.out", mutations.text),
    "zip": ("*.zip", mutations.binary),
    "rt": ("*.dcm", mutations.binary),
    "nifti": ("*.nii*", mutations.binary),
    "npz": ("*.npz", mutations.npz),
}


def write_samples(folder):
    rng, angles = np.random.default_rng(0), np.arange(4) * 90.0
    counts = rng.integers(1, 60000, (4, 12, 16))
    xvi(folder / "xvi", counts, angles)
    truebeam(folder / "truebeam", counts, angles)
    obi(folder / "obi", counts, angles)
    (folder / "xvi/scan.INI").write_text(INI)
    (kernels := folder / "truebeam/Calibrations/SC-A/Factory").mkdir(parents=True)
    (kernels / "Calibration.xml").write_text(KERNELS)
    (folder / "stack").mkdir()
    for n in range(8):
        sitk.WriteImage(sitk.GetImageFromArray(counts[0].astype("u2")), folder / f"stack/{n}.tif")
    views = rng.uniform(0, 4, (4, 5, 6)).astype(np.float32)
    geometry = circular_geometry(angles, (6, 5), (30.0, 20.0))
    write(ProjectionScan(geometry, views.__getitem__, np.arange(4) / 4), folder / "rtk")
    voxels = rng.integers(-999, 999, (2, 3, 4, 5), np.int16)
    image = Image(voxels, Grid((5, 4, 3), (1, 2, 3), (-1, 0, 1)), (0, 50))
    image = replace(image, source=replace(image.source, history=("fourdct simulate",)))
    for ending in ("mha", "nrrd", "seq.nrrd", "nii", "nii.gz"):
        write(image, folder / f"image.{ending}")
    for ending in ("mha", "nrrd"):
        sitk.WriteImage(sitk.GetImageFromArray(voxels[0]), str(folder / f"packed.{ending}"), True)
    for number, plane in enumerate(voxels[0], 1):
        plane.tofile(folder / f"{number}.raw")
    shutil.make_archive(folder / "scan", "zip", folder, "rtk")
    save_structure_set(folder / "structures.dcm", {"GTV": [circle((0, 0), 4, 1, 4)]})
    dose = slice_dataset(voxels[0].clip(0), 0, SOPClassUID=RTDoseStorage, DoseGridScaling=0.01)
    dose.GridFrameOffsetVector = [0, 2, 4]
    dose.save_as(folder / "dose.dcm", enforce_file_format=True)
    for name, content in TEXTS.items():
        (folder / name).write_bytes(content.encode())
    for fixture in FIXTURES.glob("*.npz"):
        shutil.copy(fixture, folder)


class Hang(BaseException):
    """Not an Exception, which a reader might take for a damaged file."""


def _interrupt(number, frame):
    raise Hang


def cap_memory():
    """To what the process has now, and MOST_EXTRA_BYTES. Only Linux keeps such a cap."""
    if (sizes := Path("/proc/self/statm")).exists():
        limit = int(sizes.read_text().split()[0]) * resource.getpagesize() + MOST_EXTRA_BYTES
        resource.setrlimit(resource.RLIMIT_AS, (limit, resource.getrlimit(resource.RLIMIT_AS)[1]))


def outcome(given):
    """One of "read" and "refused", or else what went wrong."""
    signal.setitimer(signal.ITIMER_PROF, MOST_CPU_S)
    # Compiled code does not stop for that signal.
    faulthandler.dump_traceback_later(10 * MOST_CPU_S, exit=True, file=sys.stdout)
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            READERS.get(given.name, info)(given)
    except DataError as error:
        named = str(error).startswith(str(given)) and len(str(error)) < 1000
        return "refused" if named else f"a poor message: {str(error)[:300]!r}"
    except (Exception, Hang) as error:
        frames = traceback.extract_tb(error.__traceback__)
        last = [frame for frame in frames if "/fourdct/" in frame.filename][-1:] or frames
        return f"{last[-1].filename}:{last[-1].lineno}: {repr(error)[:200]}"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return "read"


def samples(folder, pattern):
    """Each file, and what a user would give: itself, or its scan's folder."""
    paths = sorted(folder.glob(pattern))
    return [(path, folder / path.relative_to(folder).parts[0]) for path in paths]


def fuzz(folder, form, count, seed, keep):
    """Gives the number of failures."""
    pattern, mutate = FORMATS[form]
    found, tally = samples(folder, pattern), {"read": 0, "refused": 0, "failed": 0}
    for number in range(count):
        case = f"{form}-{seed}-{number}"
        rng = random.Random(case)
        path, given = rng.choice(found)
        whole = mutant = path.read_bytes()
        with warnings.catch_warnings(action="ignore"):
            for _ in range(rng.choice([1, 1, 1, 2, 4])):
                mutant = mutate(mutant, rng)
        path.write_bytes(mutant)
        result = outcome(given)
        tally[result if result in tally else "failed"] += 1
        if result not in tally:
            print(f"{case} ({path.name}): {result}", flush=True)
            if keep:
                (keep / case).mkdir(parents=True, exist_ok=True)
                shutil.copy(path, keep / case)
        path.write_bytes(whole)
    print(f"{form}: {', '.join(f'{n} {name}' for name, n in tally.items())}", flush=True)
    return tally["failed"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("formats", nargs="*", metavar="FORMAT", help=", ".join(FORMATS))
    parser.add_argument("--count", type=int, default=5000, help="Files of each format.")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="A folder for the files that fail.")
    options = parser.parse_args()
    if unknown := set(options.formats) - set(FORMATS):
        parser.error(f"no such format: {unknown.pop()}")
    forms = options.formats or FORMATS
    faulthandler.enable(os.dup(2))  # Standard error is closed off while DICOM is decoded.
    logging.disable()
    signal.signal(signal.SIGPROF, _interrupt)
    with tempfile.TemporaryDirectory() as name:
        write_samples(folder := Path(name))
        # Whole files must be readable. This also loads every library before the cap is set.
        for form in forms:
            for _, given in samples(folder, FORMATS[form][0]):
                READERS.get(given.name, info)(given)
        cap_memory()
        failures = sum(fuzz(folder, f, options.count, options.seed, options.keep) for f in forms)
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
