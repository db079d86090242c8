"""The time file: the stage of each row and column."""

from typing import NamedTuple

import numpy as np

from jkengine._types import Ints
from jkengine.io.smps.core import Core
from jkengine.io.smps.lines import Line, Section, SmpsFile, read_sections


class Stages(NamedTuple):
    second_rows: list[int]
    """Of all stages but the first. N rows are in none."""
    second_columns: list[int]
    periods: list[str]
    """The stages' names."""
    of_rows: Ints
    of_columns: Ints


def read_stages(source: SmpsFile, core: Core) -> Stages:
    sections = read_sections(source, ["TIME", "NAME"], ["PERIODS", "ROWS", "COLUMNS"], {})
    if not sections or sections[0].name != "PERIODS":
        raise (sections[0].header if sections else Line(source.path, 1, [])).error(
            "the time file must begin with PERIODS."
        )
    lines, is_explicit = sections[0].lines, len(sections) > 1 or "EXPLICIT" in sections[0].options
    if len(lines) < 2:
        raise sections[0].header.error(f"there are {len(lines)} stages, and there must be at least two.")
    if is_explicit:
        of_rows, of_columns = (
            _explicit(sections, "ROWS", core.rows, core),
            _explicit(sections, "COLUMNS", core.columns, core),
        )
    else:
        of_rows, of_columns = _implicit(lines, core)
    of_rows[np.array(core.row_types) == "N"] = 0
    for stage, line in enumerate(lines):
        if stage not in of_columns or stage not in of_rows:
            raise (line if stage else lines[1]).error("each stage needs a column, and each but the first a row.")
    periods = [" ".join(line.fields[0 if is_explicit else 2 :]) for line in lines]
    return Stages(np.flatnonzero(of_rows).tolist(), np.flatnonzero(of_columns).tolist(), periods, of_rows, of_columns)


def _implicit(lines: list[Line], core: Core) -> tuple[Ints, Ints]:
    of_rows, of_columns = np.zeros(len(core.rows), np.int64), np.zeros(len(core.columns), np.int64)
    last_row = last_column = -1
    for stage, line in enumerate(lines):
        if len(line.fields) < 3:
            line.expect("a column, a row and a period's name", 3)
        column, row = line.lookup("column", line.fields[0], core.columns), line.lookup("row", line.fields[1], core.rows)
        if column <= last_column or (row < last_row and core.row_types[last_row] != "N"):
            raise line.error("each period must start after the one before, in the core file's order.")
        of_rows[row:], of_columns[column:], last_row, last_column = stage, stage, row, column
    return of_rows, of_columns


def _explicit(sections: list[Section], kind: str, known: dict[str, int], core: Core) -> Ints:
    periods = [" ".join(line.fields) for line in sections[0].lines]
    stages = {}
    for line in (line for section in sections if section.name == kind for line in section.lines):
        period = " ".join(line.fields[1:])
        if period not in periods:
            raise line.error(f"{period!r} is not one of the periods {periods}.")
        stages[line.lookup(kind[:-1].lower(), line.fields[0], known)] = periods.index(period)
    for name, index in known.items():
        if index not in stages and (kind == "COLUMNS" or core.row_types[index] != "N"):
            raise sections[0].header.error(f"{name!r} is missing from the explicit {kind} section.")
    return np.array([stages.get(index, 0) for index in range(len(known))])
