"""The portfolio that users write."""

from collections.abc import Iterable
from typing import Any, cast

from numpy.typing import ArrayLike

from jkengine import _checks, _labels, _limits
from jkengine._errors import InputError
from jkengine._front import inner_of
from jkengine._types import Bounds, Decision
from jkengine.problems.model import Model, ProblemFront
from jkengine.problems.portfolio import return_models
from jkengine.problems.portfolio.assets import Assets, Returns
from jkengine.problems.portfolio.exact import UtilityTruth
from jkengine.problems.portfolio.expected_utility import ExpectedUtility
from jkengine.problems.portfolio.utility_roles import UtilitySolver, UtilityValuation
from jkengine.problems.roles.decisions import Decisions
from jkengine.problems.roles.identity import Identity
from jkengine.problems.roles.names import check_names
from jkengine.problems.utilities import Power, Utility
from jkengine.sampling.distributions import AnyDistribution
from jkengine.solvers.domains.simplex import SimplexRegion

_DEFAULT_UTILITY = Power(0.2)


class Portfolio(ProblemFront):
    """Maximise E u(ξ·x) − penalty·‖x − target‖² over weights x that sum to 1.

    Parameters
    ----------
    gross_returns : distribution
        Of ξ, in which 1.05 is a gain of 5%.
    utility : Power, Log, CRRA or Exponential
        The function u of final wealth.
    target : array_like, dict or Series, optional
        The weights that the penalty draws towards.
    penalty : float
        The cost of squared distance from the target.
    bounds : (lower, upper)
        The least and the greatest weight: each a number, a sequence, or a dict or Series by name.
    names : sequence of str, optional
        One for each asset. By default the pandas labels that the distribution was made with.

    Raises
    ------
    InputError
        If the returns look like net ones, no weights fit the bounds, or the expectation is infinite.

    References
    ----------
    Partani, Morton and Popova (2006), Jackknife Estimators for Reducing Bias in Asset Allocation.

    Examples
    --------
    >>> returns = jk.LogNormal([0.0, 0.02], np.diag([0.0, 0.04]))
    >>> problem = jk.Portfolio(returns, jk.CRRA(5), names=["cash", "stock"])
    >>> jk.exact(problem).x.round(2)
    array([0.8, 0.2])
    """

    def __init__(
        self,
        gross_returns: AnyDistribution,
        utility: Utility = _DEFAULT_UTILITY,
        target: Decision = None,
        penalty: float = 0.0,
        bounds: Bounds = (0.0, 1.0),
        names: Iterable[str] | None = None,
    ) -> None:
        assets = Assets.of(gross_returns, names, bounds)
        if not isinstance(utility, Utility):
            raise InputError(
                f"utility must be jk.Power(g), jk.Log(), jk.CRRA(a) or jk.Exponential(a), not {utility!r}."
            )
        law, region = inner_of(assets.gross_returns), cast(SimplexRegion, inner_of(assets.domain))
        decisions = Decisions(assets.names, region)
        self.scenarios, self.domain, self.utility = assets.gross_returns, assets.domain, utility
        self.horizon = law.periods
        self.penalty = _checks.number("penalty", penalty, least=0)
        if self.penalty and target is None:
            raise InputError(f"penalty = {penalty} needs a target to measure the distance from.")
        self.target = None if target is None else decisions.read("target", target)[0]

        objective = ExpectedUtility(utility, law, region, self.penalty, self.target)
        returns = Returns(law, assets.names, objective.require_defined)
        solver, valuation, truth = (
            UtilitySolver(objective),
            UtilityValuation(objective),
            UtilityTruth(objective, returns),
        )
        kind, identity = type(self).__name__, Identity(objective.identity)
        super().__init__(Model(kind, "max", decisions, returns, solver, valuation, truth, identity))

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
        rows, names = return_models.net_returns(table)
        horizon = _checks.integer("horizon", horizon, 1, _limits.MAX_HORIZON)
        if options.get("names") is not None:
            columns, names = names, list(check_names(options["names"], rows.shape[1]))
            rows = rows[:, _labels.permutation(columns, names) or slice(None)]
        return cls(return_models.fit(rows, model, horizon), **{**options, "names": names})

    def __repr__(self) -> str:
        return f"Portfolio({self.scenarios!r}, {self.utility!r})"
