"""How a portfolio with a risk measure or a mandate is solved and valued."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jkengine._errors import InputError
from jkengine._memo import TravelsLight
from jkengine._types import DecisionVector, Floats, ScenarioRows
from jkengine.problems.model import Model
from jkengine.problems.portfolio.aims import Aim
from jkengine.problems.portfolio.assets import Returns, usual_spread
from jkengine.problems.portfolio.holdings import Holdings
from jkengine.problems.portfolio.limits import Mandate
from jkengine.problems.portfolio.mandate_truth import mandate_truth
from jkengine.problems.portfolio.utility_roles import runs_on_jax
from jkengine.problems.risks import best_terms
from jkengine.problems.roles.identity import Identity
from jkengine.problems.roles.solver import Posed, Promise, Solver, affordable_n
from jkengine.problems.roles.valuation import BasisPoints, Valuation
from jkengine.sampling.laws import IdentityItem, Law
from jkengine.sampling.samplers import Design
from jkengine.solvers.batch import Job, Kernel
from jkengine.solvers.domains.region import Region
from jkengine.solvers.portfolio.constrained.host_kernel import HostSolver
from jkengine.solvers.risk_measure import UTILITY

if TYPE_CHECKING:
    from jkengine.solvers.smooth.form import Form

_DEFAULT_NUMBERS, _ASSETS_THAT_DOUBLE_THE_WORK = 200_000, 50
_SEARCHED_N, _QUICK_NODES, _MANY_SEARCHES = 1_000, 3_000, 20
_PILOT_NUMBERS, _PILOT_SIZES = 2**20, (64, 8192)


class _Solver(Solver, TravelsLight):
    left_behind = ("_on_host",)
    starts_from_pilot = True

    def __init__(self, aim: Aim, holdings: Holdings, law: Law) -> None:
        self._aim, self._holdings, self._law = aim, holdings, law
        work = max(law.dim, law.transform.width) * (1 + law.dim / _ASSETS_THAT_DOUBLE_THE_WORK)
        self.default_n = affordable_n(_DEFAULT_NUMBERS, work, 1_000, 20_000)
        self.branches = holdings.polytope.positions is not None
        self.default_n = _SEARCHED_N if self.branches else self.default_n

    def promise(self) -> Promise:
        if self.branches:
            return Promise(
                "certified by branch and bound", "Raise max_nodes, or tighten the bounds.", doubts=self._aim.doubts
            )
        advice = "Try the other backend, or drop constraints that nearly repeat one another."
        return Promise("certified by duality", advice, doubts=self._aim.doubts)

    @functools.cached_property
    def _on_host(self) -> HostSolver:
        """Every sample's solution is near a pilot's, which is therefore the start."""
        solver = HostSolver(self._holdings.polytope, self._aim.loss, self._holdings.safe)
        if self.branches:  # The first node's start hardly matters.
            return solver
        size = self._law.pilot_size(_PILOT_NUMBERS, *_PILOT_SIZES)
        solver.solve_weighted(self._law.pilot(Design(size)), np.full(size, 1 / size))
        return solver

    @functools.cached_property
    def _is_quick(self) -> bool:
        polytope, rows = self._holdings.polytope, self._law.pilot(Design(_SEARCHED_N // 4))
        if polytope.positions is None or polytope.positions.most_nodes <= _QUICK_NODES:
            return True
        polytope = polytope._replace(positions=polytope.positions._replace(most_nodes=_QUICK_NODES))
        solver = HostSolver(polytope, self._aim.loss, self._holdings.safe)
        return bool(solver.solve_weighted(rows, np.full(len(rows), 1 / len(rows))).converged.all())

    def long_run(self, n: int, count: int) -> list[str]:
        text = (
            f"The search for the assets to hold is long here, and it runs for each of {count:,} samples. That may take "
            f"many minutes. With max_nodes={_QUICK_NODES} it is quick, and the bounds are wider."
        )
        return [text] if self.branches and count >= _MANY_SEARCHES and not self._is_quick else []

    def kernel(self, job: Job, model: Posed) -> Kernel:
        aim, holdings, transform = self._aim, self._holdings, model.scenarios.law.transform
        if self.branches or not runs_on_jax(job, max(self._law.dim, transform.width)):
            job.require(model.kind + (" with max_assets or min_position" if self.branches else ""), "numba")
            host = self._on_host if self.starts_from_pilot else HostSolver(holdings.polytope, aim.loss, holdings.safe)
            return host.kernel(job, transform, aim.units)
        from jkengine.solvers.portfolio.constrained.device_kernel import device_kernel

        spread = usual_spread(self._law, aim.loss.wealth)
        return device_kernel(
            job, transform, holdings.polytope, holdings.region, aim.loss, holdings.safe, aim.units, spread
        )

    def form(self, dtype: str) -> "Form":
        from jkengine.solvers.portfolio.constrained.form import mandate_form

        aim, holdings, law = self._aim, self._holdings, self._law
        if self.branches or aim.is_active:
            raise InputError("functional takes no portfolio with max_assets, min_position or a benchmark.")
        reference = law.reference() if aim.loss.measure.auxiliary_count else None
        spread = usual_spread(law, aim.loss.wealth)
        return mandate_form(holdings.polytope, aim.loss, holdings.safe, aim.units, spread, reference, dtype)


class _Valuation(Valuation):
    def __init__(self, aim: Aim) -> None:
        super().__init__(aim.values, "numba")
        self._aim, self.measure = aim, None if aim.loss.measure.kind == UTILITY else aim.loss.measure

    def losses(self, x: DecisionVector, rows: ScenarioRows) -> Floats:
        return np.asarray(self._aim.loss.of_weights(x[: rows.shape[1]], rows.T, np))

    def on_rows(self, xs: Floats, rows: ScenarioRows) -> Floats:
        loss, weights = self._aim.loss, xs[:, : rows.shape[1]]
        if loss.measure.kind == UTILITY:
            return super().on_rows(xs, rows)
        risks = best_terms(loss.measure, loss.of_weights(weights, rows.T, np)).mean(axis=1)
        return self._aim.units.of(risks + loss.penalty * ((weights - loss.target) ** 2).sum(axis=1))

    def basis_points(self, x: DecisionVector, seed: int) -> BasisPoints | None:
        return self._aim.basis_points(x, seed)


def _identity(aim: Aim, mandate: Mandate, holdings: Holdings) -> list[IdentityItem]:
    """With no mandate it is the aim's alone, as sweeps have stored it for leveraged utilities."""
    polytope = holdings.polytope
    terms = [
        mandate.trades.costs,
        polytope.anchor,
        polytope.anchor_cost,
        polytope.rows,
        polytope.row_lower,
        polytope.row_upper,
        *(mandate.positions or ()),
    ]
    return [*aim.identity(), *([] if mandate.is_empty else terms)]  # type: ignore[list-item]


def _with_means(make: Callable[[Mandate], Model], mandate: Mandate, gross: Floats, slack: float) -> Model:
    limits = (
        limit._replace(by_weight=gross - 1, lower=limit.lower - slack) if limit.is_estimated else limit
        for limit in mandate.limits
    )
    return make(mandate._replace(limits=tuple(limits)))


def mandated_model(kind: str, names: tuple[str, ...], law: Law, region: Region, aim: Aim, mandate: Mandate) -> Model:
    holdings = Holdings(names, region, mandate, aim.auxiliaries)
    with_means = functools.partial(
        _with_means, functools.partial(mandated_model, kind, names, law, region, aim), mandate
    )
    return Model(
        kind=kind,
        sense="max",
        decisions=holdings,
        scenarios=Returns(law, names, aim.explain_failure),
        solver=_Solver(aim, holdings, law),
        valuation=_Valuation(aim),
        truth=mandate_truth(aim, holdings, law),
        identity=Identity(functools.partial(_identity, aim, mandate, holdings)),
        with_means=with_means if any(limit.is_estimated for limit in mandate.limits) else None,
    )
