"""Scenarios whose first stages have other names, as mpi-sppy's bundles do. It matches them by position."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TypeVar

from jkengine.io.scenarios.listed import ScenarioModel

Value = TypeVar("Value")


def _rekeyed(by_name: Mapping[str, Value], names: dict[str, str]) -> dict[str, Value]:
    return {names.get(name, name): value for name, value in by_name.items()}


def renamed(model: ScenarioModel, names: dict[str, str]) -> ScenarioModel:
    """With other names for some of its variables."""
    if not names:
        return model
    return model._replace(
        costs=_rekeyed(model.costs, names),
        variables=_rekeyed(model.variables, names),
        rows={name: row._replace(coefficients=_rekeyed(row.coefficients, names)) for name, row in model.rows.items()},
        first_stage=tuple(names.get(name, name) for name in model.first_stage),
    )


def _paired(own: list[str], theirs: list[str]) -> dict[str, str]:
    """The names that only one side has, in order."""
    shared = set(own) & set(theirs)
    return dict(zip(*([name for name in side if name not in shared] for side in (own, theirs)), strict=False))


def _like(first: ScenarioModel, model: ScenarioModel) -> ScenarioModel:
    """Any pairing of later variables and of rows gives the same problem. One in order gives the smallest."""
    names = dict(zip(model.first_stage, first.first_stage, strict=True))
    for is_integer in (False, True):
        own, theirs = (
            [name for name, one in side.variables.items() if one.is_integer == is_integer and name not in decisions]
            for side, decisions in ((model, set(model.first_stage)), (first, set(first.first_stage)))
        )
        names |= _paired(own, theirs)
    names |= {name: f"{name} (later)" for name in first.first_stage if name in model.variables and name not in names}
    model = renamed(model, names)
    return model._replace(rows=_rekeyed(model.rows, _paired(list(model.rows), list(first.rows))))


def matched(models: Iterable[ScenarioModel], notes: list[str], doubts: list[str]) -> Iterator[ScenarioModel]:
    """Each with the first one's names for the first stage."""
    first = None
    for model in models:
        first = first or model
        own, theirs = model.first_stage, first.first_stage
        if own == theirs or len(own) != len(theirs):
            yield model
            continue
        both = f"The scenarios {first.name} and {model.name}"
        if set(own) == set(theirs):
            text = "list their first stage in different orders. It was matched by name; mpi-sppy goes by position."
            if not any(doubt.endswith(text) for doubt in doubts):
                doubts.append(f"{both} {text}")
            yield model
            continue
        if not any(note.startswith("The scenarios") for note in notes):
            notes.append(f"{both} name their first stage differently, so it was matched by position, as in mpi-sppy.")
        yield _like(first, model)
