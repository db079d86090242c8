"""What the three files share: sections of lines, split on white space."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from jkengine import _checks
from jkengine._errors import InputError
from jkengine.io.text import read_text

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE | re.ASCII)
_INFINITE = 1e20
UNLIMITED = 1e30
"""What stands for infinity in a right-hand side, which a scenario must give as a number."""
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_FIXED_GAPS = (slice(3, 4), slice(12, 14), slice(22, 24), slice(36, 39), slice(47, 49), slice(61, 72))
_WITH_OPTIONS = ("PERIODS", "INDEP", "BLOCKS", "SCENARIOS")
_BOUND_TYPES = ("UP", "LO", "FX", "UI", "LI", "FR", "MI", "PL", "BV")
_MOST_NOTES = 5
MOST_COMPARED = 5_000
_SENSE_REMARK = re.compile(r"\* *SENSE *: *(max|min)\w*", re.IGNORECASE)


@dataclass(frozen=True)
class Line:
    path: Path
    number: int
    fields: list[str]

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.path}, line {self.number}: {problem}")

    def is_number(self, index: int) -> bool:
        return _NUMBER.fullmatch(self.fields[index]) is not None

    def value(self, index: int, infinite: bool = False) -> float:
        text = self.fields[index]
        if _NUMBER.fullmatch(text) is None:
            raise self.error(f"{text!r} is not a number." + (" Write decimals with a point." if "," in text else ""))
        value = float(text.replace("D", "e").replace("d", "e"))
        if abs(value) >= _INFINITE and not infinite:
            raise self.error(f"{text} is too large here.")
        return value if abs(value) < _INFINITE else math.copysign(math.inf, value)

    def expect(self, what: str, *counts: int) -> None:
        if len(self.fields) not in counts:
            raise self.error(f"expected {what}, but found {' '.join(self.fields)[:80]!r}.")

    def side(self, index: int) -> float:
        """A right-hand side, a range or a bound, which may be unlimited."""
        return max(-UNLIMITED, min(self.value(index, infinite=True), UNLIMITED))

    def pairs(self, first: int, are_sides: bool = False) -> list[tuple[str, float]]:
        """The one or two (name, number) pairs from field ``first`` on."""
        self.expect("one or two pairs of a row and a number", first + 2, first + 4)
        read = self.side if are_sides else self.value
        return [(self.fields[at], read(at + 1)) for at in range(first, len(self.fields), 2)]

    def lookup(self, kind: str, name: str, known: dict[str, int]) -> int:
        if name not in known:
            hint = _checks.nearest(name, known) if len(known) < MOST_COMPARED else ""
            raise self.error(f"the core file has no {kind} {name!r}.{hint}")
        return known[name]


@dataclass
class Section:
    header: Line
    lines: list[Line] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.header.fields[0].upper()

    @property
    def options(self) -> list[str]:
        return [word.upper() for word in self.header.fields[1:]]


@dataclass
class SmpsFile:
    """A file, how its lines are split, and where notes on it go."""

    path: Path
    fixed_columns: bool
    notes: list[str]
    remarked_sense: str | None = None
    """PuLP writes it in a comment, and nowhere else."""

    def note(self, line: Line, text: str) -> None:
        """Only the first few, since a habit of the file's writer repeats in every line."""
        if sum(note.startswith(self.path.name) for note in self.notes) < _MOST_NOTES:
            self.notes.append(f"{self.path.name}, line {line.number}: {text}")


def _without_remark(text: str) -> str:
    """A $ starts one, unless it starts a name: where a line still needs one, or before its last number."""
    fields = list(re.finditer(r"\S+", text))
    for place, found in enumerate(fields):
        following = [one[0] for one in fields[place + 1 :]]
        is_name = place < 2 or (place == 2 and fields[0][0].upper() in _BOUND_TYPES)
        is_name = is_name or (len(following) == 1 and _NUMBER.fullmatch(following[0]) is not None)
        if found[0] == "$" or (found[0][0] == "$" and not is_name):
            return text[: found.start()]
    return text


def _lines(source: SmpsFile) -> Iterator[tuple[Line, bool]]:
    """Each line that is no comment, and whether it starts at the file's left margin."""
    texts = [(number, text) for number, text in enumerate(read_text(source.path).split("\n"), 1) if text.strip()]
    margin = min((len(text) - len(text.lstrip()) for _, text in texts if text[0] != "*"), default=0)
    for number, whole in texts:
        if sense := _SENSE_REMARK.fullmatch(whole.strip()):
            source.remarked_sense = sense[1].lower()
        text = _without_remark(whole) if "$" in whole else whole
        if text.strip() and "*" not in (text[0], text[margin : margin + 1]):
            flush = not text[margin].isspace()
            in_columns = source.fixed_columns and not flush
            fields = (
                [text[margin:][start:stop].strip() for start, stop in _FIXED_FIELDS] if in_columns else text.split()
            )
            if in_columns and any(text[margin:][gap].strip() for gap in _FIXED_GAPS):
                raise Line(source.path, number, []).error("the fields are not in the fixed columns.")
            yield Line(source.path, number, list(filter(None, fields))), flush


def _is_header(line: Line, flush: bool) -> bool:
    """Of a line that starts with a section's name. Data can too: a right-hand side may well be called RHS."""
    if line.fields[0].upper() in _WITH_OPTIONS:
        return len(line.fields) <= 2 or not line.is_number(-1)
    return len(line.fields) == 1 or (
        len(line.fields) == 2 and not line.is_number(-1) and (flush or "OBJ" in line.fields[0].upper())
    )


def read_sections(
    source: SmpsFile, titles: Iterable[str], known: Iterable[str], refused: dict[str, str], needs_end: bool = False
) -> list[Section]:
    """The sections before ENDATA, without the title's. ``refused`` names what some headers would mean."""
    titles, known = set(titles), set(known)
    sections: list[Section] = []
    line = Line(source.path, 1, [])
    for line, flush in _lines(source):
        word = line.fields[0].upper()
        if word == "ENDATA" and (flush or len(line.fields) == 1):
            break
        if word in refused and (flush or len(line.fields) == 1):
            raise line.error(f"{word} sections ({refused[word]}) are not supported.")
        is_title = word in titles and all(section.name == "OBJSENSE" for section in sections)  # PuLP puts that first.
        if (word in known and _is_header(line, flush)) or is_title:
            sections.append(Section(line))
        elif (
            not sections
            or sections[-1].name in titles
            or (flush and len(line.fields) == 1 and sections[-1].name not in ("OBJSENSE", "OBJNAME"))
        ):
            raise line.error(
                f"expected one of the sections {', '.join(sorted(known))}, but found {line.fields[0][:40]!r}."
            )
        else:
            sections[-1].lines.append(line)
    else:
        if needs_end:
            raise line.error("the file ends without ENDATA, so it may be cut short.")
        source.note(line, "the file ends without ENDATA. Check that it is whole.")
    return [section for section in sections if section.name not in titles]
