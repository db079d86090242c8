"""Run long studies at their full size, and keep their measures: ``python notebooks/measure.py FOLDER [NAME...]``.

Each NAME is a spec in ``specs/``. Its sweep goes in FOLDER/NAME, so a second call resumes it, and its tables go
in ``measures/``. SSN is read from ``smps/ssn`` in the folder that ``JKENGINE_TEST_DATA`` names.
"""

import math
import os
import sys
import tomllib
from pathlib import Path
from typing import Any

import pandas as pd

import jkengine as jk

HERE = Path(__file__).parent
FAMILY_1 = ["naive", "jackknife:q=1", *(jk.Adaptive(1, gamma) for gamma in (1, 2, 3, 5, math.inf))]
FAMILIES = ["naive", "jackknife:q=1", *(jk.Adaptive(f, gamma) for f in (1, 2, 3) for gamma in (1, 2, 3, 5, 12))]
BOLD = ["naive", "jackknife:q=1", *map(jk.Adaptive, (1, 1, 2, 3), (1, 12, 12, 12))]
FOUR = ["naive", "adaptive:gamma=1", "adaptive:gamma=inf", "jackknife:q=1"]
# The estimators of each study's report, and of its coverage curves if it has a figure of them.
STUDIES = {
    "apl1p": (FAMILIES, BOLD),
    "pgp2": (FAMILIES, BOLD),
    "option": (FAMILIES, BOLD),
    "option-bias": (FAMILY_1, FOUR),
    "table-3.2-option": (FOUR, None),
    "table-3.2-ssn": (FOUR, None),
}


def _keep(table: pd.DataFrame, name: str) -> None:
    table.dropna(axis=1, how="all").to_csv(HERE / "measures" / f"{name}.csv", index=False, float_format="%.6g")


def _swept(name: str, out: Path) -> Any:
    spec = tomllib.loads((HERE / "specs" / f"{name}.toml").read_text())
    source, candidate = spec.pop("source"), spec.pop("candidate", None)
    if source == "ssn":
        source, candidate = str(Path(os.environ["JKENGINE_TEST_DATA"], "smps/ssn")), str(HERE / "specs" / candidate)
    return jk.sweep(source, candidate, out=out, progress=True, **spec)


def main(folder: str, *names: str) -> None:
    for name in names or STUDIES:
        study = _swept(name, Path(folder, name))
        reported, curves = STUDIES[name]
        _keep(study.report(reported), name)
        if curves:
            _keep(study.coverage(curves), f"{name}-coverage")


if __name__ == "__main__":
    main(*sys.argv[1:])
