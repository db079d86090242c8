"""The levels of a study, for users who apply their own estimator."""

from typing import Any

from jkengine import _checks
from jkengine._docstrings import with_shared_arguments
from jkengine._errors import warn
from jkengine._types import Decision
from jkengine.compute.cluster import cluster_for
from jkengine.engine.partitions import nested_partition
from jkengine.engine.settings import Settings
from jkengine.engine.study import Replications, Study, run_study
from jkengine.problems.model import ProblemFront, model_of


@with_shared_arguments
def replicate(
    problem: ProblemFront,
    candidate: Decision = None,
    *,
    n: int | None = None,
    m: int | None = None,
    k: int = 2,
    rotation: str = "none",
    sampler: str = "iid",
    seed: int = 0,
    repetition: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
) -> Replications:
    """Draw m samples of n scenarios, and solve each whole, in k groups and in k² blocks.

    Parameters
    ----------
    {problem}
    candidate : array_like, dict, Series, Solution or 'equal', optional
        The decision whose gap is the statistic. With None it is the optimal value.
    {study}
    {sampler}
    {seed}
    repetition : int
        Selects an independent study under the same seed, as in a sweep.
    {engine}
    {cluster}

    Returns
    -------
    Replications
        ``levels``, of shape (m, 3), holds the mean statistic at the sizes n/k², n/k and n. Pass the result to
        ``estimate``.

    Raises
    ------
    {raises}

    Examples
    --------
    >>> Q, H, T = jk.replicate(jk.examples.etf14(), "equal", n=400).levels.T
    >>> bool(((Q >= H) & (H >= T)).all())
    True
    """
    model = model_of(problem)
    study = Study.of(model, n, m, k, rotation, sampler, seed)
    x, notes = (None, []) if candidate is None else model.decisions.admit("candidate", candidate)
    repetition = _checks.integer("repetition", repetition, 0, 2**32 - 1)
    with cluster_for(workers, scheduler) as cluster:
        settings = Settings.of(backend, dtype, max_memory, progress, cluster)
        result = run_study(model, x, study, nested_partition(study.k, rotation), settings, repetition, tuple(notes))
    warn(result.warnings)
    return result
