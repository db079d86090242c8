"""A sweep's folder: a manifest and Parquet parts. docs/sweep-format.md describes it."""

import hashlib
import io
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jkengine._errors import InputError
from jkengine._files import write_whole
from jkengine._types import Bools, Floats
from jkengine.solvers.batch import Solves

FORMAT_VERSION = 1
_MANIFEST, _LOCK, _PARTS = "manifest.json", "writer.lock", "parts"
_PART_NAME = re.compile(r"([0-9a-f]{16})-(\d+)-(\d+)\.parquet")
_PIECES, _PIECE_NAME = "pieces", re.compile(r"([0-9a-f]{16})-(\d+)-(\d+)-(\d+)\.npz")


class DamagedPart(Exception):
    pass


@dataclass(frozen=True)
class Span:
    """Repetitions ``first`` to ``stop`` − 1 of one cell."""

    cell: str
    first: int
    stop: int

    @property
    def name(self) -> str:
        return f"{self.cell}-{self.first:010}-{self.stop:010}.parquet"

    def holds(self, piece: "Piece") -> bool:
        return self.cell == piece.cell and self.first <= piece.repetition < self.stop


@dataclass(frozen=True, order=True)
class Piece:
    """Replications ``first`` to ``stop`` − 1 of a repetition that is not finished."""

    cell: str
    repetition: int
    first: int
    stop: int

    @property
    def name(self) -> str:
        return f"{self.cell}-{self.repetition:010}-{self.first:010}-{self.stop:010}.npz"


@dataclass(frozen=True)
class Part:
    """Arrays have a row for each repetition and a column for each replication."""

    levels: Floats
    certificates: Floats
    converged: Bools
    warnings: tuple[str, ...]


def key_of(values: dict[str, Any]) -> str:
    """A name for a cell or a case, the same for 2 and 2.0."""
    canonical = {
        name: int(value) if isinstance(value, float) and value.is_integer() else value for name, value in values.items()
    }
    return hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()[:16]


def _checksum(span: Span, seed: int, table: Any) -> str:
    digest = hashlib.sha256(f"{span.name} {seed}".encode())
    for name in ("repetition", "replication", "q", "h", "t", "certificate", "converged"):
        digest.update(table[name].to_numpy().astype("<f8").tobytes())
    return digest.hexdigest()


class Store:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).expanduser()

    def has_manifest(self) -> bool:
        return (self.folder / _MANIFEST).exists()

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Hold the folder."""
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder} is a file, not a folder.")
        if self.folder.exists() and not self.has_manifest():
            strangers = [
                path.name for path in self.folder.iterdir() if not path.name.startswith(_LOCK) and path.name[0] != "."
            ]
            # Asked again, because another sweep may have begun meanwhile. The lock will refuse this one then.
            if strangers and not self.has_manifest():
                raise InputError(
                    f"{self.folder} holds {strangers[0]} but no {_MANIFEST}. Choose a new or an empty folder."
                )
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            lock = filelock.FileLock(self.folder / _LOCK).acquire(blocking=False)
        except filelock.Timeout:
            raise InputError(
                f"Another sweep is writing to {self.folder}: it holds {_LOCK}. Wait for it, or choose another folder."
            ) from None
        with lock:
            for stump in self.folder.rglob("*.unfinished"):  # Of a writer that was killed.
                stump.unlink()
            yield

    def _write(self, path: Path, content: bytes) -> None:
        try:
            path.parent.mkdir(exist_ok=True)
            write_whole(path, content)
        except OSError as error:
            raise OSError(error.errno, f"{error.strerror} Finished parts are safe; run again to resume.") from error

    def read_manifest(self) -> dict[str, Any]:
        path = self.folder / _MANIFEST
        if not path.is_file():
            raise InputError(f"{self.folder} is not a sweep's folder: it has no {_MANIFEST}.")
        try:
            manifest: dict[str, Any] = json.loads(path.read_bytes())
            if manifest["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{self.folder} has format version {manifest['format_version']}, which is newer than the "
                    f"{FORMAT_VERSION} that this jkengine reads. Upgrade jkengine."
                )
            for key in ("seed", "dtype", "spec"):
                manifest[key]
            for cell in manifest["cells"].values():
                manifest["cases"][cell["case"]]["fingerprint"], cell["m"], cell["k"], cell["repetitions"]
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise InputError(f"{path} is damaged ({type(error).__name__}: {error}). Restore it from a copy.") from None
        return manifest

    def write_manifest(self, manifest: dict[str, Any]) -> None:
        text = json.dumps({"format_version": FORMAT_VERSION, **manifest}, indent=1, allow_nan=False)
        self._write(self.folder / _MANIFEST, text.encode())

    def spans(self) -> dict[str, list[Span]]:
        """The parts on disk, by cell and in order."""
        found: dict[str, list[Span]] = {}
        for path in sorted((self.folder / _PARTS).glob("*.parquet")):
            if match := _PART_NAME.fullmatch(path.name):
                found.setdefault(match[1], []).append(Span(match[1], int(match[2]), int(match[3])))
        return found

    def write_part(self, span: Span, seed: int, part: Part) -> None:
        count, m = part.certificates.shape
        table = pa.table(
            {
                "repetition": np.repeat(np.arange(span.first, span.stop), m),
                "replication": np.tile(np.arange(m), count),
                **{name: part.levels[..., j].ravel() for j, name in enumerate("qht")},
                "certificate": part.certificates.ravel(),
                "converged": part.converged.ravel(),
            }
        )
        metadata = {"checksum": _checksum(span, seed, table), "warnings": json.dumps(part.warnings)}
        encodings = {"repetition": "DELTA_BINARY_PACKED", "replication": "DELTA_BINARY_PACKED"}
        options = {"use_dictionary": False, "column_encoding": encodings}
        pq.write_table(table.replace_schema_metadata(metadata), file := io.BytesIO(), **options)
        self._write(self.folder / _PARTS / span.name, file.getvalue())

    def read_part(self, span: Span, seed: int) -> Part:
        path = self.folder / _PARTS / span.name
        content = path.read_bytes()  # A file that cannot be read is not thereby damaged.
        try:
            table = pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)
            if table.schema.metadata[b"checksum"].decode() != _checksum(span, seed, table):
                raise ValueError("its checksum is wrong")
            doubts = tuple(json.loads(table.schema.metadata[b"warnings"]))
            q, h, t, certificates, converged = (
                table[name].to_numpy().reshape(span.stop - span.first, -1)
                for name in (*"qht", "certificate", "converged")
            )
        except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
            raise DamagedPart(f"The part {path} is damaged ({str(error).strip()[:80]})") from None
        return Part(np.stack([q, h, t], axis=-1), certificates, converged, doubts)

    def remove_part(self, span: Span) -> None:
        (self.folder / _PARTS / span.name).unlink()

    def pieces(self) -> list[Piece]:
        matches = (_PIECE_NAME.fullmatch(path.name) for path in (self.folder / _PIECES).glob("*.npz"))
        return sorted(Piece(match[1], *map(int, match.groups()[1:])) for match in matches if match)

    def write_piece(self, piece: Piece, seed: int, solves: Solves) -> None:
        arrays = {name: array for name, array in zip(Solves._fields, solves, strict=True) if array is not None}
        np.savez(file := io.BytesIO(), label=f"{piece.name} {seed}", **arrays)
        self._write(self.folder / _PIECES / piece.name, file.getvalue())

    def read_piece(self, piece: Piece, seed: int) -> Solves:
        path = self.folder / _PIECES / piece.name
        content = path.read_bytes()
        try:
            arrays = dict(np.load(io.BytesIO(content)))  # The archive has a checksum for each array.
            if arrays.pop("label") != f"{piece.name} {seed}":
                raise ValueError("it belongs elsewhere")
            return Solves(**arrays)
        except Exception as error:  # A damaged archive can raise nearly anything.
            raise DamagedPart(f"The piece {path} is damaged ({str(error).strip()[:80]})") from None

    def remove_piece(self, piece: Piece) -> None:
        (self.folder / _PIECES / piece.name).unlink(missing_ok=True)
        with suppress(OSError):  # It has others.
            (self.folder / _PIECES).rmdir()
