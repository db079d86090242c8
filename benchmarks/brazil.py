"""Brazil's hydrothermal system, from files that are not part of the project, and SDDP over highspy as a peer."""

import time
from pathlib import Path

import highspy
import numpy as np
import pandas as pd
from scipy import sparse

import jkengine as jk

REGIONS = ["SE", "S", "NE", "N"]
MOST_STORED, MOST_HYDRO = [200717.6, 19617.2, 51806.1, 12744.9], [45414.3, 13081.5, 9900.9, 7629.9]
AT_FIRST = np.add([59419.3, 5874.9, 12859.2, 5271.5], [39717.564, 6632.5141, 15897.183, 2525.2938])
DEFICITS = {1142.8: 0.05, 2465.4: 0.05, 5152.46: 0.1, 5845.54: 0.8}
LINKS = [(0, 1, 7379), (1, 0, 5625), (0, 2, 1000), (2, 0, 600)]
LINKS += [(0, 4, 4000), (2, 4, 2236), (3, 4, 99999), (4, 0, 3154), (4, 2, 3951), (4, 3, 3053)]
DISCOUNT = 0.9906


def brazil(folder: Path, stages: int, is_lognormal: bool = False) -> jk.MultistageLP:
    demands, inflows, plants = (pd.read_csv(folder / f"{name}.csv") for name in ("demand", "inflows", "thermal"))
    unit, found = np.eye(9), []
    for t in range(stages):
        demand = demands[REGIONS].to_numpy()[t % 12]
        # Each column has its entries, its cost and its bounds. Rows balance water, and then energy.
        columns = [(unit[r], 0, 0, MOST_STORED[r]) for r in range(4)] + [(unit[r], 0.001, 0, np.inf) for r in range(4)]
        columns += [(unit[r] + unit[4 + r], 0, 0, MOST_HYDRO[r]) for r in range(4)]
        columns += [(unit[4 + r], cost, 0, share * demand[r]) for r in range(4) for cost, share in DEFICITS.items()]
        columns += [(unit[4 + REGIONS.index(one.region)], one.cost, one.least, one.most) for one in plants.itertuples()]
        columns += [(unit[4 + b] - unit[4 + a], 0.0005 if 4 in (a, b) else 0.001, 0, most) for a, b, most in LINKS]
        w, c, *bounds = map(np.array, zip(*columns, strict=True))
        years = inflows.loc[inflows["month"] == t % 12 + 1, REGIONS].dropna().to_numpy()
        law = jk.LogNormal(np.log(years).mean(axis=0), np.cov(np.log(years).T)) if is_lognormal else jk.Empirical(years)
        before = -np.eye(9, len(c)) * (np.arange(9) < 4)[:, None]
        later = {"T": before, "scenarios": law, "random": [("h", r) for r in range(4)]} if t else {}
        found.append(jk.Stage(c, w.T, np.r_[AT_FIRST, demand, 0], senses="=", bounds=tuple(bounds), **later))
    return jk.MultistageLP(found, discount=DISCOUNT)


def plain_sddp(problem: jk.MultistageLP, sample: np.ndarray, iterations: int) -> tuple[float, float]:
    """One warm model a stage, on our scaled data, with outcomes in our order. Returns its bound and its seconds."""
    chain, rng, rows = problem._trainer.chain, np.random.default_rng(0), np.arange(4, dtype=np.int32)
    outcomes = [chain.scaled(t, own.rows) for t, own in enumerate(problem._trainer.outcomes(sample, 0))]
    models, width = [], len(chain.stages[0].program.q)
    for stage in chain.stages:
        p = stage.program
        matrix, bounds = sparse.hstack([p.w, sparse.csc_array((9, 1))]), np.c_[p.y_bounds, [0, np.inf]]
        options = {"presolve": "off", "primal_feasibility_tolerance": 1e-7, "dual_feasibility_tolerance": 1e-7}
        models.append(jk.solvers.highs.load(np.append(p.q, DISCOUNT), matrix, bounds, p.h + p.slack_bounds, **options))
    links = [stage.program.t.toarray()[:4] for stage in chain.stages]

    def solved(t: int, state: np.ndarray, outcome: np.ndarray) -> highspy.Highs:
        if t:
            sides = outcome - links[t] @ state
            models[t].changeRowsBounds(4, rows, sides, sides)
        models[t].run()
        return models[t]

    started = time.perf_counter()
    for _ in range(iterations):
        states = [np.empty(0)]
        for t in range(len(models) - 1):
            states.append(np.array(solved(t, states[-1], rng.choice(outcomes[t])).getSolution().col_value[:4]))
        for t in range(len(models) - 1, 0, -1):
            value, duals = 0.0, np.zeros(4)
            for outcome in outcomes[t]:
                model = solved(t, states[t], outcome)
                value, duals = value + model.getObjectiveValue(), duals + model.getSolution().row_dual[:4]
            value, slope = value / len(outcomes[t]), -duals @ links[t] / len(outcomes[t])
            places = np.array([0, 1, 2, 3, width], np.int32)
            models[t - 1].addRow(value - slope @ states[t], np.inf, 5, places, np.append(-slope, 1))
    return chain.cost * solved(0, states[0], outcomes[0]).getObjectiveValue(), time.perf_counter() - started
