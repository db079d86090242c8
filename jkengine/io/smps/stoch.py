"""The stoch file: which entries are random, and their laws."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jkengine import _limits
from jkengine._types import Ints
from jkengine.io.scenarios.listed import impossible_doubts, named_scenarios
from jkengine.io.smps.core import Core
from jkengine.io.smps.lines import UNLIMITED, Line, Section, SmpsFile, read_sections
from jkengine.io.smps.stages import Stages
from jkengine.sampling.distributions import AnyDistribution, Distribution, Normal
from jkengine.sampling.laws import uniform

RHS, RANGE = -1, -2
BOUND_ROWS = {"LO": -1, "UP": -2, "FX": -3}
Place = tuple[int, int]
"""A row, and a column, ``RHS`` or ``RANGE``; or one of ``BOUND_ROWS``, and a column."""

_REFUSED = {
    "CHANCE": "chance constraints",
    "ICC": "integrated chance constraints",
    "NODES": "trees given node by node",
    "SIMPLE": "simple recourse",
    "ROBUST": "robust penalties",
    "PLINQUAD": "piecewise quadratic penalties",
    "DISTRIB": "separately named distributions",
}
_MODES = ("REPLACE", "ADD", "MULTIPLY")
_PROBABILITY_SLACK = 1e-3 + 1e-12


class Stoch(NamedTuple):
    parts: list[AnyDistribution]
    places: dict[Place, Line]
    """In the order of the parts' coordinates, with the line that first named each."""
    range_signs: dict[int, float]
    """For each row with a random range, the side of its right-hand side that it lies on. Its draws are sizes."""
    nodes: dict[int, Ints]
    """For a part that is a tree: each of its scenarios' node in each stage."""


def read_stoch(source: SmpsFile, core: Core, stages: Stages) -> Stoch:
    reader = _Reader(core, stages, source.notes)
    sections = read_sections(source, ["STOCH", "NAME"], ["INDEP", "BLOCKS", "SCENARIOS"], _REFUSED)
    for section in sections:
        reader.read(section)
    if not sections:
        raise Line(source.path, 1, []).error("the stoch file has no INDEP, BLOCKS or SCENARIOS section.")
    return reader.result


class _Reader:
    def __init__(self, core: Core, stages: Stages, notes: list[str]) -> None:
        self.core, self.stages, self.notes = core, stages, notes
        self._later_rows, self._later_columns = map(set, stages[:2])
        self.result, self.mode = Stoch([], {}, {}, {}), "REPLACE"
        self._filled_in = 0

    def read(self, section: Section) -> None:
        self.mode = next((word for word in section.options if word in _MODES), "REPLACE")
        laws = [word for word in section.options if word not in _MODES] or ["DISCRETE"]
        supported = ("DISCRETE", "UNIFORM", "NORMAL") if section.name == "INDEP" else ("DISCRETE",)
        if len(laws) > 1 or laws[0] not in supported:
            raise section.header.error(f"{section.name} {' '.join(laws)} is not supported; {', '.join(supported)} is.")
        if section.name == "INDEP":
            self._independent(section, laws[0])
        elif section.name == "BLOCKS":
            self._blocks(section)
        elif section.lines:
            self._scenarios(section)

    def _place(self, line: Line, name: str, row_name: str) -> Place:
        core, row = self.core, line.lookup("row", row_name, self.core.rows)
        if name in core.columns:
            return row, core.columns[name]
        if name != core.set_names.get("RHS") and (
            name == core.set_names.get("RANGES") or name.upper().startswith(("RANGE", "RNG"))
        ):
            return row, RANGE
        # Any other name could be a mistyped column, which must not pass for the right-hand side.
        if (
            name.upper() == core.set_names.get("RHS", "").upper()
            or name.upper().startswith(("RHS", "RIGHT"))
            or name.upper() == "B"
        ):
            return row, RHS
        return row, line.lookup("column or right-hand side", name, core.columns)

    def _base(self, place: Place) -> float:
        core, (row, column) = self.core, place
        if row < 0:
            bound = core.upper.get(column, UNLIMITED) if row == BOUND_ROWS["UP"] else core.lower.get(column, 0.0)
            return max(-UNLIMITED, min(bound, UNLIMITED))
        if column == RANGE:
            return core.ranges.get(row, 0.0 if core.row_types[row] == "E" else UNLIMITED)
        return core.right_sides.get(row, 0.0) if column == RHS else core.entries.get(place, 0.0)

    def _number(self, line: Line, index: int, place: Place) -> float:
        """The value that a line gives an entry. All but coefficients may be unlimited."""
        return self._applied(place, line.side(index) if min(place) < 0 else line.value(index))

    def _as_sizes(self, place: Place, values: list[float], line: Line) -> list[float]:
        """Only an equation's range has a meaningful sign, and that must not change."""
        row, column = place
        if row < 0 or column != RANGE:
            return values
        kind = self.core.row_types[row]
        if kind == "E" and min(values) < 0 < max(values):
            raise line.error("the random range of an equation must keep its sign.")
        self.result.range_signs[row] = -1.0 if kind == "L" or (kind == "E" and min(values) < 0) else 1.0
        return [abs(value) for value in values]

    def _applied(self, place: Place, value: float) -> float:
        return {"REPLACE": value, "ADD": self._base(place) + value, "MULTIPLY": self._base(place) * value}[self.mode]

    def _add(self, part: AnyDistribution, places: dict[Place, Line]) -> None:
        for place, line in places.items():
            if place in self.result.places:
                raise line.error(f"this entry is already random, from line {self.result.places[place].number}.")
        self.result.places.update(places)
        self.result.parts.append(part)

    def _add_discrete(
        self,
        outcomes: list[tuple[Line, float, dict[Place, float]]],
        places: dict[Place, Line],
        what: str,
        names: Sequence[str] = (),
    ) -> None:
        for line, probability, _ in outcomes:
            if not 0 <= probability <= 1 + _PROBABILITY_SLACK:
                raise line.error(f"the probability {probability:g} is not between 0 and 1.")
        first, mass = outcomes[0][0], math.fsum(probability for _, probability, _ in outcomes)
        if abs(mass - 1) > _PROBABILITY_SLACK:
            raise first.error(f"the probabilities of {what} sum to {mass:.6g}, not 1.")
        if abs(mass - 1) > 1e-9:
            self.notes.append(f"The probabilities of {what} summed to {mass:.9g} and were rescaled.")
        self._filled_in += len(outcomes) * len(places) - sum(len(given) for _, _, given in outcomes)
        if self._filled_in > _limits.MAX_IMPLIED_CELLS:
            raise first.error(
                f"{len(outcomes):,} outcomes of {len(places):,} entries are over the limit on size: they leave more "
                f"than {_limits.MAX_IMPLIED_CELLS:,} numbers to be filled in. Keep fewer scenarios."
            )
        places = {
            place: line for place, line in places.items() if not (names and self._is_restated(place, line, outcomes))
        }
        self.core.doubts += impossible_doubts([name for name, one in zip(names, outcomes, strict=False) if not one[1]])
        if places:
            bases = {place: self._base(place) for place in places}
            values = [
                self._as_sizes(place, [given.get(place, base) for _, _, given in outcomes], places[place])
                for place, base in bases.items()
            ]
            chances = [probability / mass for _, probability, _ in outcomes]
            self._add(named_scenarios(np.transpose(values), chances, names), places)

    def _is_restated(self, place: Place, line: Line, outcomes: list[tuple[Line, float, dict[Place, float]]]) -> bool:
        """Whether this is a number of the first stage that all outcomes agree on. It then takes the core's place."""
        (row, column), core, base = place, self.core, self._base(place)
        is_later = column in self._later_columns if row < 0 or row == core.objective else row in self._later_rows
        if is_later or len(values := {given.get(place, base) for _, _, given in outcomes}) > 1:
            return False
        if (value := values.pop()) != base:
            self.notes.append(f"{line.path.name}, line {line.number}: {value:g} replaces the first stage's {base:g}.")
            if row < 0:
                for side, bounds in (("LO", core.lower), ("UP", core.upper)):
                    bounds |= {column: value} if row in (BOUND_ROWS[side], BOUND_ROWS["FX"]) else {}
            elif column < 0:
                (core.right_sides if column == RHS else core.ranges)[row] = value
            else:
                core.entries[place], core.entry_lines[place] = value, line
        return True

    def _bound_place(self, line: Line) -> tuple[Place, int] | None:
        """For a line such as UP BND x 4, with or without the set's name: its place and its value's field."""
        kind, core = line.fields[0].upper(), self.core
        if (untyped := self._untyped_bound(line)) is not None:
            return untyped, 2
        if (
            kind not in BOUND_ROWS
            or len(line.fields) < 3
            or (line.fields[0] in core.columns and line.fields[1] in core.rows)
        ):
            return None
        at = 1 if line.fields[1] in core.columns and line.fields[2] not in core.columns else 2
        if len(line.fields) < at + 2:
            line.expect("a bound's type, set, column and value", at + 2)
        return (BOUND_ROWS[kind], line.lookup("column", line.fields[at], core.columns)), at + 1

    def _untyped_bound(self, line: Line) -> Place | None:
        """For a line such as x BND 4. As in mpi-sppy, its type is the last that the core gives this column."""
        core = self.core
        if len(line.fields) < 3 or not line.is_number(2) or line.fields[1] in core.rows:
            return None
        for name, vector in (line.fields[:2], line.fields[1::-1]):
            if name in core.columns and vector == core.set_names.get("BOUNDS"):
                kind = core.bound_types.get((vector, name), "")
                if (kind := {"UI": "UP", "LI": "LO"}.get(kind, kind)) not in BOUND_ROWS:
                    raise line.error(f"the core file gives {name!r} no bound to replace. Put UP, LO or FX first.")
                return BOUND_ROWS[kind], core.columns[name]
        return None

    def _period(self, line: Line, words: list[str]) -> int:
        """A name with a space may be cut short, and a number may stand for it."""
        periods, folded = self.stages.periods, [word.casefold() for word in words]
        named = [index for index, name in enumerate(periods) if name.casefold().split()[: len(words)] == folded]
        if named:
            return named[-1]
        if len(words) == 1 and words[0].isdecimal() and 1 < int(words[0]) <= len(periods):
            return int(words[0]) - 1
        known = "neither {!r} nor {!r}".format(*periods) if len(periods) == 2 else f"none of {periods}"
        raise line.error(f"the period {' '.join(words)!r} is {known}.")

    def _independent(self, section: Section, law: str) -> None:
        by_place: dict[Place, list[tuple[Line, int]]] = {}
        for line in section.lines:
            bound = self._bound_place(line)
            at = 2 if bound is None else bound[1]
            if len(line.fields) < at + 2:
                line.expect("a column, a row, a number, perhaps a period, and a number", at + 2)
            if (words := line.fields[at + 1 : -1]) and self._period(line, words) == 0:
                raise line.error(f"the period {' '.join(words)!r} is the first, in which nothing is random.")
            row, column = place = self._place(line, *line.fields[:2]) if bound is None else bound[0]
            own = self.stages.of_columns[column] if row < 0 or row == self.core.objective else self.stages.of_rows[row]
            if words and own and self._period(line, words) != own and place not in by_place:
                self.notes.append(
                    f"{line.path.name}, line {line.number}: this entry is in {self.stages.periods[own]}, so it becomes "
                    f"known there, and not in {' '.join(words)}."
                )
            by_place.setdefault(place, []).append((line, at))
        for place, lines in by_place.items():
            if law == "DISCRETE":
                self._add_independent_outcomes(place, lines)
            else:
                self._add_continuous(place, lines, law)

    def _add_independent_outcomes(self, place: Place, lines: list[tuple[Line, int]]) -> None:
        outcomes = [(line, line.value(-1), {place: self._number(line, at, place)}) for line, at in lines]
        # An outcome may be listed twice on purpose, so a repeat is dropped only if that mends the sum.
        distinct = list({(chance, values[place]): (line, chance, values) for line, chance, values in outcomes}.values())
        if abs(sum(outcome[1] for outcome in distinct) - 1) < abs(sum(outcome[1] for outcome in outcomes) - 1):
            outcomes = distinct if abs(sum(outcome[1] for outcome in distinct) - 1) <= _PROBABILITY_SLACK else outcomes
        line, at = lines[0]
        what = f"the bound of {line.fields[at - 1]}" if place[0] < 0 else " in row ".join(line.fields[:2])
        self._add_discrete(outcomes, {place: line}, what)

    def _add_continuous(self, place: Place, lines: list[tuple[Line, int]], law: str) -> None:
        line, at = lines[0]
        first, second = line.value(at), line.value(-1)
        for other, other_at in lines[1:]:
            if (other.value(other_at), other.value(-1)) != (first, second):
                raise other.error(f"this entry is already random, from line {line.number}.")
        if second < (first if law == "UNIFORM" else 0):
            raise line.error(
                "the upper end is below the lower one." if law == "UNIFORM" else "the variance is negative."
            )
        if law == "UNIFORM":
            ends = [self._applied(place, end) for end in (first, second)]
            if place[1] == RANGE and ends[0] * ends[1] < 0:
                raise line.error("a random range must keep its sign.")
            self._add(Distribution(uniform(*sorted(self._as_sizes(place, ends, line)))), {place: line})
        else:
            stretch = self._base(place) if self.mode == "MULTIPLY" else 1.0
            (mean,) = self._as_sizes(place, [self._applied(place, first)], line)
            self._add(Normal(mean, second * stretch**2), {place: line})

    def _entries(self, line: Line) -> list[tuple[Place, float]]:
        """Those of one line under BL or SC. A fixed value is both bounds, since other outcomes may leave them apart."""
        if bound := self._bound_place(line):
            (row, column), at = bound
            line.expect("a bound's type, set, column and value", at + 1)
            rows = [BOUND_ROWS["LO"], BOUND_ROWS["UP"]] if row == BOUND_ROWS["FX"] else [row]
            return [((side, column), self._number(line, at, (side, column))) for side in rows]
        line.expect("one or two pairs of a row and a number", 3, 5)
        places = {at + 1: self._place(line, line.fields[0], line.fields[at]) for at in range(1, len(line.fields), 2)}
        return [(place, self._number(line, at, place)) for at, place in places.items()]

    def _realisations(
        self, section: Section, opener: str, fields: int
    ) -> list[tuple[Line, dict[Place, float], dict[Place, Line]]]:
        """Each BL or SC line with the entries under it."""
        found: list[tuple[Line, dict[Place, float], dict[Place, Line]]] = []
        for line in section.lines:
            if line.fields[0].upper() == opener and not (
                line.fields[0] in self.core.columns and line.fields[1:2] and line.fields[1] in self.core.rows
            ):
                if len(line.fields) < fields:
                    line.expect(f"at least {fields} fields on a {opener} line", fields)
                found.append((line, {}, {}))
                continue
            if not found:
                raise line.error(f"expected a {opener} line first.")
            opening, values, lines = found[-1]
            for place, value in self._entries(line):
                if values.setdefault(place, value) != value:
                    raise line.error(f"this entry has two values under the {opener} line {opening.number}.")
                lines.setdefault(place, line)
        return found

    def _blocks(self, section: Section) -> None:
        blocks: dict[str, tuple[list[tuple[Line, float, dict[Place, float]]], dict[Place, Line]]] = {}
        for line, values, lines in self._realisations(section, "BL", 3):
            outcomes, places = blocks.setdefault(line.fields[1], ([], {}))
            outcomes.append((line, line.value(-1), {**(outcomes[0][2] if outcomes else {}), **values}))
            places |= {place: at for place, at in lines.items() if place not in places}
        for name, (outcomes, places) in blocks.items():
            self._add_discrete(outcomes, places, f"the block {name}")

    def _scenarios(self, section: Section) -> None:
        known: dict[str, dict[Place, float]] = {}
        outcomes, places, stages = [], dict[Place, Line](), np.arange(len(self.stages.periods))
        nodes: dict[str, Ints] = {}
        for line, values, lines in self._realisations(section, "SC", 4):
            name, parent = (word.strip("'\"") for word in line.fields[1:3])
            if name in known or (parent not in known and parent.upper() != "ROOT"):
                raise line.error(
                    f"the scenario {name!r} is given twice."
                    if name in known
                    else f"the parent {parent!r} is not an earlier scenario."
                )
            known[name] = {**known.get(parent, {}), **values}
            outcomes.append((line, line.value(3), known[name]))
            # Without a period, it branches where its numbers first differ.
            branch = self._period(line, line.fields[4:]) if len(stages) > 2 and line.fields[4:] else len(stages)
            nodes[name] = np.where(stages < max(branch, 1), nodes.get(parent, 0), len(known))
            places |= {place: at for place, at in lines.items() if place not in places}
        part = len(self.result.parts)
        self._add_discrete(outcomes, places, "the scenarios", list(known))
        if len(self.result.parts) > part:
            self.result.nodes[part] = np.array(list(nodes.values()))[[chance > 0 for _, chance, _ in outcomes]]
