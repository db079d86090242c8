"""The role of the solver: the kernel for a job, and what its certificates prove."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from jkengine._types import DecisionVector, Floats, ReplicationIds, ScenarioBatch, ScenarioRows, ScenarioValues
from jkengine.problems.roles.scenarios import Scenarios
from jkengine.problems.roles.valuation import Valuation
from jkengine.solvers.batch import HostKernel, Job, Kernel, Solves

if TYPE_CHECKING:
    from jkengine.solvers.smooth.form import Form

_OUTSIDE_ROUNDINGS = 1e5
"""An outside solver meets a tolerance of about 1e-7, which is this many times what the engine takes for rounding."""
_BYTES_A_SOLVE = 32


@dataclass(frozen=True)
class Promise:
    """What a solver's answers are worth."""

    guarantee: str = "certified"
    """As results print it."""
    advice: str = "Rescale the problem, or use float64."
    """What to do about solves that miss their tolerance."""
    counts_certificate: bool = False
    """Whether a level takes the bound that each solve proves, and not its value, even when it converged."""
    doubts: tuple[str, ...] = ()
    """Warnings that every result carries. With any, no verdict is 'within'."""
    is_void: bool = False
    """Whether its solves are known to be no optima, so that no bound may rest on them."""


def affordable_n(budget: float, cost_of_a_scenario: float, least: int, most: int) -> int:
    """The default sample size: as large as runs in well under a second. Both numbers are in the solver's units."""
    return int(np.clip(budget / cost_of_a_scenario, least, most))


class Posed(Protocol):
    """What a solver sees of the model that it is asked to solve. A sampler's aid may have changed its scenarios."""

    @property
    def kind(self) -> str: ...
    @property
    def sign(self) -> float: ...
    @property
    def scenarios(self) -> Scenarios: ...
    def values(self, x: DecisionVector, rows: ScenarioRows) -> ScenarioValues: ...


class Solver:
    """A subclass supplies ``kernel``."""

    default_n: int = 1_000
    takes_samples: bool = True
    """Whether it can solve scenarios that it is given, and not only those that it draws."""
    allows_pilot: bool = True
    """Whether a pilot may solve and value scenarios that the user did not ask for."""
    branches: bool = False
    """Whether its time can explode with n, so that nothing should solve a larger sample than it was asked to."""
    takes_weights: bool = False
    """Whether it can solve a job whose scenarios are weighted."""
    starts_from_pilot: bool = False
    """Whether its solves start from a point that the distribution chose. Among tied optima, that shows through."""

    def kernel(self, job: Job, model: Posed) -> Kernel:
        raise NotImplementedError

    def promise(self) -> Promise:
        return Promise()

    def guess(self) -> Floats | None:
        """A good decision without its auxiliaries, if one is at hand with no solve."""
        return None

    def with_control(self, x: DecisionVector) -> "tuple[Solver, Valuation] | None":
        """A solver and a valuation with control variates that are fitted about x, if it can have any."""
        return None

    def form(self, dtype: str) -> "Form | None":
        """The model as pure JAX functions, if it can be."""
        return None

    def long_run(self, n: int, count: int) -> list[str]:
        """A warning, if it can tell that so many samples would take very long."""
        return []

    def require_bound(self, of_gap: bool) -> None:
        """Raise if the sampled optimum does not bound the true one."""


SolveOne = Callable[[ScenarioRows], tuple[DecisionVector, float, float]]


class OneByOne(Solver):
    """Solves each subsample on its own.

    ``solve(rows)`` gives the sample's solution, its optimal value, and a certificate: a proven bound on that
    value's error, or NaN for none.
    """

    def __init__(self, solve: SolveOne, backend: str = "python") -> None:
        self.solve, self.backend = solve, backend

    def kernel(self, job: Job, model: Posed) -> HostKernel:
        job.require(model.kind, self.backend)

        def run(items: ReplicationIds | ScenarioBatch) -> Solves:
            replications = [self._subsamples(job, model, sample) for sample in model.scenarios.of_items(job, items)]
            fields = zip(*replications, strict=True)
            return Solves(*(None if field[0] is None else np.array(field) for field in fields))

        return HostKernel(run, self.backend, 0, _BYTES_A_SOLVE * len(job.partition.subsamples), chunk=1, threads=False)

    def _subsamples(self, job: Job, model: Posed, sample: ScenarioRows) -> Solves:
        rows = np.arange(job.design.n).reshape(job.partition.blocks, -1)
        subsets = [rows[members].ravel() for members in job.partition.subsamples]
        xs, values, certificates = zip(*(self.solve(sample[subset]) for subset in subsets), strict=True)
        statistic = np.array(values)
        if job.candidate is not None:
            own = model.values(job.candidate, sample)
            statistic = model.sign * (np.array([own[subset].mean() for subset in subsets]) - statistic)
        magnitude = _OUTSIDE_ROUNDINGS * np.abs(values).max()
        return Solves(statistic, np.array(certificates), np.ones(len(subsets), bool), xs[0], False, magnitude)
