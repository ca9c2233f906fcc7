"""What batch.mk calls. Each step imports only what it needs, as some run for every patient.

list PATIENTS RESULTS           prints the patients' plain names
stamp PATIENTS RESULTS NAME     brings RESULTS/NAME/source.txt up to date
options PATIENTS RESULTS NAME   and RESULTS/NAME/target.txt
target PATIENTS NAME            prints itv's arguments for its structure, each ending in NUL
summary PATIENTS RESULTS        exits with 1 unless every patient is done
"""

import os
import sys
from pathlib import Path

from fourdct.batch import patients as folders
from fourdct.errors import DataError, OptionError


def main() -> int:
    match sys.argv[1:]:
        case "list", patients, results:
            folders.check(patients, results)
            print(*folders.patients_in(Path(patients)))
        case "stamp", patients, results, name:
            text = folders.source_text(folders.patients_in(Path(patients))[name])
            folders.stamp(text, Path(results, name, "source.txt"))
        case "options", _, results, name:
            folders.stamp(
                folders.options_text(folders.FOR_TARGET), Path(results, name, "target.txt")
            )
        case "target", patients, name:
            from fourdct.batch.target import target_arguments

            folder = folders.patients_in(Path(patients))[name]
            words = target_arguments(folder, *(os.environ.get(v, "") for v in ("STRUCTURE", "ROI")))
            sys.stdout.buffer.write(b"".join(os.fsencode(word) + b"\0" for word in words))
        case "summary", patients, results:
            from fourdct.batch.summary import sum_up

            return sum_up(Path(patients), Path(results))
        case _:
            sys.exit(__doc__)
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (DataError, OptionError) as error:
        sys.exit(f"Error: {error}")
    except OSError as error:
        sys.exit(f"Error: {error.filename}: {error.strerror}")
