"""Models that are written once, for one scenario's parameters or for a scenario's numbers."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo

import jkengine as jk


def cvxpy_pair(stage, first, shapes, rows, sense=cp.Minimize, risk=None, chances=None):
    """``stage(*parameters)`` gives an objective and constraints. Returns our problem, and the extensive form."""
    parameters = [cp.Parameter(shape, nonneg=True) for shape in shapes]
    objective, constraints = stage(*parameters)
    chances = np.full(len(rows), 1 / len(rows)) if chances is None else chances
    law, model = jk.Discrete(rows, chances), cp.Problem(sense(objective), constraints)
    ours = jk.from_cvxpy(model, first_stage=first, random=parameters, scenarios=law, risk=risk)
    ends = np.cumsum([parameter.size for parameter in parameters])[:-1]
    stages = [stage(*map(np.reshape, np.split(row, ends), shapes)) for row in rows]
    values, sign = cp.hstack([one for one, _ in stages]), 1 if sense is cp.Minimize else -1
    total = chances @ values
    if risk is not None:
        threshold = cp.Variable()
        total = sign * (threshold + chances @ cp.pos(sign * values - threshold) / (1 - risk.alpha))
    return ours, cp.Problem(sense(total), [one for _, own in stages for one in own])


def random_cvxpy(seed, is_curved=False, risk=None):
    rng = np.random.default_rng(seed)
    x, sign = cp.Variable(3, name="x", integer=bool(seed % 4 == 1 and not is_curved)), (-1) ** (seed // 2)
    grid = cp.Variable((2, 2), name="grid", bounds=[0, 3])
    costs, mix, unit = rng.uniform(1, 2, 3), rng.uniform(0, 1, (2, 3)), 10.0 ** rng.integers(-5, 6)
    chosen = rng.permutation(7)[:4]

    def stage(demand, yields, price, efficiency):
        y = cp.Variable(2, nonneg=True)
        made = yields @ x + grid[0] + 2 * grid[:, 1]
        terms = [
            price * cp.sum(cp.abs(demand - made - y)),
            -price * cp.sum(cp.minimum(demand, made)) / 4,
            cp.max(cp.multiply(demand, y)) / efficiency,
            price * efficiency * x[0] + demand[1] * price,
            cp.norm1(x - 1) + cp.maximum(x[0], x[2]),
            demand @ (yields @ x) / 20,
            cp.norm_inf(mix @ x - y / efficiency) * price**0.5,
        ]
        curved = [
            cp.sum_squares(x - 2) + price * cp.sum_squares(y),
            cp.norm(made - demand),
            -cp.sum(cp.log(1 + y)) + cp.logistic(demand[0] - made[0]),
            cp.sum(cp.huber(made - demand, 0.5)) + cp.power(y[0], 1.5, approx=False),
            cp.lambda_max(cp.bmat([[y[0], price], [price, x[1]]])),
        ]
        total = costs @ x + cp.sum(grid) + 3 * cp.sum(y) + sum(terms[j] for j in chosen)
        total += curved[seed % 5] + curved[(seed // 5) % 5] if is_curved else 0
        limits = [x >= 0, cp.norm1(x - 1) <= 4, efficiency * y + made >= demand / 2, y <= 5 * demand, grid[1, 0] >= 1]
        return sign * unit * total, limits

    rows = rng.uniform(0.5, 2, (6, 10)) * np.r_[4, 6, np.ones(8)]
    sense = cp.Minimize if sign > 0 else cp.Maximize
    ours, whole = cvxpy_pair(stage, [x, grid], [(2,), (2, 3), (), ()], rows, sense, risk, rng.dirichlet(np.ones(6)))
    return ours, cp.Problem(sense(whole.objective.expr / unit), whole.constraints), unit, [x, grid]


def random_pyomo(seed, is_curved=False):
    """Our problem, and the extensive form."""
    rng, goods = np.random.default_rng(seed), ["b", "a", "c"]
    costs, sign, rows = rng.uniform(1, 2, 3), (-1) ** (seed // 2), rng.uniform(0.5, 2, (5, 8)) * [4, 6, 5, *[1] * 5]

    def first(m):
        m.x = pyo.Var(goods, bounds=(0, 6), within=pyo.Integers if seed % 4 == 1 and not is_curved else pyo.Reals)
        m.size, m.fee = pyo.Var(), pyo.Var(initialize=2.0)
        m.fee.fix()
        m.sized = pyo.Constraint(goods, rule=lambda m, g: m.size >= m.x[g])
        m.room = pyo.Constraint(expr=(1, sum(m.x.values()), 9))

    def second(block, m, demand, yields, price, efficiency):
        block.y = pyo.Var(goods, bounds=lambda _, g: (0, 2 * demand[g]))
        block.worst = pyo.Var(within=pyo.NonNegativeReals)
        block.met = pyo.Constraint(goods, rule=lambda b, g: yields[g] * m.x[g] + b.y[g] / efficiency >= demand[g])
        block.most = pyo.Constraint(goods, rule=lambda b, g: b.worst * m.fee >= price * yields[g] * b.y[g])
        total = sum(cost * m.x[g] + 2 * price * block.y[g] for cost, g in zip(costs, goods, strict=True))
        total += block.worst + m.size / 2 + pyo.exp(-price) * m.x["a"] + price * demand["c"]
        if is_curved:
            total += (m.x["a"] - yields["b"] * m.x["b"]) ** 2 + price * block.y["c"] ** 2
        return sign * total

    one, whole, sense = pyo.ConcreteModel(), pyo.ConcreteModel(), pyo.minimize if sign > 0 else pyo.maximize
    first(one), first(whole)
    one.demand, one.yields = (pyo.Param(goods, mutable=True, initialize=seed % 2) for _ in range(2))
    one.price, one.efficiency = pyo.Param(mutable=True, initialize=1), pyo.Param(mutable=True, initialize=1)
    random = [one.demand, one.yields, one.price, one.efficiency]
    one.cost = pyo.Objective(expr=second(one, one, *random), sense=sense)
    whole.each = pyo.Block(range(len(rows)))
    totals = [
        second(
            whole.each[s], whole, dict(zip(goods, r[:3], strict=True)), dict(zip(goods, r[3:6], strict=True)), *r[6:]
        )
        for s, r in enumerate(rows.tolist())
    ]
    whole.cost = pyo.Objective(expr=sum(totals) / len(rows), sense=sense)
    return jk.from_pyomo(one, first_stage=[one.x], random=random, scenarios=jk.Empirical(rows)), whole
