"""The portfolio that users write."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, cast

from numpy.typing import ArrayLike

from jkengine import _checks, _labels, _limits
from jkengine._errors import InputError
from jkengine._front import inner_of, replace_inner
from jkengine._types import Bounds, Decision
from jkengine.problems.model import Model, ProblemFront, add_doubts
from jkengine.problems.portfolio import return_models
from jkengine.problems.portfolio.assets import Assets
from jkengine.problems.portfolio.benchmark import ActiveReturns, Benchmark, series_in
from jkengine.problems.portfolio.expected_utility import ExpectedUtility
from jkengine.problems.portfolio.groups import Groups
from jkengine.problems.portfolio.limits import Mandate, positions_of
from jkengine.problems.portfolio.stale_prices import stale_price_doubts
from jkengine.problems.portfolio.tradeoff import MeanAgainstRisk
from jkengine.problems.portfolio.utility_roles import utility_model
from jkengine.problems.portfolio.wording import risk_wording, utility_wording
from jkengine.problems.risks import MeanRisk, Risk, StandardDeviation, Variance, measure_of
from jkengine.problems.roles.decisions import Decisions
from jkengine.problems.roles.names import check_names
from jkengine.problems.utilities import Power, Utility
from jkengine.sampling.distributions import DistributionLike
from jkengine.sampling.laws import Law
from jkengine.solvers.domains.region import Region
from jkengine.solvers.domains.simplex import SimplexRegion

_DEFAULT_UTILITY = Power(0.2)
_IDLE_COSTS = (
    "costs have no effect here: they lower the mean return, and a variance or a standard deviation alone ignores "
    "that. Weigh the risk against the mean with jk.MeanRisk (--aversion), or limit trading with turnover."
)
_EMPTY_BOOK = (
    "With budget=0, holding nothing has no risk. Weigh the risk against the mean with jk.MeanRisk (--aversion), or "
    "set min_return."
)


class Portfolio(ProblemFront):
    """Choose weights x that sum to 1, for the greatest expected utility or the least risk.

    With a utility the objective is E u(ξ·x − costs paid). With a risk it is minus that risk of the loss
    1 − (ξ·x − costs paid). Either way it is maximised, less penalty·‖x − target‖².

    Parameters
    ----------
    gross_returns : distribution
        Of ξ, in which 1.05 is a gain of 5%.
    utility : Power, Log, CRRA or Exponential
        The function u of final wealth.
    target : array_like, dict or Series, optional
        The weights that the penalty draws towards.
    penalty : float, optional
        The cost of squared distance from the target.
    bounds : (lower, upper), or dict of such pairs
        The least and the greatest weight: each a number, None, a sequence, or a dict or Series by name.
    names : sequence of str, optional
        One for each asset. By default the pandas labels that the distribution was made with.
    risk : CVaR, Variance, StandardDeviation, Shortfall, Entropic or MeanRisk, optional
        In place of a utility.
    groups : dict, Series or DataFrame, optional
        Each asset's label or labels, such as ``{"AAPL": ["Tech", "US"], "XOM": "Energy"}``. In a constraint a
        label is the sum of its assets' weights. Numbers are shares and booleans are flags, as in
        ``{"fund": {"Bank": 0.4, "Tech": 0.6}}``.
    constraints : str, LinearConstraint or sequence of them, optional
        Text such as ``"Energy >= 0.5 * Tech"``, or ``scipy.optimize.LinearConstraint`` on the weights.
    previous : array_like, dict, Series or 'equal', optional
        The weights that are held now. Cash is spent, and holdings that are not among the assets are sold.
    costs : float, array_like, dict or Series
        The share of each amount traded that is paid: costs·abs(x − previous) comes off the return of each scenario.
        To spread it over the periods that you will hold for, divide it by their number.
    turnover : float, optional
        The most that the sum of abs(x − previous) may be. It counts both buying and selling.
    leverage : float, optional
        The most that the sum of abs(x) may be. Short sales also need a negative lower bound.
    min_return : float, optional
        The least mean net return, after costs, under the model.
    max_assets : int, optional
        The most assets that may be held, long or short.
    min_position : float, optional
        The least absolute weight of an asset that is held.
    max_nodes : int
        Those two limits need a search, which ends after so many solves. Its certificate then says what may be lost.
    benchmark : array_like, dict, Series or 'equal', optional
        Its weights. Every risk and mean is then one of the active return: the portfolio's less the benchmark's.
        ``from_returns`` also takes a Series of its returns, or the name of the column that holds them.
    budget : float
        The sum of the weights, which is 0 for a market-neutral book. The rest of the wealth earns nothing.

    Raises
    ------
    InputError
        If the returns look like net ones, the objective is infinite, or the constraints conflict. It then names
        a few that do.

    References
    ----------
    Partani, Morton and Popova (2006), Jackknife Estimators for Reducing Bias in Asset Allocation.

    Examples
    --------
    >>> returns = jk.LogNormal([0.0, 0.02], np.diag([0.0, 0.04]))
    >>> problem = jk.Portfolio(returns, jk.CRRA(5), names=["cash", "stock"])
    >>> jk.exact(problem).x.round(2)
    array([0.8, 0.2])

    >>> returns = jk.Normal([1.01, 1.02, 1.02], np.diag([0.001, 0.004, 0.004]))
    >>> problem = jk.Portfolio(
    ...     returns, names=["bond", "A", "B"], risk=jk.CVaR(0.95), groups={"A": "stocks", "B": "stocks"},
    ...     constraints="stocks >= 60%",
    ... )
    >>> best = jk.exact(problem)
    >>> best.x.round(6), best.binding
    (array([0.4, 0.3, 0.3]), ('stocks >= 60%',))
    """

    def __init__(
        self,
        gross_returns: DistributionLike,
        utility: Utility = _DEFAULT_UTILITY,
        target: Decision = None,
        penalty: float | None = None,
        bounds: Bounds = (0.0, 1.0),
        names: Iterable[str] | None = None,
        *,
        risk: Risk | None = None,
        groups: Groups | None = None,
        constraints: object = None,
        previous: Decision = None,
        costs: Decision = 0.0,
        turnover: float | None = None,
        leverage: float | None = None,
        min_return: float | None = None,
        max_assets: int | None = None,
        min_position: float | None = None,
        max_nodes: int = 100_000,
        benchmark: Decision = None,
        budget: float = 1.0,
    ) -> None:
        budget = _checks.number("budget", budget, least=0)
        if (risk is None and (benchmark is not None or budget != 1)) or (benchmark is not None and budget != 1):
            raise InputError(
                "A benchmark, or a budget other than 1, needs a risk in place of a utility, such as "
                "jk.StandardDeviation() (--risk deviation). The two cannot be combined."
            )
        assets = Assets.of(gross_returns, names, bounds, budget)
        if risk is not None and utility is not _DEFAULT_UTILITY and utility is not None:
            raise InputError(f"Give a utility or a risk, not both {utility!r} and {risk!r}.")
        if risk is None and not isinstance(utility, Utility):
            hint = " Pass a risk measure as risk=." if isinstance(utility, Risk) else ""
            raise InputError(
                f"utility must be jk.Power(g), jk.Log(), jk.CRRA(a) or jk.Exponential(a), not {utility!r}.{hint}"
            )
        law, region = inner_of(assets.gross_returns), inner_of(assets.domain)
        decisions = Decisions(assets.names, region)
        self.scenarios, self.domain, self.horizon = assets.gross_returns, assets.domain, law.periods
        self.utility, self.risk = utility if risk is None else None, risk
        self.penalty = 0.0 if penalty is None else _checks.number("penalty", penalty, least=0)
        if self.penalty and target is None:
            raise InputError(f"penalty = {penalty} needs a target to measure the distance from.")
        self.target = None if target is None else decisions.read("target", target)[0]
        if benchmark is not None and not isinstance(benchmark, Benchmark):
            benchmark = Benchmark.of_weights(benchmark, decisions, law)
        own_law, law, is_active = law, law if benchmark is None else benchmark.law, benchmark is not None

        mandate = Mandate.of(
            decisions, law, groups=groups, constraints=constraints, previous=previous, costs=costs, turnover=turnover,
            leverage=leverage, min_return=min_return, budget=budget,
            positions=positions_of(law.dim, max_assets, min_position, max_nodes),
        )  # fmt: skip

        tradeoff = MeanAgainstRisk(assets.names, region, mandate, risk, self.penalty, is_active)
        decisions.held = mandate.held
        model = replace(self._model(decisions, law, region, mandate, is_active), tradeoff=tradeoff)
        if benchmark is not None:
            model = replace(model, scenarios=ActiveReturns(model.scenarios, own_law, benchmark))
        super().__init__(model)
        add_doubts(self, [*assets.doubts, *mandate.doubts])
        if target is not None and penalty is None:
            add_doubts(self, ["target has no effect without a penalty."])

    def _model(self, decisions: Decisions, law: Law, region: Region, mandate: Mandate, is_active: bool) -> Model:
        kind, risk = type(self).__name__, self.risk
        if risk is None:
            objective = ExpectedUtility(
                cast(Utility, self.utility), law, cast(SimplexRegion, region), self.penalty, self.target
            )
            wording = utility_wording(objective)
            if mandate.is_empty and not objective.may_be_ruined:
                return replace(utility_model(kind, decisions, objective), own_wording=wording)
        else:
            wording = risk_wording(measure_of(risk), self.penalty > 0, law.periods, is_active)
        # Only these portfolios need HiGHS and the general solvers, which take a while to import.
        from jkengine.problems.portfolio.aims import RiskAim, UtilityAim
        from jkengine.problems.portfolio.mandate_roles import mandated_model

        aim = (
            UtilityAim(objective, mandate)
            if risk is None
            else RiskAim(risk, law, region, self.penalty, self.target, mandate, is_active)
        )
        is_spread = isinstance(risk, Variance | StandardDeviation)
        if is_spread and mandate.trades.costs.any() and not any(limit.is_estimated for limit in mandate.limits):
            aim.doubts += (_IDLE_COSTS,)  # Not warned of yet, since a frontier does count them.
        if not (mandate.budget or isinstance(risk, MeanRisk) or any(limit.is_estimated for limit in mandate.limits)):
            aim.doubts += (_EMPTY_BOOK,)
        return replace(mandated_model(kind, decisions.names, law, region, aim, mandate), own_wording=wording)

    @classmethod
    def from_returns(cls, table: ArrayLike, model: str = "empirical", horizon: int = 1, **options: Any) -> "Portfolio":
        """A portfolio from a table of net returns, in which 0.05 is a gain of 5%.

        Parameters
        ----------
        table : array_like or DataFrame of shape (periods, assets)
            A DataFrame's columns name the assets.
        model : {'empirical', 'normal', 'lognormal', 'student'}
            'empirical' draws rows. 'normal' is fitted to the returns, and the other two to the log returns.
        horizon : int
            The number of independent periods that one scenario compounds.
        **options
            The other arguments of ``Portfolio``.

        Returns
        -------
        Portfolio

        Raises
        ------
        InputError
            If a value is missing, or the table looks like prices, gross returns or percentages.

        Examples
        --------
        >>> table = pd.DataFrame({"bonds": [0.01, 0.0, 0.01], "stocks": [0.05, -0.06, 0.04]})
        >>> jk.Portfolio.from_returns(table, utility=jk.CRRA(5)).names
        ('bonds', 'stocks')
        """
        horizon = _checks.integer("horizon", horizon, 1, _limits.MAX_HORIZON)
        table, series = series_in(table, options.get("benchmark"))
        rows, names = return_models.net_returns(table)
        if options.get("names") is not None:
            columns, names = names, list(check_names(options["names"], rows.shape[1]))
            rows = rows[:, _labels.permutation(columns, names) or slice(None)]
        returns = return_models.fit(rows, model, horizon)
        inner_of(returns).basis = inner_of(returns).basis or f"under a {model} model of the table's {len(rows):,} rows"
        if series is not None:
            options["benchmark"] = Benchmark.of_series(
                series, table, rows, model, horizon, isinstance(options["benchmark"], str)
            )
            options["benchmark"].law.basis = inner_of(returns).basis
        problem = cls(returns, **{**options, "names": names})
        replace_inner(problem, inner_of(problem).dated_by(table))
        told = getattr(table, "attrs", {}).get("warnings", ())
        stale = stale_price_doubts(rows, problem.names, getattr(table, "axes", [None])[0])
        add_doubts(problem, [doubt for doubt in stale if doubt not in told])
        return problem

    def __repr__(self) -> str:
        return f"Portfolio({self.scenarios!r}, {self.risk or self.utility!r})"
