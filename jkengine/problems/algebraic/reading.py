"""What reading a model gives in either language, and how a distribution's numbers reach its parameters."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jkengine import _labels
from jkengine._errors import InputError, NoValue, warn
from jkengine._types import Bools, Floats, Ints, ScenarioRows, Sense
from jkengine.problems.roles.names import listed
from jkengine.sampling.laws import Joined, Law
from jkengine.solvers.conic.form import Form
from jkengine.solvers.lp.program import named_numbers

CHECKED_SCENARIOS = 3
_AGREE = 1e-8


class Parameter(NamedTuple):
    name: str
    entries: list[str]
    """The name of each of its numbers, in the order that a scenario fills them."""


@dataclass(frozen=True)
class Features:
    """From scenarios to 1, the parameters' numbers, and the terms that are not linear in those."""

    names: tuple[str, ...]
    order: Ints
    """The coordinate of a scenario that each number comes from."""
    extend: Callable[[Floats], Floats]
    """Appends those terms."""

    def __call__(self, rows: ScenarioRows) -> Floats:
        with np.errstate(all="ignore"):
            features = self.extend(np.c_[np.ones(len(rows)), rows[:, self.order]])
        if not np.isfinite(features).all():
            raise NoValue(
                "A term of the model, such as a logarithm or a quotient, is NaN or infinite in the scenario "
                f"{self.describe(rows[np.isfinite(features).all(axis=1).argmin()])}."
            )
        return features

    def describe(self, row: Floats) -> str:
        return named_numbers(self.names, row[self.order])

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The names in the order of a scenario."""
        return tuple(self.names[place] for place in np.argsort(self.order))


@dataclass(frozen=True)
class Reading:
    """One scenario's model as a minimum. The form's shared columns come first."""

    form: Form
    features: Features
    sense: Sense
    names: tuple[str, ...]
    """Of every column."""
    row_names: tuple[str, ...]
    """Empty for a row that is no constraint of the user's."""
    is_integer: Bools


def as_list(name: str, given: Any, is_one: Callable[[Any], bool], noun: str) -> list[Any]:
    members = list(given) if isinstance(given, list | tuple) else [given]
    for member in members:
        if not is_one(member):
            raise InputError(f"{name} must be a list of the model's {noun}, but it holds {member!s:.60}.")
    return members


def features_of(parameters: Sequence[Parameter], law: Law | None, extend: Callable[[Floats], Floats]) -> Features:
    names = [entry for parameter in parameters for entry in parameter.entries]
    if len(names) != (dim := 0 if law is None else law.dim):
        sizes = listed([f"{len(entries)} for {name}" for name, entries in parameters]) or "random is empty"
        raise InputError(f"The random parameters take {len(names)} numbers ({sizes}), but a scenario has {dim}.")
    if len(set(names)) < len(names):
        raise InputError(f"random lists {next(name for name in names if names.count(name) > 1)} twice.")
    sources = np.full(len(names), -1)
    for start, labels in [] if law is None else _labelled_parts(law):
        if (places := _places_of(labels, names, start)) is not None:
            if (sources[places] >= 0).any():
                raise InputError(f"The distribution names {names[places[sources[places].argmax()]]} twice.")
            sources[places] = start + np.arange(len(labels))
        elif isinstance(labels[0], str) and not names[start].startswith("param"):  # CVXPY's word for the unnamed.
            own = names[start : start + len(labels)]
            if len({name.partition("[")[0] for name in own}) > 1:
                pairs = listed([f"{label} as {name}" for label, name in zip(labels, own, strict=True)])
                warn([f"The distribution's labels name no parameter, so they are taken in order: {pairs}."])
    sources[sources < 0] = np.setdiff1d(np.arange(len(names)), sources)
    return Features(tuple(names), sources, extend)


def _labelled_parts(law: Law, start: int = 0) -> list[tuple[int, _labels.Labels]]:
    if not isinstance(law, Joined):
        return [] if law.labels is None else [(start, law.labels)]
    starts = start + np.cumsum([0, *(part.dim for part in law.parts)])
    return [one for first, part in zip(starts, law.parts, strict=False) for one in _labelled_parts(part, first)]


def _text(label: Hashable) -> str:
    text = ",".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return text.translate({ord(letter): None for letter in "'\" "})


def _places_of(labels: _labels.Labels, names: list[str], start: int) -> list[int] | None:
    """A label is a number's whole name, or its index among those in the labels' own places. None if none is."""
    texts = [_text(f"{one[0]}[{_text(one[1:])}]" if isinstance(one, tuple) else one) for one in labels]
    own = names[start : start + len(labels)]
    indices = [_text(name.partition("[")[2][:-1] or name) for name in own]
    whole = _labels.positions(list(map(_text, names)), texts)
    if None not in whole and len(set(whole)) == len(whole):
        return [place for place in whole if place is not None]
    if (order := _labels.permutation(indices, list(map(_text, labels)))) is not None:
        return [start + place for place in order]
    by_index = _labels.positions(indices, list(map(_text, labels)))
    # Hours 1 to 24 may label indices 0 to 23.
    is_rising = all(text.isdecimal() for text in texts) and sorted(texts, key=int) == texts
    if is_rising or all(place is None for place in [*whole, *by_index]):
        return None
    stranger = next((one for one, *at in zip(labels, whole, by_index, strict=True) if at == [None, None]), None)
    if stranger is None:
        raise InputError(f"The distribution's labels are ambiguous. Give each its whole name, such as {own[0]!r}.")
    raise _labels.unknown("The distribution", stranger, own)


def uncertain_first_stage(constraint: str, parameter: str) -> InputError:
    return InputError(
        f"The constraint {constraint} holds the random parameter {parameter} and no second-stage variable, so nothing "
        "could respond to it. Add a variable for the shortfall, with a price in the objective."
    )


def without_value(parameter: str) -> InputError:
    return InputError(f"The parameter {parameter} has no value. Give it one, or list it in random.")


def require_same(ours: Any, theirs: Any, names: Sequence[str]) -> None:
    """Values at fresh points, from what was read and from the model itself."""
    for own, expected, name in zip(ours, theirs, names, strict=True):
        size = np.abs(expected)[np.isfinite(expected)].max(initial=0)
        if not np.allclose(own, expected, _AGREE, _AGREE * size, equal_nan=True):
            raise InputError(
                f"jkengine cannot read how {name or 'the model'} depends on the random parameters. Make each "
                "coefficient that is random a parameter of its own."
            )
