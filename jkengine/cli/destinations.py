"""The files that a command writes: checked before any work, and written whole before anything is printed."""

import io
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

from jkengine._errors import InputError
from jkengine._files import write_whole
from jkengine._results import Result
from jkengine.cli.output import tell

TABLE, DECISION, PAGE, JSON = (".csv", ".tsv", ".txt"), (".csv", ".tsv", ".txt", ".json"), (".html", ".htm"), (".json",)
PICTURE = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps")


class Destination(NamedTuple):
    flag: str
    path: Path | None
    suffixes: tuple[str, ...]
    """Those of the formats that it can have. A name without one gets the first, unless it is a picture's."""


def _is_same_file(first: Path, second: Path) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return first.samefile(second) and first.is_file()
    return os.path.normcase(os.path.realpath(first)) == os.path.normcase(os.path.realpath(second))


def require_harmless(inputs: Iterable[Path], *destinations: Destination) -> None:
    """Refuse an output that would replace an input or another output, or that cannot be written as it is named."""
    wanted, inputs = [(flag, path, suffixes) for flag, path, suffixes in destinations if path], list(inputs)
    for flag, path, _ in wanted:
        if source := next((one for one in inputs if _is_same_file(one, path)), None):
            raise InputError(f"{flag} {path} would replace {source}, which this command reads. Choose another name.")
    for (flag, path, _), (other_flag, other, _) in combinations(wanted, 2):
        if _is_same_file(path, other):
            raise InputError(f"{flag} and {other_flag} both name the file {path}. Give each its own.")
    for flag, path, suffixes in wanted:
        if path.suffix.lower() not in suffixes and (path.suffix or suffixes is PICTURE):
            raise InputError(f"{flag} must end in {', '.join(suffixes)}, not {path.name}.")
        folder = Path(os.path.realpath(path)).parent
        if path.is_dir() or not (path.exists() or folder.is_dir()):
            raise InputError(f"{flag} {path} cannot be written: it is a folder, or its folder does not exist.")
        if path.is_file() and not os.access(path, os.W_OK):
            raise InputError(f"{flag} {path} cannot be written: it is read-only.")


@contextmanager
def written_first(*outputs: tuple[Path | None, Callable[[Path], bytes]]) -> Iterator[None]:
    """Around the printing of a result. A closed pipe then loses no file, and a full disk no result."""
    written, failures = [], []
    for path, content in outputs:
        try:
            if path is not None:
                write_whole(path, content(path))
                written.append(f"wrote {path}")
        except OSError as error:
            failures.append(error)
    yield
    tell(written)
    if failures:
        raise failures[0]


def picture_of(plot: str, result: Result) -> Callable[[Path], bytes]:
    """``plot`` names a function of ``jkengine.plots``, which is imported only if it is needed."""

    def content(path: Path) -> bytes:
        from jkengine import plots
        from jkengine.plots._html import new_axes

        figure, file = getattr(plots, plot)(result, ax=new_axes(4.5)).figure, io.BytesIO()
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)
        return file.getvalue()

    return content


def page_of(result: Result, remarks: tuple[str, ...]) -> Callable[[Path], bytes]:
    def content(path: Path) -> bytes:
        from jkengine.plots._answer import page_text

        return page_text(result, remarks).encode()

    return content
