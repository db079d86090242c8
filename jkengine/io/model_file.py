"""A problem from the user's own Python file, as in ``model.py:problem``. Only a path that the user gave comes here."""

import collections
import contextlib
import functools
import inspect
import re
import runpy
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jkengine import _checks
from jkengine._errors import InputError
from jkengine.problems.model import ProblemFront, model_of

_SOURCE = re.compile(r"(.+\.py)(?::(\w*)(:.*)?)?", re.IGNORECASE)


_RUNNING: list[Path] = []
_OPENED: dict[Path, set[Path]] = collections.defaultdict(set)


def _note_opening(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and _RUNNING and isinstance(arguments[0], str | Path) and "r" in (arguments[1] or ""):
        _OPENED[_RUNNING[-1]].add(Path(arguments[0]).absolute())


@contextlib.contextmanager
def _running(path: Path) -> Iterator[None]:
    """What it prints must not mix with a command's JSON, and no output may replace a file that it reads."""
    if not _OPENED:
        sys.addaudithook(_note_opening)
    _OPENED[path].add(path)
    _RUNNING.append(path)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f", line {lines[-1]}" if lines else ""
        raise InputError(f"{path.name}{place}: {type(error).__name__}: {error}") from error
    finally:
        _RUNNING.pop()


@functools.lru_cache(maxsize=1)
def _definitions(path: Path, content: bytes) -> dict[str, Any]:
    """The file is no module that could be imported, so its functions travel to workers as code."""
    if str(path.parent) not in sys.path:  # For the modules beside it, which local workers need too.
        sys.path.append(str(path.parent))
    with _running(path):
        return runpy.run_path(str(path))


class ModelFile(NamedTuple):
    path: Path
    name: str
    parameters: dict[str, Any]

    @classmethod
    def of(cls, source: str, folder: Path) -> "ModelFile | None":
        if (match := _SOURCE.fullmatch(source.strip())) is None:
            return None
        path = (folder / Path(match[1]).expanduser()).absolute()
        if not path.is_file():
            raise InputError(f"There is no file {match[1]}.")
        if not match[2]:
            raise InputError(f"Name what to take from that file, as in {match[1]}:NAME.")
        return cls(path, match[2], _checks.named_parameters("source", match[3] or "")[1])

    @property
    def named(self) -> Any:
        found = _definitions(self.path, self.path.read_bytes())
        if self.name not in found:
            hint = _checks.nearest(self.name, found) or " It must be defined outside `if __name__ == '__main__'`."
            raise InputError(f"{self.path.name} defines no {self.name!r}.{hint}")
        return found[self.name]

    @property
    def files(self) -> list[Path]:
        """Itself, and those that it has read."""
        _definitions(self.path, self.path.read_bytes())
        return sorted(_OPENED[self.path])

    @property
    def option_names(self) -> tuple[str, ...]:
        if isinstance(named := self.named, ProblemFront):
            return model_of(named).identity.parameter_names
        return tuple(inspect.signature(named).parameters) if callable(named) else ()

    def load(self, options: dict[str, Any]) -> ProblemFront:
        named, options = self.named, self.parameters | options
        _checks.known_keys(f"{self.path.name}:{self.name}", options, self.option_names)
        if isinstance(named, ProblemFront):
            vary = model_of(named).identity.with_parameters
            return vary(options) if vary and options else named
        with _running(self.path):
            problem = named(**options) if inspect.isroutine(named) or isinstance(named, functools.partial) else named
        if not isinstance(problem, ProblemFront):
            raise InputError(
                f"{self.name} in {self.path.name} must be a jkengine problem or a function that returns one, but it "
                f"gives a {type(problem).__name__}. For a model, call jk.from_cvxpy or jk.from_pyomo."
            )
        return problem
