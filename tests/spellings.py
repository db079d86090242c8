"""One family of convex problems in several spellings, with its optimum from duality and bisection in NumPy.

A variable costs ``slope`` a unit up to its demand and ``slope + bend`` beyond, plus a square and an entropy.
"""

import functools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special as jax_special
from scipy import optimize, special

import jkengine as jk
from jkengine.compute.jax_versions import enable_x64

relu = jax.nn.relu
LINES = {
    "minimum": lambda x, d, slope, bend: (slope + bend) * x - bend * jnp.minimum(x, d),
    "clip": lambda x, d, slope, bend: (slope + bend) * x - bend * jnp.clip(x, 0, d),
    "where": lambda x, d, slope, bend: jnp.where(x > d, slope * x + bend * (x - d), jnp.where(x > 0, slope * x, 0)),
    "relu": lambda x, d, slope, bend: (slope + bend) * relu(x - d) + slope * (d - relu(d - relu(x))),
    "abs": lambda x, d, slope, bend: slope * jnp.abs(x) + bend * (jnp.abs(x - d) + x - d) / 2,
    "guards": lambda x, d, slope, bend: slope * jnp.sqrt(x * x) + bend * (x > d) * (x - d),
}
ENTROPIES = {
    "minimum": lambda x: x * jnp.log(jnp.maximum(x, 1e-300)),
    "clip": lambda x: x * jnp.log(jnp.clip(x, 1e-300, None)),
    "where": lambda x: jnp.where(x > 0, x * jnp.log(jnp.where(x > 0, x, 1)), 0),
    "relu": lambda x: -jax_special.entr(relu(x)),
    "abs": lambda x: jax_special.xlogy(jnp.abs(x), jnp.abs(x)),
    "guards": lambda x: jnp.where(x > 0, x * jnp.log(x), 0),
}
DOMAINS = ("line", "box", "simplex", "polytope")
ROWS = 12


@functools.cache
def objective(spelling):
    def cost(x, demand, p):
        x = x / p["unit"]
        line = LINES[spelling](x, demand, p["slope"], p["bend"])
        return p["money"] * (line + p["square"] * (x - demand) ** 2 + p["entropy"] * ENTROPIES[spelling](x)).sum()

    return cost


class Case(NamedTuple):
    domain: str
    parameters: dict
    upper: np.ndarray
    rows: np.ndarray

    @classmethod
    def drawn(cls, rng, domain):
        """Demands are eighths, so that they tie with one another, with the bounds and with round starts."""
        dim = 1 if domain == "line" else 3
        is_kinked, is_curved, is_guarded = rng.random(3) < [0.7, 0.4, 0.4]
        parameters = {
            "slope": rng.normal(-0.5, 1.5, dim),
            "bend": is_kinked * rng.uniform(0.5, 4, dim),
            "square": is_curved * rng.uniform(0.1, 3, dim),
            "entropy": is_guarded * 10 ** rng.uniform(-1.5, 0.5),
            "unit": 1.0 if domain == "simplex" else 10.0 ** rng.choice([-4, 0, 0, 5]),
            "money": 10.0 ** rng.choice([-6, 0, 0, 6]),
        }
        return cls(domain, parameters, rng.choice([0.5, 1.0], dim), rng.integers(0, 9, (ROWS, dim)) / 8)

    def problem(self, spelling):
        unit = self.parameters["unit"]
        if self.domain == "simplex":
            domain = jk.Simplex(3, upper=self.upper)
        elif self.domain == "polytope":
            domain = jk.Polytope(optimize.LinearConstraint(np.ones(3), ub=unit), upper=unit * self.upper)
        else:
            domain = jk.Box(0, unit * self.upper)
        return jk.Problem(objective(spelling), jk.Empirical(self.rows), domain, parameters=self.parameters)

    def costs(self, x, rows):
        p = self.parameters
        kinked = p["bend"] * np.maximum(x - rows, 0) + p["square"] * (x - rows) ** 2
        return p["slope"] * x + kinked.mean(axis=0) + p["entropy"] * special.xlogy(x, x)

    def _priced(self, price, rows):
        """Each variable's best value with the budget at this price."""
        p, low, high = self.parameters, np.zeros(len(self.upper)), self.upper
        for _ in range(52):
            x = (low + high) / 2
            slope = (p["bend"] * (x > rows) + 2 * p["square"] * (x - rows)).sum(axis=0) / len(rows)
            is_rising = price + p["slope"] + slope + p["entropy"] * (np.log(x) + 1) > 0
            low, high = np.where(is_rising, low, x), np.where(is_rising, x, high)
        return x

    def optimum(self, rows):
        low, high = {"simplex": (-200, 200), "polytope": (0, 200)}.get(self.domain, (0, 0))
        for _ in range(54 * (high > low)):
            price = (low + high) / 2
            low, high = (price, high) if self._priced(price, rows).sum() > 1 else (low, price)
        x = self._priced(low, rows)
        return self.costs(x, rows).sum() + low * (x.sum() - 1)

    def is_feasible(self, x):
        excess = {"simplex": abs(x.sum() - 1), "polytope": x.sum() - 1}.get(self.domain, 0)
        return excess < 1e-9 and (x >= 0).all() and (x <= self.upper * (1 + 1e-15)).all()

    def judge(self, rows, x, value, certificate, converged):
        x, money = np.asarray(x) / self.parameters["unit"], self.parameters["money"]
        value, certificate, best = float(value) / money, float(certificate) / money, self.optimum(rows)
        is_true = self.is_feasible(x) and abs(self.costs(x, rows).sum() - value) < 1e-11
        if not (is_true and value - certificate <= best + 1e-11):
            return "wrong"
        return "right" if converged and certificate < 1e-6 else "unconverged"


def outcome(seed, spelling, domain, is_functional=False):
    """'right', 'unconverged', 'warned' or 'wrong', on the pilot's rows or on a few of them."""
    rng = np.random.default_rng(seed)
    case = Case.drawn(rng, domain)
    rows = case.rows if seed % 2 else case.rows[rng.integers(ROWS // 3, size=ROWS)]
    problem = case.problem(spelling)
    if is_functional:
        with enable_x64(True):
            start = case.parameters["unit"] * rng.choice([0, 0.25, 1], len(case.upper))
            return case.judge(rows, *jk.functional.solve(problem, rows, start=start))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jk.JKWarning)
        solved = jk.solve_batch(problem, rows[None])
    found = case.judge(rows, solved.x[0], solved.value[0], solved.certificate[0], solved.converged[0])
    return "warned" if found == "right" and solved.warnings else found
