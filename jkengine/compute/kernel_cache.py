"""Numba's cache on disk, as only a cache: whatever is wrong with it costs a compilation and nothing else.

Numba numbers its files and lists them in an index, which two machines on one disk can leave pointing at each other's
code. Here a file is named for all that its code depends on, the processor included, so there is no index.
"""

import contextlib
import functools
import hashlib
import pickle
import re
import sys
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from jkengine.compute.cache_files import is_trusted, own_folder, read_checked, write_checked
from jkengine.compute.notice import announce_compilation

_IMPORT = re.compile(r"^ *from (jkengine\.[a-z][\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_ROOT = Path(__file__).parent.parent.parent
_DIGEST_LENGTH = 12


@functools.cache
def _source(module: str) -> str:
    """Empty for a package, or a name that is no module."""
    path = _ROOT.joinpath(*module.split(".")).with_suffix(".py")
    return path.read_text("utf-8") if path.is_file() else ""


@functools.cache
def source_digest(module: str) -> str:
    """Of this module and of all that it imports from the package, directly or not.

    The package's top modules check arguments and show results, and no kernel holds anything of theirs.
    """
    modules = [module]
    for importer in modules:
        for home, names in _IMPORT.findall(_source(importer)):
            named = [home, *(f"{home}.{name}" for name in re.findall(r"\w+", names))]
            modules += [name for name in named if name not in modules and _source(name)]
    return hashlib.sha256("".join(map(_source, modules)).encode()).hexdigest()[:_DIGEST_LENGTH]


def _digest(thing: object) -> str:
    return hashlib.sha256(repr(thing).encode()).hexdigest()[:32]


class _Files:
    """Takes the place of Numba's index and data files. ``usual`` is the folder that Numba chose."""

    def __init__(self, function: Any, usual: Path) -> None:
        self._stem = f"{function.__module__.rpartition('.')[2]}.{function.__qualname__}"
        self._usual, self._beside = usual, Path(function.__code__.co_filename).parent / "__pycache__"

    def _name(self, key: object) -> str:
        settings = (numba.__version__, sys.implementation.cache_tag, repr(numba.config.OPT), numba.config.BOUNDSCHECK)
        return f"{self._stem}-{_digest((key, settings))}.nbc"

    def _folder(self) -> Path | None:
        return self._usual if is_trusted(self._usual) else own_folder(f"kernels-{_digest(self._usual)[:12]}")

    def _readable(self) -> list[Path]:
        """An installation that is read-only may have been compiled ahead."""
        folders = (self._folder(), None if numba.config.CACHE_DIR else self._beside)
        return [folder for folder in folders if folder is not None and is_trusted(folder)]

    def exist(self) -> bool:
        return any(any(folder.glob(f"{self._stem}-*.nbc")) for folder in self._readable())

    def load(self, key: object) -> Any:
        for folder in self._readable():
            if content := read_checked(folder / self._name(key)):
                return pickle.loads(content)
        return None

    def save(self, key: object, data: Any) -> None:
        if (folder := self._folder()) is not None:
            write_checked(folder / self._name(key), dumps(data))
            for path in folder.glob(f"{self._stem[:-_DIGEST_LENGTH]}{'?' * _DIGEST_LENGTH}-*.nbc"):
                if not path.name.startswith(self._stem):  # This kernel, from another version of the source.
                    path.unlink(missing_ok=True)

    def flush(self) -> None:
        """There is no index to empty."""


class KernelCache(FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _Files(function, Path(self.cache_path))

    def has_files(self) -> bool:
        return self._cache_file.exist()

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """The file's name covers the code. Numba would add a closure's pieces, which differ in each process."""
        return signature, codegen.magic_tuple()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except Exception:  # Rebuilding what another version left can raise anything.
            found = None
        if found is None:
            announce_compilation("Numba")
        return found

    def save_overload(self, signature: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # A full disk, or a folder that cannot be written.
            super().save_overload(signature, data)
