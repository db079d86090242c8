"""Random two-stage programs, in natural units and in wild ones, with SciPy's answer as the reference."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

import jkengine as jk

SENSES = {"<=": (-np.inf, 0), ">=": (0, np.inf), "=": (0, 0)}


class Natural(NamedTuple):
    """The arrays h, q, T and W have a leading axis for the scenarios."""

    c: np.ndarray
    A: np.ndarray
    b: np.ndarray
    senses: np.ndarray
    bounds: np.ndarray
    q: np.ndarray
    T: np.ndarray
    W: np.ndarray
    h: np.ndarray
    recourse_senses: np.ndarray
    recourse_bounds: np.ndarray
    chances: np.ndarray
    inside: np.ndarray


def natural_program(rng):
    """Feasible, bounded and with complete recourse. Some have big-M penalties and capacities, or separate blocks."""
    d, rows, columns, count = rng.integers(1, 6), rng.integers(1, 6), rng.integers(1, 6), rng.integers(2, 7)
    density = rng.choice([0.3, 0.7])

    def matrix(*shape):
        entries = rng.integers(-3, 4, shape) if rng.random() < 0.5 else rng.normal(0, 2, shape)
        return entries * (rng.random(shape) < density) * 1.0

    def vary(base, wanted):
        noise = rng.uniform(0.5, 1.5, (count, *base.shape))
        return base * np.where(wanted & (rng.random(base.shape) < 0.6), noise, 1.0)

    inside, a, t, w = rng.integers(0, 4, d), matrix(2, d), matrix(rows, d), matrix(rows, columns)
    fixed_recourse, penalty = rng.random() < 0.5, rng.choice([40, 40, 1e4, 1e6])
    h = vary(t @ inside + w @ rng.integers(0, 3, columns) + rng.normal(0, 1, rows), True)
    h[:, 0] += rng.normal(0, 1, count)
    slacks = np.tile(np.hstack([np.eye(rows), -np.eye(rows)]), (count, 1, 1))
    c, senses = rng.normal(0.5, 2, d), rng.choice(list(SENSES), 2)
    return Natural(
        c=c,
        A=a,
        b=a @ inside,
        senses=senses,
        bounds=np.array([rng.choice([0, -5], d), np.where(c > 0, rng.choice([6, 1e4], d), 6)], float),
        q=np.hstack([vary(rng.normal(2, 2, columns), not fixed_recourse), np.full((count, 2 * rows), penalty)]),
        T=vary(t, rng.random() < 0.7),
        W=np.concatenate([vary(w, not fixed_recourse), slacks], axis=2),
        h=h,
        recourse_senses=rng.choice(list(SENSES), rows),
        recourse_bounds=np.array(
            [
                np.zeros(columns + 2 * rows),
                np.r_[rng.choice([4, 9], columns), np.full(2 * rows, rng.choice([np.inf, 1e9]))],
            ]
        ),
        chances=rng.dirichlet(np.full(count, 3)),
        inside=inside.astype(float),
    )


def reference(p, chances, x=None, integer=False, recourse_integer=False):
    """The optimal value, or the value of x, from SciPy in the natural units."""
    first = np.hstack([p.A, np.zeros((len(p.A), p.q.size))])
    matrix = np.vstack([first, np.hstack([np.vstack(p.T), linalg.block_diag(*p.W)])])
    senses = [*p.senses, *np.tile(p.recourse_senses, len(p.h))]
    sides = np.r_[p.b, p.h.ravel()] + np.transpose([SENSES[sense] for sense in senses])
    bounds = np.hstack([p.bounds if x is None else [x, x], np.tile(p.recourse_bounds, len(p.h))])
    costs = np.r_[p.c, (chances[:, None] * p.q).ravel()]
    whole = np.r_[np.broadcast_to(integer, len(p.c)), np.broadcast_to(recourse_integer, p.q.shape).ravel()]
    result = optimize.milp(
        costs, constraints=(matrix, *sides), bounds=tuple(bounds), integrality=whole, options={"mip_rel_gap": 1e-9}
    )
    return result.fun, np.abs(costs) @ np.abs(result.x) + 1


def plain(p, **options):
    """In its own units."""
    arrays = {"h": p.h, "q": p.q, "T": p.T, "W": p.W}
    random = [(name, *place) for name, array in arrays.items() for place in np.argwhere(np.ptp(array, axis=0)).tolist()]
    scenarios = np.transpose([arrays[name][(slice(None), *place)] for name, *place in random])
    problem = jk.TwoStageLP(
        c=p.c,
        **{name: array[0] for name, array in arrays.items()},
        scenarios=jk.Discrete(scenarios, p.chances),
        random=random,
        recourse_senses=p.recourse_senses.tolist(),
        recourse_bounds=p.recourse_bounds,
        A=p.A,
        b=p.b,
        senses=p.senses.tolist(),
        bounds=p.bounds,
        **options,
    )
    return problem, scenarios


class Dressed(NamedTuple):
    problem: object
    scenarios: np.ndarray
    candidate: np.ndarray
    money: float
    """Its values are this many times the natural ones. A negative number mirrors the sense."""


def dressed(p, rng, **options):
    """With each row, each column and the objective in a unit from 1e-6 to 1e9, and in another order."""

    def units(count):
        return 10 ** rng.uniform(-6, 9, count)

    i, j, k = (rng.permutation(count) for count in (p.h.shape[1], len(p.c), p.q.shape[1]))
    first, second, x, y, money = (
        units(2),
        units(len(i)),
        units(len(j)),
        units(len(k)),
        units(1)[0] * rng.choice([-1, 1]),
    )
    arrays = {
        "h": p.h[:, i] * second,
        "q": money * p.q[:, k] / y,
        "T": p.T[:, i][..., j] * second[:, None] / x,
        "W": p.W[:, i][..., k] * second[:, None] / y,
    }
    random = [(name, *place) for name, array in arrays.items() for place in np.argwhere(np.ptp(array, axis=0)).tolist()]
    scenarios = np.transpose([arrays[name][(slice(None), *place)] for name, *place in random])
    problem = jk.TwoStageLP(
        c=money * p.c[j] / x,
        **{name: array[0] for name, array in arrays.items()},
        scenarios=jk.Discrete(scenarios, p.chances),
        random=random,
        recourse_senses=p.recourse_senses[i].tolist(),
        recourse_bounds=p.recourse_bounds[:, k] * y,
        A=p.A[:, j] * first[:, None] / x,
        b=p.b * first,
        senses=p.senses.tolist(),
        bounds=p.bounds[:, j] * x,
        sense="min" if money > 0 else "max",
        **options,
    )
    return Dressed(problem, scenarios, p.inside[j] * x, money)


def outcome(seed):
    """'right', 'refused' (an error or a warning) or 'wrong', for the exact optimum, a gap and a sampled solve."""
    rng = np.random.default_rng(seed)
    p = natural_program(rng)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", jk.JKWarning)
            warnings.filterwarnings("ignore", ".*is ambiguous with two variables")  # It names the intended reading.
            problem, scenarios, candidate, money = dressed(p, rng)
            best, gap = jk.exact(problem), jk.exact_gap(problem, candidate)
            sampled = jk.solve_batch(problem, scenarios[None])
    except (jk.JKError, jk.JKWarning):
        return "refused"
    (optimum, size), (own, own_size) = reference(p, p.chances), reference(p, p.chances, p.inside)
    evenly, even_size = reference(p, np.full(len(p.h), 1 / len(p.h)))
    errors = [
        (abs(best.value / money - optimum) - best.certificate / abs(money)) / size,
        abs(gap / abs(money) - (own - optimum)) / (size + own_size),
        (abs(sampled.value[0] / money - evenly) - sampled.certificate[0] / abs(money)) / even_size,
        max(best.certificate / size, sampled.certificate[0] / even_size) / abs(money) / 100,
    ]
    return "right" if max(errors) <= 1e-8 else "wrong"
