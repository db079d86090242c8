"""Finding an instance's three files."""

import os
from collections.abc import Sequence
from pathlib import Path

from jkengine._errors import InputError
from jkengine.io.text import read_text

_SUFFIXES = {"core": (".cor", ".core", ".mps"), "time": (".tim", ".time"), "stoch": (".sto", ".stoch", ".stoc")}
_INDEX = ".smps"
"""Such a file lists the three, as SCIP has it."""
TREE_SUFFIX = "_nonants.json"
"""Marks a folder of scenarios, whose .mps files are no core files."""


def _split(path: Path) -> tuple[str, str | None]:
    """A file's stem and its role, if it has one."""
    plain = Path(path.name.lower().removesuffix(".gz"))
    return plain.stem, next((role for role, suffixes in _SUFFIXES.items() if plain.suffix in suffixes), None)


def looks_like_smps(path: Path) -> bool:
    return os.path.isdir(path) or _split(path)[1] is not None or path.suffix.lower() == _INDEX


def is_scenario_folder(path: Path) -> bool:
    names = [file.name.lower() for file in path.iterdir()] if path.is_dir() else []
    is_smps = any(_split(Path(name))[1] == "stoch" for name in names)
    return not is_smps and any(name.endswith((TREE_SUFFIX, ".lp")) for name in names)


def find_files(sources: Sequence[str | os.PathLike[str]]) -> tuple[list[Path], list[str]]:
    """The core, time and stoch files, and a note if any was a choice.

    The sources are a folder, a common stem, an index, or some of the three files. Stems only settle a choice.
    """
    paths = [Path(source).expanduser() for source in sources]
    if len(paths) == 1 and paths[0].suffix.lower() == _INDEX:
        lines = (line.strip() for line in read_text(paths[0]).splitlines())
        paths = [paths[0].parent / line.replace("\\", "/") for line in lines if line and line[0] not in "*#"] or paths
    given = {role: path for path in paths if path.is_file() and (role := _split(path)[1])}
    path = given.get("stoch", paths[0])  # Of a family's files it has the longest stem.
    stem = _split(path)[0] if given else "" if path.is_dir() else path.name.lower()
    folder = path if path.is_dir() else path.parent
    neighbours = sorted(file for file in folder.glob("*") if file.is_file() and file.name[:2] != "._")
    is_stem = any(_split(file)[0] == stem and _split(file)[1] for file in neighbours)
    if len(given) < len(paths) and not (len(paths) == 1 and (path.is_dir() or is_stem)):
        wrong = next(one for one in paths if one not in given.values())
        if _split(wrong)[1] in given and wrong.is_file():
            raise InputError(f"{wrong} is the second {_split(wrong)[1]} file. Give one of each.")
        raise InputError(f"{wrong} is not an SMPS file or folder." if wrong.exists() else f"{wrong} does not exist.")
    options = [
        [given[role]] if role in given else [one for one in neighbours if _split(one)[1] == role] for role in _SUFFIXES
    ]
    found = [_the_one(role, _nearest(stem, files), folder) for role, files in zip(_SUFFIXES, options, strict=True)]
    is_choice = any(len(files) > 1 and _split(file)[0] != stem for file, files in zip(found, options, strict=True))
    return found, [f"Read {', '.join(file.name for file in found)}, whose stems are nearest."] if is_choice else []


def _the_one(role: str, files: list[Path], folder: Path) -> Path:
    if not files:
        raise InputError(f"{folder} has no {role} file ({', '.join(_SUFFIXES[role])}).")
    if len(files) > 1:
        shown = ", ".join(file.name for file in files)
        raise InputError(f"{folder} has several {role} files ({shown}). Name the one you mean.")
    return files[0]


def _nearest(stem: str, files: list[Path]) -> list[Path]:
    """The same stem is best, and then the name of the family: shop-a for shop-a-1, but not shop1 for shop10."""

    def closeness(file: Path) -> tuple[bool, bool, int, bool]:
        own = _split(file)[0]
        is_family = stem.startswith(own) and not stem[len(own) - 1 : len(own) + 1].isdecimal()
        shared = next((j for j, (a, b) in enumerate(zip(own, stem, strict=False)) if a != b), min(len(own), len(stem)))
        return own == stem, is_family, shared, ".mps" not in file.name.lower()

    best = max(map(closeness, files), default=None)
    return [file for file in files if closeness(file) == best]
