"""The time file: which rows and columns are in the second stage."""

from typing import NamedTuple

from jkengine.io.smps.core import Core
from jkengine.io.smps.lines import Line, Section, SmpsFile, read_sections


class Stages(NamedTuple):
    second_rows: list[int]
    """N rows are in neither stage."""
    second_columns: list[int]
    periods: list[str]
    """The names of both."""


def read_stages(source: SmpsFile, core: Core) -> Stages:
    sections = read_sections(source, ["TIME", "NAME"], ["PERIODS", "ROWS", "COLUMNS"], {})
    if not sections or sections[0].name != "PERIODS":
        raise (sections[0].header if sections else Line(source.path, 1, [])).error(
            "the time file must begin with PERIODS."
        )
    periods = sections[0]
    if len(periods.lines) != 2:
        line = periods.lines[2] if len(periods.lines) > 2 else periods.header
        raise line.error(f"there are {len(periods.lines)} stages, and only problems with two stages are supported.")
    is_explicit = len(sections) > 1 or "EXPLICIT" in periods.options
    if is_explicit:
        rows, columns = (
            _explicit(sections, name, known, core) for name, known in (("ROWS", core.rows), ("COLUMNS", core.columns))
        )
    else:
        starts = []
        for line in periods.lines:
            if len(line.fields) < 3:
                line.expect("a column, a row and a period's name", 3)
            starts.append(
                (line.lookup("column", line.fields[0], core.columns), line.lookup("row", line.fields[1], core.rows))
            )
        if starts[1][0] <= starts[0][0] or (starts[1][1] < starts[0][1] and core.row_types[starts[0][1]] != "N"):
            raise periods.lines[1].error("the second period must start after the first, in the core file's order.")
        rows = list(range(starts[1][1], len(core.rows)))
        columns = list(range(starts[1][0], len(core.columns)))
    rows = [row for row in rows if core.row_types[row] != "N"]
    if not rows or not 0 < len(columns) < len(core.columns):
        raise periods.lines[1].error("each stage needs a column, and the second needs a row.")
    return Stages(rows, columns, [" ".join(line.fields[0 if is_explicit else 2 :]) for line in periods.lines])


def _explicit(sections: list[Section], kind: str, known: dict[str, int], core: Core) -> list[int]:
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
    return sorted(index for index, stage in stages.items() if stage)
