"""Models in CVXPY and Pyomo, against their matrices and against a loop in CVXPY."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

import jkengine as jk
from benchmarks import families
from benchmarks.timing import seconds

HOURS = 168


def storage_in_cvxpy(costs, law):
    sizes, ahead = cp.Variable(4, nonneg=True), cp.Variable(len(costs) - 4, nonneg=True)
    gas, shed, stored, drawn, level = (cp.Variable(HOURS, nonneg=True) for _ in range(5))
    demand, wind = cp.Parameter(HOURS), cp.Parameter(HOURS)
    supply = wind * sizes[0] + ahead[np.arange(HOURS) * ahead.size // HOURS] + gas + shed - stored + drawn
    limits = [supply >= demand, gas <= sizes[1], level <= level[np.arange(HOURS) - 1] + 0.9 * stored - drawn]
    limits += [level <= sizes[2], stored + drawn <= sizes[3]]
    total = costs @ cp.hstack([sizes, ahead]) + cp.sum(55 * gas + 600 * shed + 0.5 * (stored + drawn))
    model = cp.Problem(cp.Minimize(total), limits)
    return lambda: jk.from_cvxpy(model, first_stage=[sizes, ahead], random=[demand, wind], scenarios=law)


def storage_in_pyomo(costs, law):
    m, hours, blocks = pyo.ConcreteModel(), range(HOURS), len(costs) - 4
    m.x = pyo.Var(range(len(costs)), bounds=(0, None))
    m.gas, m.shed, m.stored, m.drawn, m.level = (pyo.Var(hours, bounds=(0, None)) for _ in range(5))
    m.demand, m.wind = (pyo.Param(hours, mutable=True, initialize=1) for _ in range(2))
    m.limits = pyo.ConstraintList()
    for t in hours:
        bought = m.wind[t] * m.x[0] + m.x[4 + t * blocks // HOURS]
        m.limits.add(bought + m.gas[t] + m.shed[t] - m.stored[t] + m.drawn[t] >= m.demand[t])
        m.limits.add(m.level[t] <= m.level[(t - 1) % HOURS] + 0.9 * m.stored[t] - m.drawn[t])
        for used, size in ((m.gas[t], 1), (m.level[t], 2), (m.stored[t] + m.drawn[t], 3)):
            m.limits.add(used <= m.x[size])
    later = sum(55 * m.gas[t] + 600 * m.shed[t] + 0.5 * (m.stored[t] + m.drawn[t]) for t in hours)
    m.cost = pyo.Objective(expr=sum(cost * m.x[j] for j, cost in enumerate(costs)) + later)
    return lambda: jk.from_pyomo(m, first_stage=[m.x], random=[m.demand, m.wind], scenarios=law)


def test_a_week_of_storage_against_its_matrices(one_core):
    plain = families.storage(HOURS)
    x, expected = jk.solve(plain, n=4, sampler="iid").x, jk.replicate(plain, n=4, m=2).levels
    readers = [write(plain._lp.given.c, plain.scenarios) for write in (storage_in_cvxpy, storage_in_pyomo)]
    for name, read in zip(("matrices", "CVXPY", "Pyomo"), [lambda: families.storage(HOURS), *readers], strict=True):
        reading, problem = seconds(read), read()
        running = seconds(lambda problem=problem: jk.replicate(problem, x, n=8, m=4))
        np.testing.assert_allclose(jk.replicate(problem, n=4, m=2).levels, expected, rtol=1e-7)
        print(f"\n{name}: read in {reading:.2f} s, and run in {running:.2f} s")


def dispatch(x, demands):
    """Quadratic costs in both stages. ``demands`` has a row for each scenario."""
    count, size = demands.shape
    late = cp.Variable((count, size), nonneg=True)
    total = cp.sum(x) + 0.02 * cp.sum_squares(x) + (2 * cp.sum(late) + 0.3 * cp.sum_squares(late)) / count
    limits = [x >= 0, late + cp.reshape(x, (1, size), "C") >= demands, cp.sum(late, axis=1) <= 40 * size]
    return cp.Problem(cp.Minimize(total), limits)


@pytest.mark.parametrize(("size", "n"), [(3, 40), (24, 200)])
def test_a_quadratic_replication_against_seven_solves(one_core, size, n):
    """The peer's models are compiled beforehand, with the sample as a parameter."""
    x, demand, law = (
        cp.Variable(size),
        cp.Parameter((1, size)),
        jk.LogNormal(np.full(size, 2), 0.1 * np.eye(size) + 0.1),
    )
    problem = jk.from_cvxpy(dispatch(x, demand), first_stage=[x], random=[demand], scenarios=law)
    sample, peer, inside = law.sample(n), 0.0, 0.0
    ours = seconds(lambda: jk.replicate(problem, np.full(size, 8), n=n, m=10), 3) / 10
    for part in (part for count in (4, 2, 1) for part in np.split(sample, count)):
        model = dispatch(x, cp.Parameter(part.shape, value=part))
        options = {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9, "max_threads": 1}
        peer += seconds(lambda model=model, options=options: model.solve(cp.CLARABEL, **options), 3)
        inside += model.solver_stats.solve_time
    assert jk.solve_batch(problem, sample[None]).value[0] == pytest.approx(model.value, rel=1e-7)
    print(f"\n{1e3 * ours:.1f} ms; CVXPY takes {peer / ours:.2f} times that, {inside / peer:.0%} of it in Clarabel")
