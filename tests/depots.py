"""Small integer programs with big Ms and risks, and their optima by enumeration with no M at all."""

import itertools
import warnings
from typing import NamedTuple

import numpy as np
from scipy import linalg

import jkengine as jk


class Depots(NamedTuple):
    """Open depots ship at their prices. So does a courier, who is hired in a scenario. The rest is short."""

    opening: np.ndarray
    prices: np.ndarray
    least: np.ndarray
    """What an open depot must ship."""
    courier: tuple | None
    """A fee and a price."""
    shortage: float
    demands: np.ndarray
    chances: np.ndarray
    level: float = 0.0
    mean_weight: float = 0.0

    @classmethod
    def drawn(cls, rng):
        count, scenarios = rng.integers(1, 5), rng.integers(2, 6)
        return cls(
            opening=rng.uniform(5, 150, count),
            prices=rng.uniform(0.5, 4, count) * (rng.random(count) > 0.1),
            least=rng.uniform(0, 20, count) * (rng.random() < 0.3),
            courier=(rng.uniform(5, 60), rng.uniform(1, 4)) if rng.random() < 0.3 else None,
            shortage=rng.choice([3, 5, 20, 1e4]),
            demands=rng.integers(1, 100, scenarios) * 1.0,
            chances=rng.dirichlet(np.full(scenarios, 3)),
            level=rng.choice([0, 0.5, 0.9]),
            mean_weight=rng.choice([0, 0, 1]),
        )

    def value(self, opened, chances):
        left = np.maximum(self.demands - self.least @ opened, 0)
        price = min([self.shortage, *self.prices[opened > 0]])
        later = (
            left * price if self.courier is None else np.minimum(left * price, self.courier[0] + left * self.courier[1])
        )
        costs = (self.opening + self.least * self.prices) @ opened + later
        if not self.level:
            return costs @ chances
        tail = min(u + np.maximum(costs - u, 0) @ chances / (1 - self.level) for u in costs)
        return tail + self.mean_weight * costs @ chances

    def optimum(self, chances):
        return min(self.value(np.array(x), chances) for x in itertools.product([0, 1], repeat=len(self.opening)))

    def problem(self, big, is_negated=False, is_equality=False, unit=1.0, money=1.0, **options):
        """With ``is_negated``, x says that a depot is closed, and it ships at most M·(1 − x)."""
        count, has_courier = len(self.opening), self.courier is not None
        eye, zeros = np.eye(count), np.zeros((count, 1))
        w = np.block([[eye, zeros], [-eye, zeros], [-np.ones((1, count + 1))]])
        t, q = np.vstack([-big * eye, self.least * eye, zeros.T]), np.r_[self.prices, self.shortage]
        if has_courier:
            w, t = linalg.block_diag(w, [[1, -big]]), np.vstack([t, zeros.T])
            w[2 * count, count + 1], q = -1, np.r_[q, self.courier[::-1]]
        units = np.where(np.arange(len(q)) == count + 2, 1, unit)
        senses = ["<="] * len(w)
        senses[2 * count] = "=" if is_equality and not self.least.any() else "<="
        risk = jk.MeanRisk(jk.CVaR(self.level), 1) if self.level and self.mean_weight else None
        sign = -1 if is_negated else 1
        return jk.TwoStageLP(
            money * sign * self.opening, money * q / units, unit * sign * t, unit * w / units,
            -unit * t.sum(axis=1) * is_negated, jk.Discrete(-unit * self.demands, self.chances), [("h", 2 * count)],
            recourse_senses=senses, bounds=(0, 1), integer=True, recourse_integer=[count + 2] if has_courier else None,
            recourse_bounds=(0, np.where(np.arange(len(q)) == count + 2, 1, np.inf)),
            offset=money * self.opening.sum() * is_negated, risk=risk or (jk.CVaR(self.level) if self.level else None),
            **options,
        )  # fmt: skip


def outcome(seed):
    """'right', 'refused' (an error or a warning) or 'wrong', for the exact optimum, a gap and a sampled solve."""
    rng = np.random.default_rng(seed)
    depots, big = Depots.drawn(rng), 10 ** rng.uniform(2.1, 10)
    unit, money = 10.0 ** rng.choice([-3, 0, 0, 4], 2)
    is_negated, opened = rng.random() < 0.3, rng.integers(0, 2, len(depots.opening))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", jk.JKWarning)
            problem = depots.problem(
                big, is_negated, rng.random() < 0.5, unit, money, method=rng.choice(["auto", "extensive"])
            )
            best, gap = jk.exact(problem), jk.exact_gap(problem, 1 - opened if is_negated else opened)
            sampled = jk.solve_batch(problem, -unit * depots.demands[None])
    except (jk.JKError, jk.JKWarning):
        return "refused"
    optimum, evenly = (
        depots.optimum(depots.chances),
        depots.optimum(np.full(len(depots.demands), 1 / len(depots.demands))),
    )
    own, size = depots.value(opened, depots.chances), optimum + depots.opening.sum()
    is_close = np.abs([best.value / money - optimum, sampled.value[0] / money - evenly]).max() <= 5e-6 * size
    excesses = (
        (best.value - best.certificate) / money - optimum,
        (sampled.value - sampled.certificate)[0] / money - evenly,
    )
    is_right = is_close and max(excesses) <= 1e-7 * size and abs(gap / money - own + optimum) <= 5e-6 * (size + own)
    return "right" if is_right else "wrong"
