"""The argument SOURCE and its flags, which most commands share."""

import functools
import inspect
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jkengine._errors import InputError
from jkengine._progress import wanting_progress
from jkengine.cli import options as flag
from jkengine.cli.destinations import DECISION, PAGE, PICTURE, Destination, require_harmless
from jkengine.cli.output import tell

if TYPE_CHECKING:
    from jkengine.problems.model import ProblemFront


_FILE_OPTIONS = ("groups", "previous", "benchmark")


class Loaded(NamedTuple):
    problem: "ProblemFront"
    remarks: tuple[str, ...]
    """For a page: the source, its flags, and what was inferred."""
    engine: dict[str, Any]
    """Keywords for the procedure."""
    files: tuple[Path, ...]
    """Those that it was read from."""
    for_decisions: dict[str, Any]
    """The flags that say how files of decisions are read."""

    def require_harmless(
        self, decisions: Iterable[str | None], *others: Destination, plot: Path | None = None, html: Path | None = None
    ) -> None:
        """``decisions`` are the command's other inputs, which may be files."""
        from jkengine.io.model_file import ModelFile

        files: list[Path] = []
        for text in filter(None, decisions):
            rule = ModelFile.of(text, Path())
            files += rule.files if rule else [Path("/dev/stdin" if text == "-" else text).expanduser()]
        destinations = (*others, Destination("--plot", plot, PICTURE), Destination("--html", html, PAGE))
        require_harmless([*self.files, *files], *destinations)

    def destination(self, out: Path | None) -> Destination:
        """For a decision. That of a multistage problem may be kept whole."""
        return Destination("--out", out, (*DECISION, ".npz") if hasattr(self.problem, "stages") else DECISION)

    def decision(self, text: str, is_checked: bool = True) -> Any:
        """If it ``is_checked``, it must be feasible."""
        from jkengine.io.sources import load_candidate, read_candidate

        with wanting_progress(True):
            x, notes = (load_candidate if is_checked else read_candidate)(
                self.problem, text, options=self.for_decisions
            )
        tell(notes, "note: ")
        return x


def _described(source: str, options: dict[str, Any]) -> str:
    """Without folders, which mean nothing to a page's reader."""
    shown = {name: Path(value).name if name in _FILE_OPTIONS else value for name, value in options.items()}
    settings = "".join(
        f"; {name.replace('_', ' ')} {', '.join(value) if isinstance(value, list) else value}"
        for name, value in shown.items()
    )
    return f"Source: {Path(source).name}{settings}."


def takes_source(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command SOURCE and its flags, and hand it the loaded problem."""
    engine = inspect.signature(flag.engine_flags).parameters

    @functools.wraps(command)
    def run(source: str, more_files: list[str] | None, **given: Any) -> None:
        from jkengine.io.sources import FOR_DECISIONS, files_of, load_source, option_names

        source = ",".join([source, *(more_files or [])])
        options = {name: value for name in flag.SOURCE_FLAGS if (value := given.pop(name)) is not None}
        for_decisions = {name: options[name] for name in FOR_DECISIONS if name in options}
        options = {name: options[name] for name in options if name in option_names(source) or name not in FOR_DECISIONS}
        stray = [name for name in options if name not in option_names(source)]
        if stray:
            raise InputError(f"--{stray[0].replace('_', '-')} does not apply to the source {source}.")
        problem, notes = load_source(source, options)
        tell(notes)
        keywords = {name: given.pop(name) for name in engine}
        remarks = (_described(source, options), *(note[:1].upper() + note[1:] for note in notes))
        files = (*files_of(source), *(Path(options[name]).expanduser() for name in _FILE_OPTIONS if name in options))
        command(Loaded(problem, remarks, keywords, files, for_decisions), **given)

    first, *own = inspect.signature(command).parameters.values()
    more = first.replace(name="more_files", annotation=flag.MoreFiles, default=None)
    shared = [more.replace(name=name, annotation=kind) for name, kind in flag.SOURCE_FLAGS.items()]
    keywords = [one.replace(kind=one.KEYWORD_ONLY) for one in (*own, *engine.values(), *shared)]
    parameters = [first.replace(name="source", annotation=flag.Source), more, *keywords]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
