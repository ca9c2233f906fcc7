"""summary.csv and index.html for batch.mk: a row for each patient, however far it got."""

import csv
import html
import json
import math
import re
from collections import Counter
from pathlib import Path
from string import Template
from typing import Any

from fourdct.batch.patients import patients_in
from fourdct.io import write_text
from fourdct.io.tables.csv_output import format_csv

STEPS = (
    "scan.json", "before.json", "motion.npz", "motion.json", "clean", "after.json", "report.html",
)  # fmt: skip
COLUMNS = {
    "patient": "Patient",
    "status": "Status",
    "slab_boundary_before": "Worst artifact before",
    "slab_boundary_after": "after",
    "artifacts_before": "Artifacts before",
    "artifacts_after": "after",
    "explained": "Explained",
    "median_misfit_hu": "Residual (HU)",
    "unexplained_slabs": "Slabs not explained",
    "verdict": "Verdict",
    "tidal_volume_ml": "Tidal volume (ml)",
    "whole_lungs": "Of whole lungs",
    "diaphragm_mm": "Diaphragm (mm)",
    "target": "Target",
    "target_amplitude_mm": "Its amplitude (mm)",
    "itv_ml": "ITV (ml)",
    "messages": "Messages",
}
ADDED = (
    "verdict", "tidal_volume_ml", "whole_lungs", "diaphragm_mm", "target", "target_amplitude_mm",
    "itv_ml",
)  # fmt: skip
"""Programs may count on the columns of release 0.1.0, so in the CSV these come last."""
KILLED = 128
PAGE = Template("""<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<title>fourdct batch</title>
<style>
body { font: 15px system-ui, sans-serif; margin: 2em; color: #222; }
table { border-collapse: collapse; }
th, td { padding: .4em .7em; border-bottom: 1px solid #ddd; vertical-align: top; }
th, td { text-align: right; }
tr > :nth-child(-n + 2), tr > :last-child { text-align: left; }
td:last-child { white-space: pre-wrap; overflow-wrap: anywhere; font-size: 90%; }
.check { background: #fff6d6; }
.failed, .unfinished { background: #fde3e0; }
</style>
<h1>fourdct batch</h1>
<p>$counts. The same table: <a href="summary.csv">summary.csv</a>.</p>
<p>For research; not a medical device. Low scores do not prove an image right: open each report.</p>
<table>
<tr>$headings</tr>
$rows
</table>
</html>
""")
Row = dict[str, Any]


def _is_newer(path: Path, earlier: Path) -> bool:
    """As make judges it."""
    both = path.exists() and earlier.exists()
    return both and path.stat().st_mtime_ns >= earlier.stat().st_mtime_ns


def _log(folder: Path, step: str, earlier: str) -> str:
    path = folder / f"{step}.log"
    return path.read_text("utf-8", "replace") if _is_newer(path, folder / earlier) else ""


def _failure(log: str) -> str | None:
    if not (ended := re.search(r"exit status (\d+)\n\Z", log)):
        return None
    if int(ended[1]) > KILLED:
        return f"killed by signal {int(ended[1]) - KILLED}; was it out of memory or time?"
    said = log[: ended.start()].strip()
    return said.partition("Error: ")[2] or said.rpartition("\n")[2] or ended[0].strip()


def _figures(step: str, facts: dict[str, Any]) -> Row:
    if step == "motion.json":
        return {
            "explained": round(facts["explained"], 3),
            "median_misfit_hu": round(facts["median_misfit_hu"], 1),
            "unexplained_slabs": len(facts["unexplained"]),
            "verdict": facts.get("verdict"),
        }
    if "summary" not in facts:
        return {}
    when = step.removesuffix(".json")
    return {
        f"slab_boundary_{when}": facts["summary"]["slab_boundary"]["worst"],
        f"artifacts_{when}": sum(len(volume["artifacts"]) for volume in facts["volumes"]),
    }


def _warnings(log: str) -> list[str]:
    return re.findall(r"(?m)^warning: (.*(?:\n  .*)*)", log)


def _breath(folder: Path) -> Row:
    """mc-recon writes it just after the images."""
    path = folder / "breath.json"
    facts = json.loads(path.read_bytes()) if _is_newer(path, folder / "motion.json") else {}
    whole = {True: "yes", False: "no", None: None}[facts.get("whole_lungs")]
    return {name: facts.get(name) for name in ("tidal_volume_ml", "diaphragm_mm")} | {
        "whole_lungs": whole
    }


def _target(folder: Path) -> tuple[Row, list[str]]:
    """The structure that moves furthest, and what there is to say. A failure is a warning."""
    path, log = folder / "target.csv", _log(folder, "target.csv", "clean")
    if not all(_is_newer(path, folder / earlier) for earlier in ("clean", "target.txt")):
        return {}, [f"no ITV: {failure}"] if (failure := _failure(log)) else []
    with path.open(newline="", encoding="utf-8") as file:
        rows = [
            {
                "target": row["structure"],
                "target_amplitude_mm": round(
                    math.hypot(*(float(row[f"amplitude_{a}"]) for a in "xyz")), 1
                ),
                "itv_ml": float(row["itv_ml"]),
            }
            for row in csv.DictReader(file)
        ]
    return max(rows, key=lambda row: row["target_amplitude_mm"], default={}), _warnings(log)


def row_for(folder: Path) -> Row:
    """Results that are older than the step before belong to an earlier scan, and do not count."""
    row: Row = {}
    warnings: list[str] = []
    for earlier, step in zip(("source.txt", *STEPS), STEPS, strict=False):
        log = _log(folder, step, earlier)
        if not _is_newer(folder / step, folder / earlier):
            if failure := _failure(log):
                return row | {"status": "failed", "messages": f"{step}: {failure}"}
            return row | {"status": "unfinished", "messages": f"{step} has not been made"}
        warnings += _warnings(log)
        if step.endswith(".json"):
            try:
                row |= _figures(step, json.loads((folder / step).read_bytes()))
            except (KeyError, TypeError, ValueError):
                return row | {"status": "failed", "messages": f"{step} is damaged; delete it"}
    try:
        target, said = _target(folder)
        row, warnings = row | _breath(folder) | target, warnings + said
    except (AttributeError, KeyError, TypeError, ValueError):
        return row | {"status": "failed", "messages": "breath.json or target.csv is damaged"}
    status = "check" if warnings else "done"
    report = f"{folder.name}/{STEPS[-1]}"
    return row | {
        "status": status,
        "messages": "\n".join(dict.fromkeys(warnings)),
        "report": report,
    }


def page(rows: list[Row], counts: str) -> str:
    def cell(row: Row, column: str) -> str:
        value = row.get(column)
        text = f"{value:.3g}" if isinstance(value, float) else "" if value is None else str(value)
        text = html.escape(text)
        if column == "patient" and "report" in row:
            text = f'<a href="{row["report"]}">{text}</a>'
        return f"<td>{text}</td>"

    return PAGE.substitute(
        counts=counts,
        headings="".join(f"<th>{title}</th>" for title in COLUMNS.values()),
        rows="\n".join(
            f'<tr class="{row["status"]}">{"".join(cell(row, c) for c in COLUMNS)}</tr>'
            for row in rows
        ),
    )


def sum_up(patients: Path, results: Path) -> int:
    """Writes both files. Gives 1, as an exit code, unless every patient is done."""
    rows = [
        {"patient": path.name, **row_for(results / name)}
        for name, path in patients_in(patients).items()
    ]
    tally = Counter(row["status"] for row in rows)
    words = {"check": "done with warnings"}
    counts = ", ".join(f"{count} {words.get(status, status)}" for status, count in tally.items())
    header = [*(column for column in COLUMNS if column not in ADDED), "report", *ADDED]
    results.mkdir(parents=True, exist_ok=True)
    table = format_csv(header, ([row.get(column) for column in header] for row in rows))
    write_text(table, results / "summary.csv")
    write_text(page(rows, counts), results / "index.html")
    print(f"{counts}; see {results / 'index.html'}")
    return int(any("report" not in row for row in rows))
