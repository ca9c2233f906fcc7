import csv
import time

import numpy as np
import pytest

from fourdct.data.moments import Moments
from fourdct.errors import DataError
from fourdct.io.tables.csv_output import format_csv
from fourdct.io.tables.moments import read_moments, write_moments
from fourdct.io.tables.parsing import read_table
from fourdct.io.tables.paths import read_points
from fourdct.io.tables.text import MAX_BYTES, MAX_LINES

CLEAN = "phase,z\n10,-27.25\n50,1200.5\n"
SPELLINGS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": ("Müller\n" + CLEAN).encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "semicolons": "Phase;Z\r\n10;-27,25\r\n50;1200,5\r\n",
    "thousands": "phase;z\n10;-27,25\n50;1.200,5\n",
    "quoted thousands": 'phase,z\n10,-27.25\n50,"1,200.5"\n',
    "quoted decimal commas": '"phase","z"\n"10","-27,25"\n"50","1200,5"',
    "tabs": "phase\tz\t\n10\t-27,25\t\n50\t1200,5\t\n",
    "spaces": "phase (%)   z [mm]\n  10  -27,25\n  50  1200,5\n",
    "padding": " PHASE , Z \n 10 , -27.25 \n\n,\n50,\t1200.5,,\n",
    "title": "Moments; scan 2, May\n\n" + CLEAN,
    "comments": "# made by hand\nphase,z\n10,-27.25 # base\n% apex\n50,1200.5\n",
    "numpy": "# phase z\n1.0e+01 -2.725e+01\n5.0e+01 1.2005e+03\n",
    "no header": "10,-27.25\n50,1200.5\n",
    "other unit": "z_cm,phase\n-2.725,10\n120.05,50\n",
    "unit row": "phase,z\n-,cm\n10,-2.725\n50,120.05\n",
    "units in cells": "phase,z\n10%,\u221227.25 mm\n50 %,1\u00a0200.5mm\n",
    "notes": 'note,phase,z\n"base, left",10,-27.25\n,50,1200.5\n',
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_reads_like_the_clean_table(spelling):
    content = SPELLINGS[spelling]
    moments = read_moments(content if isinstance(content, bytes) else content.encode())
    assert moments.times is None
    np.testing.assert_allclose([moments.phases, moments.z], [[10, 50], [-27.25, 1200.5]])


@pytest.mark.parametrize(
    "text", ["time\n10,5\n3\n", "10.5\n3\n", "Time (ms)\n10500\n3000", "Time, s\n10,5\n3,0\n"]
)
def test_times_keep_their_order(text):
    np.testing.assert_allclose(read_moments(text.encode()).times, [10.5, 3])


def test_a_header_settles_what_a_comma_means():
    assert read_moments(b"phase,z\n10,5\n").z == [5]
    assert read_moments(b"time\n10,5\n").times == [10.5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("10,5\n20,5\n", "one number or two"),
        ('phase,z\n10,"1,250"\n', "line 2: the comma in '1,250'"),
        ("phase,z\n10,-27,25\n", "line 2: 3 cells"),
        ("time\n#DIV/0!\n1\n2\n", "line 2: '#DIV/0!'"),
        ("time\nnan\n1\n2\n", "line 2: column 'time' has no value"),
        ("time\n1\n2\n1e999\n3\n", "line 4: '1e999'"),
        ("time\n1\n2\n1_0\n3\n", "line 4: '1_0'"),
        ("time\n1\n2 ms\n", "line 3: '2 ms'"),
        ('time\n""\n1\n2\n', "line 2: column 'time' has no value"),
        ('1\n""\n2\n', "line 2: column 1 has no value"),
        ("n/a\n1\n2\n", "line 1: column 1 has no value"),
        ("time\n1\n10\u00b2\n3\n", "line 3: '10\u00b2'"),
        ("note,time\na,1.5\nb,2\nSum:,3.5\n", "line 4: 'Sum:' looks like a row of sums"),
        ("time (h)\n1\n", "is in 'h'"),
        ("phase,z\n110,5\n", "line 2: phase 110"),
        ("time,phase,z\n1,2,3\n", "both"),
        ("time,Time\n1.5,2\n", "2 columns are called 'time'"),
        ("frame\n1\n", "needs a column 'time'"),
        ("time\n", "no rows"),
        (" \n", "empty"),
        ("PK\x03\x04", "save the table as CSV"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_cause(text, cause):
    with pytest.raises(DataError, match=f"^at.csv.*{cause}"):
        read_moments(text.encode(), "at.csv")


def test_oversized_tables_are_refused_quickly(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(100 * MAX_BYTES)
    start = time.process_time()
    with pytest.raises(DataError, match="32 MiB"):
        read_table(tmp_path / "huge.csv", "huge.csv")
    for content in (b"1\n" * (MAX_LINES + 1), b"1," * 10**6):
        with pytest.raises(DataError, match="at most"):
            read_table(content, "long.csv")
    assert time.process_time() - start < 2


def test_moments_read_back(tmp_path):
    path = tmp_path / "at.csv"
    write_moments(Moments(np.array([2.125, -1.0])), path)
    assert read_moments(path).times.tolist() == [2.125, -1]
    write_moments(Moments(phases=np.array([10, 0]), z=np.array([5, -3])), path)
    assert (read_moments(path).phases.tolist(), read_moments(path).z.tolist()) == ([10, 0], [5, -3])


def test_written_text_is_never_a_formula():
    text = format_csv(["@a", "b"], [["=1+1", -2.5], [' -x, "y"', None], ["a\n=b", 1]])
    rows = [*csv.reader(text.splitlines(keepends=True))]
    assert rows == [["'@a", "b"], ["'=1+1", "-2.5"], ['\' -x, "y"', ""], ["a\n=b", "1"]]


def test_text_cannot_start_a_cell_or_a_row_of_its_own():
    text = format_csv(["a"], [["x\r=1"], ["x;=1"], ['x; "@y'], ["\t=1"], ["\x1b[2J"], ["x; y"]])
    cells = [cell for (cell,) in csv.reader(text.splitlines())]
    assert cells == ["a", r"x\r=1", "x;'=1", "x;' \"@y", r"\t=1", r"\x1b[2J", "x; y"]


def test_a_blank_line_in_a_lone_column_is_skipped_with_a_warning(caplog):
    assert read_moments(b'time\n\n1\n2\n""\n\n').times.tolist() == [1, 2]
    assert read_moments(b'phase,z\n1,2.5\n""\n3,4.5\n').z.tolist() == [2.5, 4.5]
    assert not caplog.text
    assert read_moments(b"time\n1\n\n2\n", "at.csv").times.tolist() == [1, 2]
    assert "at.csv, line 3: has no time" in caplog.text


def test_labels_keep_their_text_and_a_row_of_sums_is_no_point():
    table = 'name,"x\n(cm)",y,z\n"apex\nleft",1,2,3\n\u2116 5 m\u00b2,4,5,6\n5" up,7,8,9\n'
    points = read_points(table.encode())
    assert points.labels == ("apex left", "\u2116 5 m\u00b2", '5" up')
    assert points.places.tolist() == [[10, 2, 3], [40, 5, 6], [70, 8, 9]]
    with pytest.raises(DataError, match="line 7: 'Total' looks like a row of sums"):
        read_points(f"{table}Total,12,15,18\n".encode())
