"""The core file: one linear program in MPS form."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from jkengine import _checks
from jkengine._types import Sense
from jkengine.io.smps.lines import MOST_COMPARED, UNLIMITED, Line, Section, SmpsFile, read_sections

_REFUSED = dict.fromkeys(("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX"), "quadratic terms") | {
    "SOS": "special ordered sets",
    "INDICATORS": "indicator constraints",
}
_WITH_VALUE, _WITHOUT_VALUE = ("UP", "LO", "FX", "UI", "LI", "SC"), ("FR", "MI", "PL", "BV")


@dataclass
class Core:
    """Rows and columns are numbered in the file's order, N rows included."""

    source: SmpsFile
    sense: Sense = "min"
    objective: int = -1
    rows: dict[str, int] = field(default_factory=dict)
    row_types: list[str] = field(default_factory=list)
    columns: dict[str, int] = field(default_factory=dict)
    entries: dict[tuple[int, int], float] = field(default_factory=dict)
    entry_lines: dict[tuple[int, int], Line] = field(default_factory=dict)
    right_sides: dict[int, float] = field(default_factory=dict)
    ranges: dict[int, float] = field(default_factory=dict)
    lower: dict[int, float] = field(default_factory=dict)
    upper: dict[int, float] = field(default_factory=dict)
    integers: dict[str, Line] = field(default_factory=dict)
    set_names: dict[str, str] = field(default_factory=dict)
    """The name of the first vector that each of RHS, RANGES and BOUNDS gives."""
    bound_types: dict[tuple[str, str], str] = field(default_factory=dict)
    """The last one that each set gives each column."""
    doubts: list[str] = field(default_factory=list)

    def slack_range(self, row: int) -> tuple[float, float]:
        """How far below and above its right-hand side a row may be."""
        kind = self.row_types[row]
        width = self.ranges.get(row, 0.0 if kind == "E" else math.inf)
        return (-abs(width), 0.0) if kind == "L" or (kind == "E" and width < 0) else (0.0, abs(width))


def read_core(source: SmpsFile) -> Core:
    readers = {
        "ROWS": _rows,
        "COLUMNS": _columns,
        "RHS": _vector,
        "RANGES": _vector,
        "BOUNDS": _bounds,
        "OBJSENSE": _sense,
    }
    sections, core = read_sections(source, ["NAME"], [*readers, "OBJNAME"], _REFUSED, needs_end=True), Core(source)
    if source.remarked_sense == "max":
        core.sense = "max"
    for section in sections:
        if section.name in readers:
            readers[section.name](core, section)
    if not core.columns or "N" not in core.row_types:
        raise (sections[-1].header if sections else Line(source.path, 1, [])).error(
            "the core file needs an N row and COLUMNS."
        )
    core.objective = core.row_types.index("N")
    for section in sections:
        if section.name == "OBJNAME":
            line = (section.lines or [section.header])[0]
            core.objective = line.lookup(
                "N row", line.fields[-1], {name: row for name, row in core.rows.items() if core.row_types[row] == "N"}
            )
    bounded = {*core.lower, *core.upper}
    unbounded = [name for name in core.integers if core.columns[name] not in bounded]
    if unbounded:
        core.upper.update({core.columns[name]: 1.0 for name in unbounded})
        text = f"{len(unbounded):,} integer variable(s) have no bounds, and so lie in [0, 1], as in HiGHS and CPLEX."
        source.note(core.integers[unbounded[0]], text)
    return core


def _is_known(core: Core, line: Line, kind: str, name: str) -> bool:
    """HiGHS skips an entry of an undeclared row. So do we, with a note, unless it looks like a slip of the pen."""
    known = core.rows if kind == "row" else core.columns
    if name in known:
        return True
    if len(known) < MOST_COMPARED and (hint := _checks.nearest(name, known, cutoff=0.8)):
        raise line.error(f"the core file has no {kind} {name!r}.{hint}")
    core.source.note(line, f"skipped an entry of the {kind} {name!r}, which is not declared.")
    return False


def _sense(core: Core, section: Section) -> None:
    words = section.options + [word.upper() for line in section.lines for word in line.fields]
    if len(words) != 1 or words[0] not in ("MAX", "MAXIMIZE", "MAXIMISE", "MIN", "MINIMIZE", "MINIMISE"):
        raise section.header.error(f"OBJSENSE must be MAX or MIN, not {' '.join(words)!r}.")
    core.sense = "max" if words[0].startswith("MAX") else "min"
    if core.source.remarked_sense not in (None, core.sense):
        raise section.header.error("OBJSENSE contradicts the comment *SENSE. Delete the one that is wrong.")


def _rows(core: Core, section: Section) -> None:
    for line in section.lines:
        line.expect("a row's type and name", 2)
        kind, name = line.fields[0].upper(), line.fields[1]
        if kind not in ("N", "L", "G", "E"):
            raise line.error(f"a row's type must be N, L, G or E, not {kind!r}.")
        if name not in core.rows:
            core.rows[name] = len(core.rows)
            core.row_types.append(kind)
        elif core.row_types[core.rows[name]] != kind:
            raise line.error(f"the row {name!r} is declared twice, with two types.")


def _columns(core: Core, section: Section) -> None:
    integer = False
    for line in section.lines:
        if len(line.fields) == 3 and line.fields[1].strip("'\"").upper() == "MARKER" and not line.is_number(2):
            marker = line.fields[2].strip("'\"").upper()
            if marker not in ("INTORG", "INTEND"):
                raise line.error(f"the marker {marker} is not supported.")
            integer = marker == "INTORG"
            continue
        name = line.fields[0]
        column = core.columns.setdefault(name, len(core.columns))
        if integer:
            core.integers.setdefault(name, line)
        for row_name, value in line.pairs(1):
            if not _is_known(core, line, "row", row_name):
                continue
            place = (core.rows[row_name], column)
            if core.entries.get(place, value) != value:
                raise line.error(f"the entry of column {name!r} in row {row_name!r} is given twice, with two values.")
            core.entries[place], core.entry_lines[place] = value, line


class _Item(NamedTuple):
    """One value of a vector: of a row, or a type of bound on a column."""

    line: Line
    vector: str
    kind: str
    name: str
    value: float


def _without_rivals(core: Core, section: Section, items: list[_Item]) -> list[_Item]:
    """Writers often vary a vector's name. Where a later vector gives another value, it is a rival, and is left out."""
    vectors: dict[str, dict[tuple[str, str], _Item]] = {}
    for item in items:
        if vectors.setdefault(item.vector, {}).setdefault((item.kind, item.name), item).value != item.value:
            raise item.line.error(f"{section.name} gives {item.name!r} twice, with two values.")
    kept: dict[tuple[str, str], _Item] = {}
    for name, vector in vectors.items():
        core.set_names.setdefault(section.name, name)
        if rival := next((item for key, item in vector.items() if kept.get(key, item).value != item.value), None):
            core.source.note(
                rival.line, f"left out the {section.name} set {name!r}, which competes with an earlier one."
            )
        else:
            if added := [item for key, item in vector.items() if kept and key not in kept]:
                text = (
                    f"merged the {section.name} set {name!r} with {core.set_names[section.name]!r}, since they do not "
                    f"conflict. Some readers, such as CPLEX, use the first set alone and so ignore {added[0].name!r}."
                )
                core.source.note(added[0].line, text)
                core.doubts[:] = core.doubts or [f"{core.source.path.name}, line {added[0].line.number}: {text}"]
            kept = vector | kept
    return sorted(kept.values(), key=lambda item: item.line.number)


def _vector(core: Core, section: Section) -> None:
    items = [
        _Item(line, line.fields[0] if len(line.fields) % 2 else "", "", name, value)
        for line in section.lines
        for name, value in line.pairs(len(line.fields) % 2, are_sides=True)
        if _is_known(core, line, "row", name)
    ]
    values = core.right_sides if section.name == "RHS" else core.ranges
    for line, _, _, name, value in _without_rivals(core, section, items):
        row = core.rows[name]
        if values.setdefault(row, value) != value:
            raise line.error(f"{section.name} gives {name!r} twice, with two values.")
        if section.name == "RHS" and abs(value) == UNLIMITED and core.row_types[row] != ("L" if value > 0 else "G"):
            raise line.error(f"the row {name!r} cannot have an infinite right-hand side of this sign.")


def _bound_item(core: Core, line: Line) -> _Item:
    kind, fields = line.fields[0].upper(), line.fields
    if kind == "SC":
        raise line.error("semi-continuous variables are not supported.")
    if kind not in _WITH_VALUE + _WITHOUT_VALUE:
        raise line.error(f"{kind!r} is not a type of bound.")
    line.expect("a bound's type, set, column and value", *((3, 4) if kind in _WITH_VALUE else (2, 3, 4)))
    # The set's name may be left out, and a type without a value may carry a needless one.
    if kind in _WITH_VALUE:
        has_set = len(fields) == 4
    else:
        has_set = len(fields) > 2 and (fields[2] in core.columns or fields[1] not in core.columns)
    value = line.value(-1, infinite=True) if kind in _WITH_VALUE else 0.0
    return _Item(line, fields[1] if has_set else "", kind, fields[1 + has_set], value)


def _bounds(core: Core, section: Section) -> None:
    items = [_bound_item(core, line) for line in section.lines]
    items = [item for item in items if _is_known(core, item.line, "column", item.name)]
    last_lines = {}
    for line, vector, kind, name, value in _without_rivals(core, section, items):
        column, core.bound_types[vector, name] = core.columns[name], kind
        if kind in ("UP", "UI") and value < 0 and column not in core.lower:
            core.lower[column] = -math.inf  # The format's old rule for a negative upper bound.
        if kind in ("LO", "LI", "FX", "FR", "MI", "BV"):
            core.lower[column] = -math.inf if kind in ("FR", "MI") else value
        if kind in ("UP", "UI", "FX", "FR", "PL", "BV"):
            core.upper[column] = math.inf if kind in ("FR", "PL") else 1.0 if kind == "BV" else value
        if kind in ("UI", "LI", "BV"):
            core.integers.setdefault(name, line)
        last_lines[column] = line
    for column, line in last_lines.items():
        lower, upper = core.lower.get(column, 0.0), core.upper.get(column, math.inf)
        if lower > upper or lower == math.inf or upper == -math.inf:
            raise line.error(f"the problem is infeasible: the bounds of this column are {lower:g} and {upper:g}.")
