"""Running a sweep, or the part of it that a folder still lacks."""

import os
import tempfile
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jkengine._errors import LongRunWarning, SolverError, warn
from jkengine._progress import progress_bar
from jkengine._types import Decision
from jkengine.compute.cluster import Call, Cluster, ClusterLost, cluster_for
from jkengine.engine.probe import Probe
from jkengine.problems.model import model_of
from jkengine.sweeps.keeper import Keeper
from jkengine.sweeps.manifest import cell_key, updated_manifest
from jkengine.sweeps.results import Sweep, open_sweep
from jkengine.sweeps.spec import Spec, read_spec
from jkengine.sweeps.store import DamagedPart, Span, Store
from jkengine.sweeps.tasks import Pacer, Task, compute, compute_in_steps, gaps_between


def _unfinished(store: Store, spec: Spec, manifest: dict[str, Any]) -> tuple[list[Task], list[str]]:
    """What is missing, after damaged parts have been named and removed."""
    tasks, doubts, on_disk = [], [], store.spans()
    for key, cell in {cell_key(cell): cell for cell in spec.cells}.items():
        sound = []
        for span in on_disk.get(key, []):
            try:
                store.read_part(span, spec.seed)
                sound.append(span)
            except DamagedPart as damage:
                doubts.append(f"{damage} and is computed again.")
                store.remove_part(span)
        case = manifest["cells"][key]["case"]
        stored = manifest["cases"][case]["candidate"]
        candidate = None
        if cell.case.candidate is not None:
            candidate = model_of(cell.case.problem).decisions.restored(np.array(stored), cell.case.candidate)
        tasks += [Task(Span(key, *ends), case, candidate, cell.study) for ends in gaps_between(sound, spec.repetitions)]
    return tasks, doubts


def _what_is_stored(store: Store, spec: Spec, manifest: dict[str, Any], is_kept: bool) -> str:
    if not is_kept:
        return "Nothing is stored, because the sweep has no folder. Give it one with out= to be able to resume."
    total = spec.repetitions * len({cell_key(cell) for cell in spec.cells})
    missing = sum(task.span.stop - task.span.first for task in _unfinished(store, spec, manifest)[0])
    return (
        f"{total - missing:,} of {total:,} repetitions are stored in {store.folder}. Run the same sweep again, with "
        "or without a cluster, to resume."
    )


def _fill(
    store: Store, spec: Spec, manifest: dict[str, Any], todo: list[Task], cluster: Cluster | None, progress: bool
) -> None:
    models = {manifest["cells"][cell_key(cell)]["case"]: model_of(cell.case.problem) for cell in spec.cells}
    for task in todo:
        warn(models[task.case].solver.long_run(task.study.n, task.replications), LongRunWarning)
    keeper, effort = Keeper(store, spec, models), sum(task.replications * task.study.n for task in todo)
    resumed = list(keeper.stored_pieces(todo))
    for task, solves in resumed:
        keeper.keep(task, solves, is_stored=True)
        effort -= task.replications * task.study.n
    pacer = Pacer([task.piece for task, _ in resumed if task.piece], None if cluster is None else cluster.threads)
    tasks, settings = (task for whole in todo for task in pacer.cut(whole)), replace(spec.settings, cluster=cluster)
    if cluster is None:
        results = (step for task in tasks for step in compute_in_steps(models[task.case], task, settings))
    else:
        results = cluster.results(
            (Call(task, compute, models[task.case], (task, settings.for_a_worker())) for task in tasks), Probe.of
        )
    with closing(results), progress_bar(progress, "Sweep", effort) as advance:
        for task, (result, granule), seconds in results:
            keeper.keep(task, result)
            pacer.record(task, granule, seconds)
            advance(task.replications * task.study.n)


def sweep(
    source: Any,
    candidate: Decision = None,
    *,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    max_memory: int | str | None = None,
    progress: bool = False,
    **spec: Any,
) -> Sweep:
    """Repeat a study over a grid, and keep its levels.

    Running again on the same folder resumes, and more repetitions or cells extend it.

    Parameters
    ----------
    source : model, callable, str, path or dict
        A problem; a function from the grid's model parameters to a problem; an example's name or a data file;
        or a whole spec, as a mapping or the path of a .toml file.
    candidate : decision, 'optimal' or path, optional
        With None the statistic is the optimal value.
    out : path, optional
        The folder. Without one, the levels last as long as the result.
    workers : int, optional
        Start a local Dask cluster of this many processes.
    scheduler : str or Client, optional
        Join a Dask cluster.
    max_memory : int or str, optional
        A cap on the working memory of each task.
    progress : bool
        Whether to show a bar with the time left on standard error.
    **spec
        The keys of a spec, which override a file's: ``grid``, ``repetitions``, ``estimators``, ``confidence``,
        ``truth``, ``seed``, ``backend``, ``dtype``, and any parameter of the source.

    Returns
    -------
    Sweep
        Its ``report``, ``coverage``, ``estimates`` and ``levels`` apply any estimator with no more solving.

    Raises
    ------
    InputError
        If the spec is not valid, or the folder holds another problem's sweep or is in use.
    SolverError
        If a solver fails or the cluster is lost. What was finished is kept.

    Examples
    --------
    >>> study = jk.sweep("power_penalty", [0.5], grid={"n": [16, 64]}, repetitions=10)
    >>> len(study.report(["naive", "adaptive"]))
    4
    """
    entries, folder = dict(source) if isinstance(source, Mapping) else {"source": source}, Path()
    if isinstance(source, str | os.PathLike) and str(source).lower().endswith(".toml"):
        entries, folder = read_spec(source), Path(source).parent
    plan = Spec({**entries, **spec, **({} if candidate is None else {"candidate": candidate})}, folder, max_memory)

    scratch = tempfile.TemporaryDirectory(prefix="jkengine-") if out is None else None
    store = Store(scratch.name if scratch else out or ".")
    with cluster_for(workers, scheduler) as cluster, store.writing():
        manifest = updated_manifest(store.folder, plan, store.read_manifest() if store.has_manifest() else None)
        store.write_manifest(manifest)
        todo, repairs = _unfinished(store, plan, manifest)
        warn(repairs)
        if todo:
            try:
                _fill(store, plan, manifest, todo, cluster, progress)
            except ClusterLost as error:
                raise SolverError(f"{error} {_what_is_stored(store, plan, manifest, scratch is None)}") from None
    wanted = {key: {**manifest["cells"][key], "repetitions": plan.repetitions} for key in map(cell_key, plan.cells)}
    result = open_sweep(store, {**manifest, "cells": wanted}, plan.notes, repairs, scratch)
    warn(result.warnings[len(repairs) :])
    return result
