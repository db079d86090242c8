"""The argument SOURCE and its flags, which most commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jkengine._errors import InputError
from jkengine.cli import options as flag
from jkengine.cli.output import tell

if TYPE_CHECKING:
    from jkengine.problems.model import ProblemFront


class Loaded(NamedTuple):
    problem: "ProblemFront"
    remarks: tuple[str, ...]
    """For a page: the source, its flags, and what was inferred."""
    engine: dict[str, Any]
    """Keywords for the procedure."""


def _described(source: str, options: dict[str, Any]) -> str:
    """Without folders, which mean nothing to a page's reader."""
    shown = {name: Path(value).name if name in ("groups", "previous") else value for name, value in options.items()}
    settings = "".join(
        f"; {name.replace('_', ' ')} {', '.join(value) if isinstance(value, list) else value}"
        for name, value in shown.items()
    )
    return f"Source: {Path(source).name}{settings}."


def takes_source(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command SOURCE and its flags, and hand it the loaded problem."""
    shared, engine = (inspect.signature(flags).parameters for flags in (flag.source_flags, flag.engine_flags))

    @functools.wraps(command)
    def run(source: str, more_files: list[str] | None, **given: Any) -> None:
        from jkengine.io.sources import load_source, option_names

        source = ",".join([source, *(more_files or [])])
        options = {name: value for name in shared if (value := given.pop(name)) is not None}
        stray = [name for name in options if name not in option_names(source)]
        if stray:
            raise InputError(f"--{stray[0].replace('_', '-')} does not apply to the source {source}.")
        problem, notes = load_source(source, options)
        tell(notes)
        keywords = {name: given.pop(name) for name in engine}
        command(
            Loaded(problem, (_described(source, options), *(note[:1].upper() + note[1:] for note in notes)), keywords),
            **given,
        )

    first, *own = inspect.signature(command).parameters.values()
    more = first.replace(name="more_files", annotation=flag.MoreFiles, default=None)
    keywords = [one.replace(kind=one.KEYWORD_ONLY) for one in (*own, *engine.values(), *shared.values())]
    parameters = [first.replace(name="source", annotation=flag.Source), more, *keywords]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
