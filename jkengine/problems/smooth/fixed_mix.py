"""A fixed-mix strategy over several periods: the string-form model of Mulvey and others."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax

from jkengine import _checks
from jkengine._errors import InputError
from jkengine._types import Array, Bounds
from jkengine.problems.model import add_doubts
from jkengine.problems.portfolio.assets import Assets
from jkengine.problems.roles.solver import Promise
from jkengine.problems.smooth.front import Problem
from jkengine.problems.smooth.objective import MeanObjective, Setting, one_number_a_scenario
from jkengine.problems.smooth.roles import DeviceValuation, GradientSolver, smooth_model
from jkengine.problems.utilities import Utility, expansion_of
from jkengine.sampling.distributions import Discrete, DistributionLike, Independent, law_of
from jkengine.solvers.batch import Job
from jkengine.solvers.smooth.mean_loss import MeanLoss
from jkengine.solvers.smooth.sampled import Scaling

_MAX_PERIODS = 120
_MAX_STARTS = 100


@dataclass(frozen=True)
class _FinalUtility:
    """Equal for equal utilities, so that such problems share a compilation."""

    function: Callable[[Array], Array] | None

    def __call__(self, x: Array, scenario: Array, parameters: dict[str, Array]) -> Array:
        periods = scenario.reshape(-1, len(x) + 1)
        growth, claims = periods[:, :-1] @ x, periods[:, -1]
        wealth = lax.fori_loop(
            0, len(periods), lambda t, wealth: wealth * growth[t] - claims[t], parameters["wealth"], unroll=True
        )
        if self.function is not None:
            return self.function(wealth)
        level, slope, exponent, exponential = parameters["expansion"]
        relative = wealth / parameters["wealth"]
        argument = jnp.where(exponential, relative - 1, jnp.log(jnp.where(exponential, 1.0, relative)))
        return level + slope * jnp.expm1(exponent * argument) / exponent


class _SeveralStarts(GradientSolver):
    def __init__(self, objective: MeanObjective, starts: int) -> None:
        super().__init__(objective)
        self._starts, self.default_n = starts, 1_000

    def promise(self) -> Promise:
        doubt = (
            "A fixed-mix objective need not be concave, so its solves are local. A bound holds only if they found "
            "the optimum."
        )
        return Promise("local, the best of several starts", "The utility must be differentiable.", doubts=(doubt,))

    def form(self, dtype: str) -> None:
        return None

    def sample_loss(self, job: Job, scaling: Scaling) -> MeanLoss:
        """The other starts are near the corners that favour each asset in turn."""
        region = self.objective.region
        loss: MeanLoss = self.objective.loss(job.dtype, scaling)
        favoured = np.eye(region.dim)[np.unique(np.linspace(0, region.dim - 1, self._starts - 1).round().astype(int))]
        starts = 0.9 * region.vertex(-favoured) + 0.1 * region.centre()
        return loss._replace(other_starts=starts.astype(job.dtype)) if len(starts) else loss


class FixedMix(Problem):
    """Maximise the expected utility of final wealth, rebalancing to the weights x every period.

    Wealth moves as w ← w·(ξ·x) − claim. A scenario holds each period's gross returns and then its claim.
    The objective need not be concave, so each sample is solved from several starts, and solves are local.

    Parameters
    ----------
    gross_returns : distribution
        Of one period's ξ. Periods are independent.
    periods : int
        How many, up to 120.
    utility : Power, Log, CRRA, Exponential or callable
        A callable is a JAX function of final wealth.
    claims : distribution, optional
        Of one period's net outflow.
    wealth : float
        At the start.
    bounds : (lower, upper)
        The least and the greatest weight, as in ``Portfolio``.
    names : sequence of str, optional
        One for each asset.
    starts : int
        The number of starting points.

    Raises
    ------
    InputError
        If the returns look like net ones, or JAX cannot trace the utility.

    References
    ----------
    Rush, Mulvey, Mitchell and Willemain (2000), Stratified Filtered Sampling in Stochastic Optimization.

    Examples
    --------
    >>> problem = jk.FixedMix(jk.LogNormal([0.01, 0.05], np.diag([0, 0.04])), 3, jk.Log())
    >>> round(jk.evaluate(problem, [1, 0], n=10).estimate, 6)
    0.03
    """

    def __init__(
        self,
        gross_returns: DistributionLike,
        periods: int,
        utility: Utility | Callable[[Array], Array],
        *,
        claims: DistributionLike | None = None,
        wealth: float = 1.0,
        bounds: Bounds = (0.0, 1.0),
        names: Iterable[str] | None = None,
        starts: int = 4,
    ) -> None:
        if not np.median(law_of("gross_returns", gross_returns).centre()) > 0.5:
            raise InputError(
                "gross_returns has typical values near 0, which look like net returns. A gain of 5% is 1.05 here."
            )
        outflow = Discrete([0.0], [1.0]) if claims is None else claims
        if law_of("claims", outflow).dim != 1:
            raise InputError(f"claims must be a distribution of one number a period, not of {outflow.dim}.")
        if not isinstance(utility, Utility) and not callable(utility):
            raise InputError(
                f"utility must be one such as jk.Log(), or a JAX function of final wealth, not {utility!r}."
            )
        self.periods, self.utility = _checks.integer("periods", periods, 1, _MAX_PERIODS), utility
        self.starts = _checks.integer("starts", starts, 1, _MAX_STARTS)
        wealth = _checks.number("wealth", wealth, above=0)
        parameters = {
            "wealth": wealth,
            **({"expansion": np.array(expansion_of(utility, wealth))} if isinstance(utility, Utility) else {}),
        }
        objective = _FinalUtility(None if isinstance(utility, Utility) else utility)
        assets = Assets.of(gross_returns, names, bounds)
        scenarios = Independent(*[assets.gross_returns, outflow] * self.periods)
        setting = Setting.of(scenarios, assets.domain, "max", parameters, assets.names if assets.is_named else None)
        mean = MeanObjective(one_number_a_scenario(objective, setting), setting)
        model = smooth_model(type(self).__name__, _SeveralStarts(mean, self.starts), DeviceValuation(mean), None)
        self._show(objective, setting, model)
        add_doubts(self, assets.doubts)

    def __repr__(self) -> str:
        return f"FixedMix({self.domain.dim} assets, {self.periods} periods)"
