"""A Bermudan option on one asset that follows geometric Brownian motion."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from jkengine import _checks
from jkengine._errors import InputError
from jkengine._front import inner_of
from jkengine._types import DecisionVector, ReplicationIds
from jkengine.problems.integrated import CAUTION
from jkengine.problems.model import Model, ProblemFront
from jkengine.problems.roles.decisions import Decisions
from jkengine.problems.roles.identity import Identity
from jkengine.problems.roles.scenarios import Scenarios
from jkengine.problems.roles.solver import Posed, Promise, Solver
from jkengine.problems.roles.truth import Optimum
from jkengine.sampling.distributions import Normal
from jkengine.solvers.batch import HostKernel, Job, Kernel, Solves
from jkengine.solvers.tree.random_tree import CHILDREN_AT_ONCE, Option, Tree

MAX_LEAVES = 10**11
_MAX_DATES = 250
_DEFAULT_LEAVES = 3e6
_LEAVES_A_SECOND, _NOTABLE_HOURS = 3e7, 0.5
_GRID = 6_000


class _RandomTree(Solver):
    takes_samples = False

    def __init__(self, option: Option) -> None:
        self._option = option
        self.default_n = int(min(_DEFAULT_LEAVES ** (1 / len(option.drifts)), 500_000))

    def promise(self) -> Promise:
        return Promise("by backward induction")

    def long_run(self, n: int, count: int) -> list[str]:
        periods = len(self._option.drifts)
        leaves = count * min(n**periods, MAX_LEAVES)
        hours = leaves / _LEAVES_A_SECOND / 3600
        text = (
            f"{count:,} trees with n = {n} and {periods} dates have {leaves:.1e} leaves, which take roughly "
            f"{hours:,.1f} hours of one core. Lower n or m, use fewer dates, or use jk.exact."
        )
        return [text] if hours > _NOTABLE_HOURS and n**periods <= MAX_LEAVES else []

    def kernel(self, job: Job, model: Posed) -> Kernel:
        job.require(model.kind, "numba")
        stream, n, periods = job.stream, job.design.n, len(self._option.drifts)
        assert stream is not None, "The engine gives it no samples."
        if n**periods > MAX_LEAVES:
            raise InputError(
                f"A tree with n = {n} and {periods} dates has over the limit of {MAX_LEAVES:.0e} leaves. "
                f"Use n <= {int(MAX_LEAVES ** (1 / periods))}, fewer dates, or jk.exact."
            )
        tree, levels = Tree(self._option, job), len(job.partition.levels)

        def run(ids: ReplicationIds) -> Solves:
            values = np.array([tree.values(stream.child(*pair)) for pair in ids])
            return Solves.blank(len(ids), levels, 0)._replace(statistic=values[:, :-1], opposite=values[:, -1])

        working, chunk = 8 * 16 * periods * max(n, CHILDREN_AT_ONCE), max(1, min(200, 10**7 // n**periods))
        return HostKernel(run, "numba", working, 32 * levels, chunk, threads=True, by_level=True)


class _GridPrice:
    is_cheap = False

    def __init__(self, option: Option) -> None:
        self._option = option

    def optimum(self) -> Optimum:
        fine, coarse = self._price(_GRID), self._price(_GRID // 2)
        method = f"quadrature on {2 * _GRID + 1:,} log prices"
        return Optimum(np.empty(0), fine, method, CAUTION * abs(fine - coarse))

    def _price(self, half: int) -> float:
        """Backward induction on a grid of log prices that moves with the drift."""
        option = self._option
        spread = math.sqrt((option.deviations**2).sum())
        grid, step = np.linspace(-1, 1, 2 * half + 1, retstep=True)
        grid, step = grid * spread * (8 + spread), step * spread * (8 + spread)
        centres = option.spot * np.exp(np.cumsum(option.drifts))
        value = np.zeros_like(grid)
        for centre, deviation, discount in reversed(
            list(zip(centres, option.deviations, option.discounts, strict=True))
        ):
            reach = min(half, math.ceil(deviation * (8 + deviation) / step))
            density = np.exp(-0.5 * (np.arange(-reach, reach + 1) * step / deviation) ** 2)
            best = np.maximum(value, option.payoff(centre * np.exp(grid)))
            value = discount * np.convolve(best, density / density.sum(), mode="same")
        now = option.payoff(np.array(option.spot)) if option.exercise_now else 0.0
        return float(max(value[half], now))

    def value(self, x: DecisionVector) -> float:
        """The only decision is the empty one, which stands for exercising optimally."""
        return self._price(_GRID)


class Bermudan(ProblemFront):
    """A call or put that can be exercised on given dates. Its optimal value is its price.

    ``optimal_value`` prices it on a random tree with n branches a node, and bounds the price from both
    sides. The work grows as n to the number of dates.

    Parameters
    ----------
    spot, strike : float
        The asset's price now, and the exercise price.
    rate, dividend : float
        The riskless rate and the dividend yield, a year and continuously compounded.
    volatility : float
        A year.
    dates : sequence of float
        The times of exercise in years, increasing. Include 0 to allow exercise now.
    kind : {'call', 'put'}
        The right to buy or to sell.

    Raises
    ------
    InputError
        If the dates do not increase, or a rate looks like a percentage.

    References
    ----------
    Broadie and Glasserman (1997), Pricing American-style securities using simulation.

    Examples
    --------
    With one date it is the call of Black and Scholes:

    >>> round(jk.exact(jk.Bermudan(100, 100, 0.05, 0.0, 0.2, dates=[1])).value, 2)
    10.45
    """

    def __init__(
        self,
        spot: float,
        strike: float,
        rate: float,
        dividend: float,
        volatility: float,
        dates: Sequence[float],
        kind: str = "call",
    ) -> None:
        self.spot = _checks.number("spot", spot, above=0)
        self.strike = _checks.number("strike", strike, above=0)
        self.rate, self.dividend = _checks.number("rate", rate), _checks.number("dividend", dividend)
        self.volatility = _checks.number("volatility", volatility, above=0)
        self.dates = _checks.finite_array("dates", dates, 1)
        self.kind = _checks.choice("kind", kind, ["call", "put"])
        if self.dates[0] < 0 or self.dates[-1] <= 0 or (np.diff(self.dates) <= 0).any():
            raise InputError(
                f"dates must be increasing times in years, from 0 on and not all 0, not {self.dates.tolist()}."
            )
        _checks.integer("The number of dates", len(self.dates), 1, _MAX_DATES)
        if self.volatility * math.sqrt(self.dates[-1]) > 5 or max(abs(self.rate), abs(self.dividend)) > 1:
            raise InputError("rate, dividend and volatility are fractions a year: write 20% as 0.2.")
        steps = np.diff(self.dates[self.dates > 0], prepend=0.0)
        option = Option(
            spot=self.spot,
            strike=self.strike,
            direction=1.0 if kind == "call" else -1.0,
            drifts=(self.rate - self.dividend - self.volatility**2 / 2) * steps,
            deviations=self.volatility * np.sqrt(steps),
            discounts=np.exp(-self.rate * steps),
            exercise_now=bool(self.dates[0] == 0),
        )
        self.scenarios = Normal(0.0, 1.0)
        items = [self.kind, self.spot, self.strike, self.rate, self.dividend, self.volatility, self.dates]
        model = Model(
            kind=type(self).__name__,
            sense="max",
            decisions=Decisions(()),
            scenarios=Scenarios(inner_of(self.scenarios)),
            solver=_RandomTree(option),
            valuation=None,
            truth=_GridPrice(option),
            identity=Identity(functools.partial(list, items)),
        )
        super().__init__(model)

    def __repr__(self) -> str:
        return f"Bermudan({self.kind}, strike {self.strike:g}, {len(self.dates)} dates)"
