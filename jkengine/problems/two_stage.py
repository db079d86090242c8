"""Two-stage stochastic linear programs."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jkengine import _checks
from jkengine._errors import InputError
from jkengine._types import Floats, Sense
from jkengine.problems.model import Model, Optimum
from jkengine.problems.names import check_names
from jkengine.problems.two_stage_input import Stage, read_program, variable_labels
from jkengine.sampling.distributions import Distribution, Support, require_distribution
from jkengine.solvers.batch import HostKernel, Job, Kernel, Solves
from jkengine.solvers.lp import extensive
from jkengine.solvers.lp.decomposition import MAX_DECISIONS, Decomposition
from jkengine.solvers.lp.pool import POOL_BYTES
from jkengine.solvers.lp.program import TYPICAL_SIDE
from jkengine.solvers.lp.scaling import equilibrate

_EXACT_NONZEROS = 2e6
_CHEAP_NONZEROS = 1e5
_FEASIBLE = 1e-6
_DUST = 1e-13 * TYPICAL_SIDE


class TwoStageLP(Model):
    """Optimise c·x + E[the best q·y], subject to A x ~ b and, in each scenario, T x + W y ~ h.

    Args:
        c: First-stage costs.
        q: Second-stage costs.
        T: The technology matrix, dense or sparse.
        W: The recourse matrix.
        h: Second-stage right-hand sides.
        scenarios: The distribution of the random entries.
        random: The entry that each coordinate of a scenario replaces: ('h', row), ('q', column),
            ('T', row, column) or ('W', row, column).
        recourse_senses: '<=', '>=' or '=', for all second-stage rows or for each.
        recourse_bounds: (lower, upper) of y, each a number or a sequence.
        A: First-stage constraints, if any.
        b: Their right-hand sides.
        senses: Their senses.
        bounds: (lower, upper) of x.
        offset: A constant in the objective.
        sense: 'min' or 'max'.
        names: One for each first-stage variable.
        method: 'lshaped' needs q and W fixed; 'extensive' takes anything; 'auto' chooses.
    """

    notes: tuple[str, ...] = ()
    """What ``read_smps`` inferred."""
    _guarantee = "certified by duality"

    def __init__(
        self,
        c: ArrayLike,
        q: ArrayLike,
        T: Any,
        W: Any,
        h: ArrayLike,
        scenarios: Distribution,
        random: Iterable[Sequence[Any]],
        *,
        recourse_senses: str | Sequence[str] = ">=",
        recourse_bounds: tuple[Any, Any] = (0.0, np.inf),
        A: Any = None,
        b: ArrayLike | None = None,
        senses: str | Sequence[str] = "<=",
        bounds: tuple[Any, Any] = (0.0, np.inf),
        offset: float = 0.0,
        sense: Sense = "min",
        names: Iterable[str] | None = None,
        method: str = "auto",
    ) -> None:
        self.scenarios, self.sense = require_distribution("scenarios", scenarios), _checks.sense(sense)
        labels = None if names is None else (names,) if isinstance(names, str) else tuple(names)
        first, second = Stage(c, A, b, senses, bounds), Stage(q, W, h, recourse_senses, recourse_bounds)
        x_labels = variable_labels(first, T, labels)
        self._given = read_program(
            first, second, T, random, scenarios, x_labels=x_labels, names=labels, offset=offset, sign=self._sign
        )
        self.names = check_names(labels, len(self._given.c))
        if labels is None and x_labels is not None:
            self._aliases = tuple(map(str, x_labels))
        self._program, self._scales = equilibrate(self._given, scenarios._magnitudes())
        fixed, decisions = self._program.has_fixed_recourse, len(self.names)
        if _checks.choice("method", method, ["auto", "lshaped", "extensive"]) == "lshaped" and not fixed:
            raise InputError("method='lshaped' needs q and W to be fixed: only then do scenarios share dual solutions.")
        self.method = method if method != "auto" else "lshaped" if fixed and decisions <= MAX_DECISIONS else "extensive"
        self._counts_certificate = self.method == "extensive"
        self._value_backend = "numba" if self.method == "lshaped" else "highs"
        extensive.first_stage_point(self._program)
        self._nonzeros = self._program.w.nnz + self._program.t.nnz + scenarios.dim + len(self._program.q)
        self._default_n = int(np.clip((2e5 if self.method == "lshaped" else 1e4) / self._nonzeros, 40, 4_000))
        self._exact_is_cheap = scenarios._support_size() * self._nonzeros <= _CHEAP_NONZEROS

    @functools.cached_property
    def _decomposition(self) -> Decomposition:
        return Decomposition(self._program, self._scaled(self.scenarios._centre()))

    def _scaled(self, scenarios: Floats) -> Floats:
        self._inspect(scenarios)
        return scenarios / self._scales.scenario

    def _unscaled(self, x: Floats) -> Floats:
        """In the user's units, where rounding left in a zero could pass for a small number."""
        return self._scales.x * np.clip(np.where(np.abs(x) > _DUST, x, 0.0), *self._program.x_bounds)

    def _kernel(self, job: Job) -> Kernel:
        n = job.design.n
        if self.method == "extensive":
            return dataclasses.replace(
                self._separate_solves(job, "highs"), fixed_bytes=400 * n * self._nonzeros, threads=True
            )
        self._require_backend(job, "numba")
        decomposition, unit = self._decomposition, self._scales.cost
        candidate = None if job.candidate is None else job.candidate / self._scales.x

        def run(items: Any) -> Solves:
            samples = items if job.stream is None else self._draw(job.stream, job.design, items)
            solves = decomposition.solve(self._scaled(samples), job.partition, candidate)
            return solves._replace(
                statistic=unit * (1 if job.candidate is not None else self._sign) * solves.statistic,
                certificate=unit * solves.certificate,
                x=self._unscaled(solves.x),
                magnitude=unit * solves.magnitude,
            )

        chunk = max(1, int(2e6 / (n * job.partition.passes * self._nonzeros * (1 + len(self.names) / 10))))
        return HostKernel(
            run, "numba", decomposition.working_bytes(n) + POOL_BYTES, n * self._scenario_bytes, chunk, threads=True
        )

    def _solve_one(self, scenarios: Floats, weights: Floats | None = None) -> tuple[Floats, float, float]:
        x, value, certificate = extensive.solve_extensive(self._program, self._scaled(scenarios), weights)
        return self._unscaled(x), self._sign * self._scales.cost * value, self._scales.cost * certificate

    def _values(self, x: Floats, scenarios: Floats) -> Floats:
        point, scaled = x / self._scales.x, self._scaled(scenarios)
        if self.method == "lshaped":
            return self._sign * self._scales.cost * self._decomposition.total_costs(point, scaled)
        return self._sign * self._scales.cost * extensive.total_costs(self._program, point, scaled)

    def _support(self) -> Support:
        size = self.scenarios._support_size()
        if size * self._nonzeros > _EXACT_NONZEROS:
            count = "infinitely many" if np.isinf(size) else f"{size:.3g}"
            raise InputError(
                f"The true problem has {count} scenarios, too many to enumerate. Bound it with jk.optimal_value."
            )
        return self.scenarios._support()

    def _exact(self) -> Optimum:
        rows, weights = self._support()
        x, blurred, certificate = self._solve_one(rows, weights)
        # Valued scenario by scenario, because the whole program's tolerance blurs the unlikely ones.
        value = self._exact_value(x)
        return Optimum(x, value, f"all {len(rows):,} scenarios", certificate + abs(value - blurred))

    def _exact_value(self, x: Floats) -> float:
        rows, weights = self._support()
        return float(self._values(x, rows) @ weights)

    def _admit_values(self, name: str, x: Floats) -> tuple[Floats, list[str]]:
        program, scales = self._program, self._scales
        point = x / scales.x
        rows = [f"first-stage constraint {i}" for i in range(program.a.shape[0])]
        for labels, values, bounds, size, unit in (
            (self.names, point, program.x_bounds, np.abs(point), scales.x),
            (rows, program.a @ point, program.row_bounds, abs(program.a) @ np.abs(point), scales.first_rows),
        ):
            outside = np.maximum(bounds[0] - values, values - bounds[1]) > _FEASIBLE * (TYPICAL_SIDE + size)
            if outside.any():
                j = int(outside.argmax())
                value, lower, upper = unit[j] * np.array([values[j], *bounds[:, j]])
                raise InputError(f"{name} is infeasible: {labels[j]} is {value:.9g}, outside [{lower:g}, {upper:g}].")
        return scales.x * extensive.nearest_feasible(program, np.clip(point, *program.x_bounds)), []

    def _identity(self) -> list[Any]:
        p = self._given
        matrices = [part for matrix in (p.a, p.t, p.w) for part in sparse.find(matrix)]
        places = [part for entries in p.random.values() for part in vars(entries).values()]
        bounds = [p.row_bounds, p.x_bounds, p.slack_bounds, p.y_bounds]
        return [*self.scenarios._identity(), p.offset, p.c, p.q, p.h, *bounds, *matrices, *places]

    def _details(self) -> list[Any]:
        """Logarithms, in which a number in a tiny unit counts like any other."""
        p = self._given
        matrices = [sparse.find(matrix)[2] for matrix in (p.a, p.t, p.w)]
        arrays = [p.c, p.q, p.h, p.row_bounds, p.x_bounds, p.y_bounds, *matrices, self.scenarios._magnitudes()]
        return [np.log(np.abs(array[array != 0])) for array in arrays]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_decomposition"}

    def __repr__(self) -> str:
        return f"TwoStageLP({len(self.names)} + {len(self._program.q)} variables, {self.scenarios.dim} random entries)"
