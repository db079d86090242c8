"""What the engine and the procedures ask of any problem.

Members with a leading underscore are for jkengine's own layers and are not public.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from jkengine import _checks, _labels
from jkengine._errors import InputError
from jkengine._types import Floats, Ints, Sense
from jkengine.problems.names import by_name
from jkengine.sampling import host
from jkengine.sampling.distributions import Distribution, Empirical, Support
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids
from jkengine.solvers.batch import HostKernel, Job, Kernel, Solves
from jkengine.solvers.domains import Simplex


class Optimum(NamedTuple):
    """The true problem's solution."""

    x: Floats
    value: float
    method: str
    certificate: float = 0.0
    converged: bool = True


class Valuer(NamedTuple):
    values: Callable[[Floats, Floats], Floats]
    """Of a decision and scenarios."""
    backend: str
    dtype: str


class BasisPoints(Protocol):
    """Turns a candidate's gap into basis points a period."""

    def estimate(self, gap: float) -> float: ...

    def bound(self, gap: float) -> float:
        """An upper bound, given one on the gap. It may be infinite."""


class Model:
    sense: Sense
    names: tuple[str, ...]
    """One a decision variable."""
    scenarios: Distribution

    _guarantee: str = "certified"
    """What a certificate of this model is worth, as results print it."""
    _counts_certificate: bool = False
    """Whether a level takes the bound that each solve proves, and not its value, even when it converged."""
    _advice: str = "Rescale the problem, or use float64."
    """What to do about solves that miss their tolerance."""
    _is_expectation: bool = True
    """Whether a sample's objective is a mean over its scenarios, as the ordering of levels needs."""
    _default_n: int = 1_000
    _value_backend: str = "python"
    _exact_is_cheap: bool = False
    _aliases: tuple[str, ...] = ()
    """The labels that came with the data of a problem that was given no names. A decision may use them."""

    @property
    def _doubts(self) -> tuple[str, ...]:
        """Warnings that every result on this model carries."""
        return ()

    def _kernel(self, job: Job) -> Kernel:
        """How the subsamples of a chunk are solved. A model that shares work between them overrides this."""
        return self._separate_solves(job, "python")

    def _separate_solves(self, job: Job, backend: str) -> HostKernel:
        self._require_backend(job, backend)

        def run(items: Any) -> Solves:
            replications = [self._solve_subsamples(job, item) for item in items]
            fields = zip(*replications, strict=True)
            return Solves(*(None if field[0] is None else np.array(field) for field in fields))

        return HostKernel(run, backend, 0, 32 * len(job.partition.subsamples), chunk=1, threads=False)

    def _solve_subsamples(self, job: Job, item: Any) -> Solves:
        sample = self._sample_of(job, item)
        rows = np.arange(job.design.n).reshape(job.partition.blocks, -1)
        subsets = [rows[members].ravel() for members in job.partition.subsamples]
        xs, values, certificates = zip(*(self._solve_one(sample[subset]) for subset in subsets), strict=True)
        statistic = np.array(values)
        if job.candidate is not None:
            own = self._values(job.candidate, sample)
            statistic = self._sign * (np.array([own[subset].mean() for subset in subsets]) - statistic)
        # Outside solvers meet tolerances of about 1e-7, not rounding.
        magnitude = 1e5 * np.abs(values).max()
        return Solves(statistic, np.array(certificates), np.ones(len(subsets), bool), xs[0], False, magnitude)

    def _solve_one(self, scenarios: Floats) -> tuple[Floats, float, float]:
        """A sample's solution, optimal value and certificate."""
        raise NotImplementedError

    def _values(self, x: Floats, scenarios: Floats) -> Floats:
        """The objective of x in each scenario."""
        raise NotImplementedError

    def _draw(self, stream: Stream, design: Design, ids: Ints) -> Any:
        """Scenarios of shape (len(ids), n, dim)."""
        return host.draw(self.scenarios._transform, stream, design, ids)

    def _listed_parts(self) -> list[tuple[int, Support]]:
        """The outcomes that the user listed with their probabilities; see ``Distribution``."""
        own = getattr(self, "scenarios", None)
        return [] if own is None or not self._is_expectation else own._listed_parts()

    def _draw_pilot(self, design: Design) -> Any:
        """A sample that no seed changes."""
        return self._draw(Stream.of(0, Purpose.PILOT), design, replication_ids(0))[0]

    def _sample_of(self, job: Job, item: Any) -> Any:
        return item if job.stream is None else self._draw(job.stream, job.design, item[None])[0]

    @property
    def _scenario_bytes(self) -> int:
        """Host memory that drawing and valuing one scenario takes."""
        return 8 * (2 * self.scenarios.dim + 3 * self.scenarios._transform.width + 4)

    def _admit_scenarios(self, name: str, scenarios: Any, rank: int) -> Any:
        """A user's scenarios, checked: ``rank`` axes, of which the last runs over one scenario."""
        array = _checks.finite_array(name, self._in_own_order(name, scenarios))
        if array.ndim == rank - 1 and self.scenarios.dim == 1:
            array = array[..., None]
        if array.ndim != rank or array.shape[-1] != self.scenarios.dim:
            axes = ", ".join(["batch", "n"][3 - rank :])
            raise InputError(f"{name} must have shape ({axes}, {self.scenarios.dim}), not {array.shape}.")
        return array

    def _scenario_labels(self) -> Sequence[Any] | None:
        return self.scenarios._labels

    def _in_own_order(self, name: str, scenarios: Any) -> Any:
        """Tables, alone or in a list, with their columns matched to the scenario's coordinates."""
        if isinstance(scenarios, list | tuple) and scenarios and hasattr(scenarios[0], "columns"):
            return [self._in_own_order(name, table) for table in scenarios]
        if not hasattr(scenarios, "columns"):
            return scenarios
        return _labels.aligned(name, scenarios, self._scenario_labels(), axis=1)

    def _admit_data(self, data: Any) -> tuple[Any, list[str]]:
        """A user's fixed rows as scenarios, with notes; by default the problem's own."""
        if data is not None:
            return self._admit_scenarios("data", data, 2), []
        own = getattr(self, "scenarios", None)
        if not isinstance(own, Empirical) or np.ptp(own.weights) > 1e-12:
            raise InputError(
                "This needs fixed rows: a table with the empirical model, equal weights and no horizon, or, in "
                "Python, the argument data."
            )
        return own.rows, []

    def _on_rows(self, rows: Any) -> "Model":
        """The same problem, with scenarios drawn from these rows."""
        twin = copy.copy(self)
        twin.scenarios = Empirical(rows)
        return twin

    def _inspect(self, scenarios: Floats) -> None:
        """Raise an error that names the cause if the objective is undefined on these scenarios."""
        if not np.isfinite(scenarios).all():
            raise InputError("The distribution gave a scenario that holds NaN or infinity. Check its parameters.")

    def _require_bound(self, of_gap: bool) -> None:
        """Raise if the sampled optimum does not bound the true one."""

    def _require_expectation(self, procedure: str) -> None:
        if not self._is_expectation:
            raise InputError(f"{procedure} needs an objective that is an expectation, and that of {self!r} is not.")

    def _exact(self) -> Optimum:
        raise InputError(f"The true optimum of {self!r} cannot be computed. Estimate it with jk.optimal_value.")

    def _exact_value(self, x: Floats) -> float:
        raise NotImplementedError

    def _basis_points(self, x: Floats, seed: int) -> BasisPoints | None:
        """Gaps of x as returns a period, where that means something."""
        return None

    def _remarks(self, solutions: Floats) -> list[str]:
        """Notes on where some sampled solutions lie."""
        return []

    def _valuer(self, backend: str, dtype: str) -> Valuer:
        """``_values`` on the backend and in the precision that come nearest to those asked for."""
        return Valuer(self._values, self._value_backend, "float64")

    def _equal_weights(self) -> Floats:
        raise InputError(f"'equal' is a candidate for weights that sum to 1, which {self!r} does not have.")

    @property
    def _has_weights(self) -> bool:
        return isinstance(getattr(self, "domain", None), Simplex)

    def _admit_values(self, name: str, x: Floats) -> tuple[Floats, list[str]]:
        return x, []

    def _admit(self, name: str, decision: Any) -> tuple[Floats, list[str]]:
        """A user's decision as a feasible vector, with notes on what was inferred."""
        x, notes = self._vector(name, decision)
        x, more_notes = self._admit_values(name, x)
        return x, notes + more_notes

    def _vector(self, name: str, decision: Any) -> tuple[Floats, list[str]]:
        notes: list[str] = []
        if isinstance(decision, str):
            if decision.strip().lower() != "equal":
                raise InputError(
                    f"{name} must be 'equal', a vector, a dict or a Series, not {decision!r}. Read a file with "
                    "pandas.read_csv(path, index_col=0); the optimum is jk.exact(problem).x."
                )
            decision = self._equal_weights()
        elif hasattr(decision, "columns") and 1 in decision.shape:
            return self._vector(name, decision.squeeze(axis=int(decision.shape[1] == 1)))
        elif isinstance(decision, Mapping) or _checks.labels_of(decision):
            by_alias = self._aliases and not set(decision.keys()) <= set(self.names)
            decision, notes = by_name(name, decision.items(), self._aliases if by_alias else self.names)
        elif hasattr(decision, "x") and hasattr(decision, "certificate"):
            order = _labels.permutation(getattr(decision, "names", None), self.names)
            decision = decision.x if order is None else decision.x[order]
        x = np.atleast_1d(_checks.finite_array(name, decision, 0, 1))
        if len(x) != len(self.names):
            raise InputError(f"{name} has {len(x)} entries, but the problem has {len(self.names)} decision variables.")
        return x, notes

    def _identity(self) -> list[Any]:
        """Strings and arrays that tell this problem from any other of its class. Sweeps store a summary
        of them, so a change here needs a new format version."""
        raise NotImplementedError

    def _details(self) -> list[Any]:
        """Arrays that tell problems apart where ``_identity`` cannot. They may change between versions."""
        return []

    def _parameter_names(self) -> tuple[str, ...]:
        """What a sweep's grid may vary through ``_with_parameters``."""
        return ()

    def _with_parameters(self, changes: dict[str, Any]) -> "Model":
        raise NotImplementedError

    def _names_of(self, x: Floats) -> tuple[str, ...]:
        return self.names

    def _require_backend(self, job: Job, backend: str, dtypes: tuple[str, ...] = ("float64",)) -> None:
        if job.backend not in ("auto", backend):
            raise InputError(f"{type(self).__name__} has no {job.backend} backend. Use backend='auto'.")
        if job.dtype not in dtypes:
            raise InputError(
                f"{type(self).__name__} on the {backend} backend needs dtype='float64', not {job.dtype!r}."
            )

    @property
    def _sign(self) -> float:
        """Objective values times this are losses."""
        return 1.0 if self.sense == "min" else -1.0

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.names)} decision variables)"


def require_problem(problem: Any) -> Model:
    if not isinstance(problem, Model):
        hint = " Call it first." if callable(problem) else ""
        raise InputError(f"problem must be a jk.Portfolio, a jk.Problem or another model, not {problem!r}.{hint}")
    return problem
