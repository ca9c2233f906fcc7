"""summary.csv and index.html for batch.mk: a row for each patient, however far it got.

batch_summary.py PATIENTS RESULTS    exits with 1 unless every patient is done
"""

import html
import json
import re
import sys
from collections import Counter
from pathlib import Path
from string import Template
from typing import Any

from batch_patients import patients_in

from fourdct import DataError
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
    "messages": "Messages",
}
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
        warnings += re.findall(r"(?m)^warning: (.*(?:\n  .*)*)", log)
        if step.endswith(".json"):
            try:
                row |= _figures(step, json.loads((folder / step).read_bytes()))
            except (KeyError, TypeError, ValueError):
                return row | {"status": "failed", "messages": f"{step} is damaged; delete it"}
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


def main(patients: Path, results: Path) -> int:
    rows = [
        {"patient": path.name, **row_for(results / name)}
        for name, path in patients_in(patients).items()
    ]
    tally = Counter(row["status"] for row in rows)
    words = {"check": "done with warnings"}
    counts = ", ".join(f"{count} {words.get(status, status)}" for status, count in tally.items())
    # Programs may count on the columns of release 0.1.0, so a newer one comes last.
    header = [*(column for column in COLUMNS if column != "verdict"), "report", "verdict"]
    results.mkdir(parents=True, exist_ok=True)
    table = format_csv(header, ([row.get(column) for column in header] for row in rows))
    write_text(table, results / "summary.csv")
    write_text(page(rows, counts), results / "index.html")
    print(f"{counts}; see {results / 'index.html'}")
    return int(any("report" not in row for row in rows))


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    try:
        sys.exit(main(*map(Path, sys.argv[1:])))
    except (DataError, OSError) as error:
        sys.exit(str(error))
