"""A fixed-mix strategy over several periods: the string-form model of Mulvey and others."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jkengine import _checks
from jkengine._errors import InputError
from jkengine._types import Array, Floats
from jkengine.problems.names import check_names, weight_domain
from jkengine.problems.smooth import Problem
from jkengine.problems.utilities import Utility
from jkengine.sampling.distributions import Discrete, Distribution, Independent, in_order_of, require_distribution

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


class FixedMix(Problem):
    """Maximise the expected utility of final wealth, rebalancing to the weights x every period.

    Wealth moves as w ← w·(ξ·x) − claim. A scenario holds each period's gross returns and then its claim.
    The objective need not be concave, so each sample is solved from several starts, and solves are local.

    Args:
        gross_returns: The distribution of one period's ξ. Periods are independent.
        periods: How many.
        utility: One of jkengine's utilities, or a JAX function of final wealth.
        claims: The distribution of one period's net outflow, if any.
        wealth: At the start.
        bounds: The least and the greatest weight.
        names: One for each asset.
        starts: The number of starting points.
    """

    _guarantee_if_convex = "local, the best of several starts"
    _advice = "The utility must be differentiable."

    def __init__(
        self,
        gross_returns: Distribution,
        periods: int,
        utility: Utility | Callable[[Array], Array],
        *,
        claims: Distribution | None = None,
        wealth: float = 1.0,
        bounds: tuple[Any, Any] = (0.0, 1.0),
        names: Iterable[str] | None = None,
        starts: int = 4,
    ) -> None:
        dim = require_distribution("gross_returns", gross_returns).dim
        if not np.median(gross_returns._centre()) > 0.5:
            raise InputError(
                "gross_returns has typical values near 0, which look like net returns. A gain of 5% is 1.05 here."
            )
        outflow = Discrete([0.0], [1.0]) if claims is None else require_distribution("claims", claims)
        if outflow.dim != 1:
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
            **({"expansion": np.array(utility._about(wealth))} if isinstance(utility, Utility) else {}),
        }
        objective = _FinalUtility(None if isinstance(utility, Utility) else utility)
        names = gross_returns._labels if names is None else names
        assets = check_names(names, dim)
        scenarios = Independent(*[in_order_of(assets, gross_returns), outflow] * self.periods)
        domain = weight_domain(assets, names is not None, bounds)
        super().__init__(
            objective, scenarios, domain, "max", parameters=parameters, names=None if names is None else assets
        )
        self._default_n = 1_000

    @property
    def _doubts(self) -> tuple[str, ...]:
        return (
            "A fixed-mix objective need not be concave, so its solves are local. A bound holds only if they found "
            "the optimum.",
        )

    def _other_starts(self) -> Floats | None:
        """Near the corners that favour each asset in turn."""
        dim, centre = self.domain.dim, self.domain._centre()
        favoured = np.eye(dim)[np.unique(np.linspace(0, dim - 1, self.starts - 1).round().astype(int))]
        return 0.9 * self.domain._vertex(-favoured) + 0.1 * centre if len(favoured) else None

    def _parameter_names(self) -> tuple[str, ...]:
        return ()

    def __repr__(self) -> str:
        return f"FixedMix({self.domain.dim} assets, {self.periods} periods)"
