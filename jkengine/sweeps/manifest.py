"""Bringing a folder's manifest and a spec together, or refusing to."""

import importlib.metadata
import platform
from pathlib import Path
from typing import Any

import numpy as np

from jkengine._errors import InputError
from jkengine._types import Floats
from jkengine._version import __version__
from jkengine.engine.probe import details, fingerprint, same_problem
from jkengine.problems.model import model_of
from jkengine.procedures.exact import exact, exact_gap
from jkengine.sweeps.spec import AXES, Case, Cell, Spec, truth_at
from jkengine.sweeps.store import key_of

_LIBRARIES = ("numpy", "scipy", "jax", "numba", "highspy", "pyarrow")


def axis_values(cell: Cell) -> dict[str, Any]:
    return {name: getattr(cell.study, name) for name in AXES}


def cell_key(cell: Cell) -> str:
    return key_of({**cell.case.parameters, **axis_values(cell)})


def _truth(spec: Spec, case: Case, stored: dict[str, Any] | None) -> float | None:
    if spec.truth is not None:
        return truth_at(spec.truth, case.parameters)
    if stored is not None and not stored["truth_given"]:
        return None if stored["truth"] is None else float(stored["truth"])
    try:
        return exact(case.problem).value if case.candidate is None else exact_gap(case.problem, case.candidate)
    except InputError as error:
        spec.notes.append(f"There is no truth, so only the measures that need none are given. {error}")
        return None


def _require_same(folder: Path, spec: Spec, old: dict[str, Any]) -> None:
    def refuse(what: str) -> InputError:
        return InputError(f"{folder} holds a sweep with a different {what}. Choose another folder for this one.")

    if old["seed"] != spec.seed:
        raise refuse(f"seed ({old['seed']}, not {spec.seed})")
    if old["dtype"] != spec.settings.dtype:
        raise refuse(f"dtype ({old['dtype']})")
    pairs = [(old["cases"][key], case) for case in spec.cases if (key := key_of(case.parameters)) in old["cases"]]
    if not pairs:  # The grid has moved to other parameters. The source must still make the stored ones.
        stored = next(iter(old["cases"].values()))
        try:
            pairs = [(stored, spec.case(stored["parameters"]))]
        except InputError:
            raise refuse("problem") from None
    for stored, case in pairs:
        is_same = same_problem(stored["fingerprint"], fingerprint(model_of(case.problem)))
        if not is_same or _details_differ(stored, case):
            raise refuse("problem or data")
        before, now = stored["candidate"], case.numbers
        if (before is None) != (now is None) or (now is not None and not _same_decision(np.array(before), now)):
            raise refuse("candidate")


def _same_decision(before: Floats, now: Floats) -> bool:
    """To solver tolerance, because 'optimal' is computed afresh. A large entry excuses little in a small one."""
    largest = np.abs(now).max()
    allowed = np.minimum(1e-7 * largest, 1e-4 * np.abs(now) + 1e-12 * largest)
    return bool(before.shape == now.shape and (np.abs(before - now) <= allowed).all())


def _details_version() -> str:
    return f"jkengine {__version__}, jax {importlib.metadata.version('jax')}"


def _details_differ(stored: dict[str, Any], case: Case) -> bool:
    found = stored.get("details", {})
    return found.get("made_by") == _details_version() and not same_problem(
        found["fingerprint"], details(model_of(case.problem))
    )


def updated_manifest(folder: Path, spec: Spec, old: dict[str, Any] | None) -> dict[str, Any]:
    """Everything that ``old`` has, and the cases and cells of ``spec``."""
    if old is not None:
        _require_same(folder, spec, old)
    cases, cells = (dict(old[name]) if old else {} for name in ("cases", "cells"))
    had_truth = old is not None and old["spec"].get("truth") is not None  # For folders from before it was marked.
    cases = {key: {"truth_given": had_truth, **entry} for key, entry in cases.items()}
    if spec.truth is None:  # One that was taken out of the spec no longer holds, even for cases outside its grid.
        cases = {key: entry | {"truth": None} if entry["truth_given"] else entry for key, entry in cases.items()}
    for case in spec.cases:
        key = key_of(case.parameters)
        entry = cases.get(key) or {
            "parameters": case.parameters,
            "fingerprint": fingerprint(model_of(case.problem)),
            "details": {"made_by": _details_version(), "fingerprint": details(model_of(case.problem))},
            "candidate": None if case.numbers is None else case.numbers.tolist(),
            "sense": case.problem.sense if case.candidate is None else "max",
        }
        guarantee = model_of(case.problem).solver.promise().guarantee
        truth = {"truth": _truth(spec, case, cases.get(key)), "truth_given": spec.truth is not None}
        cases[key] = {**entry, **truth, "guarantee": guarantee}
    for cell in spec.cells:
        repetitions = max(spec.repetitions, cells.get(cell_key(cell), {}).get("repetitions", 0))
        cells[cell_key(cell)] = {"case": key_of(cell.case.parameters), **axis_values(cell), "repetitions": repetitions}
    versions = {"jkengine": __version__, "python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in _LIBRARIES}
    history = [earlier for earlier in (old["versions"] if old else []) if earlier != versions]
    return {
        "seed": spec.seed,
        "dtype": spec.settings.dtype,
        "spec": spec.record(),
        "versions": [*history, versions],
        "cases": cases,
        "cells": cells,
    }
