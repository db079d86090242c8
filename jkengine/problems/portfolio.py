"""The asset allocation model of Partani, Morton and Popova (2006)."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jkengine import _checks, _labels, _limits
from jkengine._errors import InputError
from jkengine._types import Floats
from jkengine.problems import return_models
from jkengine.problems.certainty_equivalent import CertaintyEquivalent
from jkengine.problems.model import Model, Optimum, Valuer
from jkengine.problems.names import check_names, weight_domain
from jkengine.problems.portfolio_exact import TrueLoss, true_loss
from jkengine.problems.utilities import Power, Utility
from jkengine.sampling import host
from jkengine.sampling.distributions import Distribution, Normal, in_order_of, require_distribution
from jkengine.sampling.samplers import Design
from jkengine.solvers.accelerators import accelerator_present
from jkengine.solvers.batch import Job, Kernel, Units
from jkengine.solvers.spectral import minimise
from jkengine.solvers.utility_loss import LOG_EXPONENT, RELATIVE_TOLERANCE, UtilityLoss, tolerance_for

_DEFAULT_UTILITY = Power(0.2)
_EXACT_TOLERANCE = 1e-11
_SPARSE_START = 32
_DEFAULT_NUMBERS = 500_000


class Portfolio(Model):
    """Maximise E u(ξ·x) − penalty·‖x − target‖² over weights x that sum to 1.

    Args:
        gross_returns: The distribution of ξ, in which 1.05 is a gain of 5%.
        utility: ``Power``, ``Log``, ``CRRA`` or ``Exponential``.
        target: The weights that the penalty draws towards, in order or by name.
        penalty: The cost of squared distance from the target.
        bounds: The least and the greatest weight: each a number, a sequence, or a dict or Series by name.
        names: One for each asset. By default the pandas labels that the distribution was made with.
    """

    sense = "max"

    def __init__(
        self,
        gross_returns: Distribution,
        utility: Utility = _DEFAULT_UTILITY,
        target: Any = None,
        penalty: float = 0.0,
        bounds: tuple[Any, Any] = (0.0, 1.0),
        names: Iterable[str] | None = None,
    ) -> None:
        dim = require_distribution("gross_returns", gross_returns).dim
        names = gross_returns._labels if names is None else names
        self.names, self._is_named = check_names(names, dim), names is not None
        self.scenarios = gross_returns = in_order_of(self.names, gross_returns)
        if not isinstance(utility, Utility):
            raise InputError(
                f"utility must be jk.Power(g), jk.Log(), jk.CRRA(a) or jk.Exponential(a), not {utility!r}."
            )
        self.utility, self.domain = utility, weight_domain(self.names, self._is_named, bounds)
        self.penalty = _checks.number("penalty", penalty, least=0)
        if self.penalty and target is None:
            raise InputError(f"penalty = {penalty} needs a target to measure the distance from.")
        self.target = None if target is None else self._vector("target", target)[0]
        self.horizon = 1

        centre = gross_returns._centre()
        if not np.median(centre) > 0.5 or centre.min() < 0.1:
            raise InputError(
                f"gross_returns has typical values as low as {centre.min():.3g}, which look like net returns. "
                "A gain of 5% is 1.05 here: add 1, or use Portfolio.from_returns."
            )
        self._typical = self._wealth = float(np.median(centre))
        self._expansion = utility._about(self._wealth)
        self._require_finite_expectation()
        if self._expansion.exponent < 0:
            self._wealth = self._relevant_wealth()
            self._expansion = utility._about(self._wealth)
        work = max(dim, gross_returns._transform.width) * (1 + dim / 200)
        self._default_n = int(np.clip(_DEFAULT_NUMBERS / work, 1_000, 100_000))
        self._exact_is_cheap = isinstance(gross_returns, Normal) or gross_returns._support_size() * dim <= 1e6

    @classmethod
    def from_returns(cls, table: Any, model: str = "empirical", horizon: int = 1, **options: Any) -> "Portfolio":
        """A portfolio from an array or DataFrame of net returns, in which 0.05 is a gain of 5%.

        Args:
            table: One row a period and one column an asset.
            model: 'empirical' draws rows. 'normal' is fitted to the returns; 'lognormal' and
                'student' are fitted to the log returns.
            horizon: The number of independent periods that one scenario compounds.
            **options: The other arguments of ``Portfolio``.
        """
        rows, names = return_models.net_returns(table)
        horizon = _checks.integer("horizon", horizon, 1, _limits.MAX_HORIZON)
        if options.get("names") is not None:
            columns, names = names, list(check_names(options["names"], rows.shape[1]))
            rows = rows[:, _labels.permutation(columns, names) or slice(None)]
        portfolio = cls(return_models.fit(rows, model, horizon), **{**options, "names": names})
        portfolio.horizon = horizon
        return portfolio

    def _relevant_wealth(self) -> float:
        """A steep utility keeps its digits only near the wealth that it is expanded about. Where a good portfolio's
        certainty equivalent is far from the typical wealth, as over long horizons, it takes that one's place."""
        exponent, exponential = self._expansion.exponent, self._expansion.exponential
        design = Design(int(np.clip(2**20 // self.scenarios._transform.width, 8, 1024)))
        pilot = self._draw_pilot(design) / self._typical

        def sure_levels(wealth: Floats) -> Floats:
            with np.errstate(all="ignore"):
                levels = exponent * (wealth - 1 if exponential else np.log(wealth))
                sure = (np.logaddexp.reduce(levels, axis=0) - np.log(len(wealth))) / exponent
            return np.nan_to_num(sure, nan=-1e300, neginf=-1e300)

        centre, best = self.domain._centre(), self.domain._vertex(-sure_levels(pilot))
        level = sure_levels(pilot @ np.transpose([centre, best, (centre + best) / 2])).max()
        wealth = self._typical * float(1 + level if exponential else np.exp(min(level, 700)))
        return wealth if 2 < abs(exponent * level) < 250 and wealth > 0 else self._typical

    def _require_finite_expectation(self) -> None:
        tails, expansion = self.scenarios._tails, self._expansion
        if expansion.exponential:
            infinite = tails == "student" or (tails != "light" and self.domain.lower.min() < 0)
        else:
            infinite = tails == "logstudent" and expansion.exponent != LOG_EXPONENT
        if infinite:
            mend = "Use log or exponential utility without short sales" if tails != "student" else "Use log=True"
            raise InputError(
                f"The expectation of {self.utility!r} is infinite under the heavy tails of these returns. "
                f"{mend}, or the empirical or lognormal model."
            )

    def _loss(self, dtype: str = "float64") -> UtilityLoss:
        real = np.dtype(dtype).type
        return UtilityLoss(
            wealth=real(self._wealth),
            exponent=real(self._expansion.exponent),
            exponential=real(self._expansion.exponential),
            penalty=real(self.penalty / self._expansion.slope),
            target=np.zeros(self.domain.dim, dtype) if self.target is None else self.target.astype(dtype),
            short=real(-self.domain.lower.clip(max=0).sum()),
            rtol=real(RELATIVE_TOLERANCE[dtype]),
        )

    @property
    def _units(self) -> Units:
        return Units(self._expansion.level, -self._expansion.slope)

    def _kernel(self, job: Job) -> Kernel:
        transform, domain = self.scenarios._transform, self.domain
        if job.backend == "jax" or (job.backend == "auto" and (job.dtype != "float64" or accelerator_present())):
            from jkengine.solvers.nested import nested_kernel

            start = domain._centre() if job.candidate is None else job.candidate
            return nested_kernel(job, transform, domain.dim, self._loss(job.dtype), domain, start, self._units)
        from jkengine.solvers.fused_portfolio import portfolio_kernel

        self._require_backend(job, "numba")
        # Newton's method pays for every free weight, so it starts from few.
        start = domain._vertex(-self.scenarios._centre())
        if job.candidate is not None and (job.candidate > domain.lower).sum() <= _SPARSE_START:
            start = job.candidate
        return portfolio_kernel(job, transform, self._loss(), domain, start, self._units)

    def _values(self, x: Floats, scenarios: Floats) -> Floats:
        loss = self._loss()
        self._require_wealth(scenarios @ x, "The portfolio")
        with np.errstate(all="ignore"):
            return self._units.of(loss.losses(x, scenarios.T / loss.wealth - 1, host.xp))

    def _valuer(self, backend: str, dtype: str) -> Valuer:
        if backend == "numba" or (backend == "auto" and dtype == "float64"):
            return Valuer(self._values, "numba", "float64")
        from jkengine.solvers.nested import losses_on_device

        def values(x: Floats, scenarios: Floats) -> Floats:
            self._require_wealth(scenarios @ x, "The portfolio")
            return self._units.of(losses_on_device(self._loss(dtype), x, scenarios, dtype))

        return Valuer(values, "jax", dtype)

    def _inspect(self, scenarios: Floats) -> None:
        super()._inspect(scenarios)
        if self.domain.lower.min() >= 0:
            scenarios = scenarios[scenarios.min(axis=1) <= 0]
        self._require_wealth((scenarios * self.domain._vertex(scenarios)).sum(axis=1), "A feasible portfolio")

    def _scenario_labels(self) -> Sequence[Any]:
        return self.names

    def _admit_data(self, data: Any) -> tuple[Floats, list[str]]:
        if data is None:
            return super()._admit_data(data)
        if self.horizon > 1:
            raise InputError(
                f"Rows of data are single periods, but this portfolio compounds {self.horizon}. Use horizon=1."
            )
        if hasattr(data, "columns") and self.names != check_names(None, len(self.names)):
            places = _labels.positions(list(data.columns), self.names)
            if None in places:
                raise InputError(f"data has no column for the asset {self.names[places.index(None)]!r}.")
            data = data[[data.columns[place] for place in places]]
        data = self._in_own_order("data", data)
        rows = self._admit_scenarios("data", data, 2)
        if np.median(rows) < 0.5:
            return 1 + return_models.net_returns(data)[0], ["Took data as net returns."]
        if not 0.5 < np.median(rows) / self._typical < 2:
            raise InputError(
                f"data has typical values of {np.median(rows):.3g}, which are neither net nor gross returns."
            )
        return rows, []

    def _require_wealth(self, wealth: Floats, holder: str) -> None:
        if not self._expansion.exponential and (wealth <= 0).any():
            raise InputError(
                f"{holder} ends a scenario with wealth {wealth.min():.3g} ≤ 0, where {self.utility!r} is undefined. "
                "Use lognormal returns (model='lognormal' or jk.LogNormal), tighter bounds, or jk.Exponential."
            )

    @functools.cached_property
    def _true_loss(self) -> TrueLoss:
        return true_loss(self.scenarios, self._loss(), self.domain, self._inspect)

    def _exact(self) -> Optimum:
        true, loss = self._true_loss, self._loss()
        scale = true.scale + 2 * loss.penalty
        with np.errstate(all="ignore"):
            best = minimise(
                true.value_and_gradient,
                self.domain._set(),
                self.domain._centre(),
                lambda value: tolerance_for(_EXACT_TOLERANCE, scale, loss.exponent, value),
                1 / np.float64(scale),
                host.xp,
            )
        certificate = float(best.certificate * self._expansion.slope)
        return Optimum(best.x, float(self._units.of(best.value)), true.method, certificate, bool(best.converged))

    def _exact_value(self, x: Floats) -> float:
        with np.errstate(all="ignore"):
            return float(self._units.of(self._true_loss.value_and_gradient(x)[0]))

    def _basis_points(self, x: Floats, seed: int) -> CertaintyEquivalent:
        return CertaintyEquivalent(x, self.scenarios, self._loss(), self._expansion, self.domain, self.horizon, seed)

    def _equal_weights(self) -> Floats:
        return np.full(self.domain.dim, 1 / self.domain.dim)

    def _admit_values(self, name: str, x: Floats) -> tuple[Floats, list[str]]:
        return self.domain._admit(name, x, self.names)

    def _identity(self) -> list[Any]:
        target = self.target if self.penalty else 0.0
        utility = [type(self.utility).__name__, *vars(self.utility).values()]
        return [*self.scenarios._identity(), *utility, self.penalty, target, self.domain.lower, self.domain.upper]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_true_loss"}

    def __repr__(self) -> str:
        return f"Portfolio({self.scenarios!r}, {self.utility!r})"
