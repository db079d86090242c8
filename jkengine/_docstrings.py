"""The arguments that many procedures share, explained once."""

import re
import textwrap
from collections.abc import Callable
from typing import TypeVar

Documented = TypeVar("Documented", bound=Callable[..., object])

_SHARED = {
    "problem": """problem : Portfolio, Problem, TwoStageLP or another model
    What is optimised.""",
    "candidate": """candidate : array_like, dict, Series, Solution or 'equal'
    The decision to judge. Names that it leaves out are zero. It must not have been fitted on the scenarios
    that judge it.""",
    "study": """n : int, optional
    Scenarios in a replication: a multiple of k². The default suits the problem's size.
m : int, optional
    Replications; 30 by default.
k : int
    A replication is solved whole (T), in k groups (H) and in k² blocks (Q).
rotation : {'none', 'balanced', 'all'}
    The groups that H averages over: k of them, k(k + 1), or every choice of k blocks.""",
    "estimator": """estimator : estimator or str
    How bias is removed. 'auto' removes as much as a check against a solution allows. ``Naive()`` removes none,
    and its bound is the proven one. Any other, such as ``Adaptive()`` or 'jackknife:q=1', is as its paper has it.""",
    "one_sided": """confidence : float
    The probability that the one-sided bound holds.""",
    "two_sided": """confidence : float
    The probability that the two-sided interval holds.""",
    "sampler": """sampler : {'iid', 'lhs', 'antithetic', 'sobol', 'lattice', 'auto'}
    How the scenarios of a sample are spread. Each keeps sample means unbiased. With 'auto' a pilot picks a design,
    and any of the aids in a name such as 'lhs+strata+importance' or 'lattice+control'. The result names its choice.""",
    "seed": """seed : int
    Fixes the scenarios, whatever the backend and the hardware.""",
    "engine": """backend : {'auto', 'jax', 'numba'}
    Where the work runs. 'auto' takes the fastest that the problem has.
dtype : {'float64', 'float32'}
    Its precision. Single precision needs JAX.
max_memory : int or str, optional
    A cap on working memory: bytes, or text such as '2GB'. By default 4 GB.
progress : bool
    Whether to show a progress bar in a terminal or a notebook.""",
    "cluster": """workers : int, optional
    Start a local Dask cluster of this many processes, and divide the solves between them.
scheduler : str or Client, optional
    Join a Dask cluster, which may span many machines.""",
    "progress": """progress : bool
    Whether to show a progress bar in a terminal or a notebook.""",
    "data": """data : array_like or DataFrame, optional
    One scenario a row, in time order; for a portfolio, net or gross returns. By default the problem's own rows.""",
    "block": """block : int or 'auto'
    The length of the runs of consecutive rows that are resampled, which keep a time series' dependence. 1 takes the
    rows as independent, and warns if they plainly are not. 'auto' chooses from the data (Politis and White 2004).""",
    "raises": """InputError
    If an argument is not valid, or the objective is undefined in some scenario.
SolverError
    If a solver fails on input that looked valid.""",
    "ax_and_returns": """ax : matplotlib.axes.Axes, optional
    Where to draw; by default on new axes.

Returns
-------
matplotlib.axes.Axes""",
    "report": """report : DataFrame
    Rows of a sweep's ``report()``.""",
    "needs_truth": """Raises
------
InputError
    If the table is another one, or its sweep has no truth.""",
}


def with_shared_arguments(function: Documented) -> Documented:
    """Replace each line such as ``{seed}`` in the docstring by its text above."""
    if function.__doc__:  # python -OO drops docstrings.
        function.__doc__ = re.sub(
            r"^( *)\{(\w+)\}$", lambda line: textwrap.indent(_SHARED[line[2]], line[1]), function.__doc__, flags=re.M
        )
    return function
