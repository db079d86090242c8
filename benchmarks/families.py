"""Four families of two-stage programs, each made for about so many first-stage variables."""

import numpy as np
from scipy import sparse

import jkengine as jk

HOURS = 24


def _steps(count: int, periods: int) -> sparse.csr_array:
    """The change of each of ``count`` series from one period to the next."""
    change = sparse.eye_array(periods - 1, periods, k=1) - sparse.eye_array(periods - 1, periods)
    return sparse.csr_array(sparse.kron(sparse.eye_array(count), change))


def _daily(hours: int) -> np.ndarray:
    return 0.7 + 0.25 * np.sin(2 * np.pi * (np.arange(hours) - 9) / HOURS)


def _persistent(deviations: np.ndarray, memory: float) -> np.ndarray:
    lags = np.abs(np.subtract.outer(*[np.arange(len(deviations))] * 2))
    return np.outer(deviations, deviations) * memory**lags


def schedule(variables: int, **options: object) -> jk.TwoStageLP:
    """Each unit's output in each hour. The recourse raises or lowers it within capacities and ramps, or sheds load."""
    hours = min(HOURS, variables // 2)
    units, rng = max(variables // hours, 2), np.random.default_rng(0)
    capacity, cost = rng.uniform(50, 200, units), np.repeat(rng.uniform(10, 60, units), hours)
    most, ramps = np.repeat(capacity, hours), np.repeat(capacity * rng.uniform(0.1, 0.4, units), hours - 1)
    own, steps = sparse.eye_array(units * hours), _steps(units, hours)
    total = sparse.kron(np.ones((1, units)), sparse.eye_array(hours))
    t = sparse.vstack([total, own, -own, steps, -steps])
    w = sparse.hstack([t, -t, sparse.eye_array(t.shape[0], hours)])
    mean = 0.8 * capacity.sum() * _daily(hours)
    q = np.r_[1.3 * cost, -0.7 * cost, np.full(hours, 1000.0)]
    return jk.TwoStageLP(
        cost, q, t, w, np.r_[mean, 0 * most, -most, -ramps, -ramps],
        jk.Normal(mean, _persistent(0.08 * mean, 0.7)), [("h", hour) for hour in range(hours)],
        A=sparse.vstack([steps, -steps]), b=np.r_[ramps, ramps], bounds=(0 * most, most), **options,
    )  # fmt: skip


def storage(variables: int, **options: object) -> jk.TwoStageLP:
    """Capacities of wind, gas and a store, and purchases ahead for blocks of hours. Demand and wind are random.

    The horizon grows from 24 to 168 hours with the size, and beyond that there are more regions, which share the store.
    """
    hours = int(np.clip(variables // HOURS * HOURS, HOURS, 7 * HOURS))
    regions, blocks = max(variables // hours, 1), min(hours, variables - 4)
    own, sums = sparse.eye_array(regions * hours), sparse.kron(np.ones((1, regions)), sparse.eye_array(hours))
    ahead = sparse.kron(sparse.eye_array(regions), np.eye(blocks)[np.arange(hours) * blocks // hours])
    every, each = np.ones((regions * hours, 1)), np.ones((hours, 1))
    level = sparse.eye_array(hours) - sparse.eye_array(hours, k=-1) - sparse.eye_array(hours, k=hours - 1)
    # Rows: demand, gas, the store's balance, its energy and its power. Columns of T: wind, gas, energy, power, ahead.
    t = sparse.block_array([
        [0.3 * every, None, None, None, ahead], [None, every, None, None, None], [None, None, 0 * each, None, None],
        [None, None, each, None, None], [None, None, None, each, None],
    ])  # fmt: skip
    w = sparse.block_array([
        [own, own, -own, own, None], [-own, None, None, None, None], [None, None, 0.9 * sums, -sums, -level],
        [None, None, None, None, -sparse.eye_array(hours)], [None, None, -sums, -sums, None],
    ])  # fmt: skip
    mean = 100 * np.tile(_daily(hours), regions)
    prices = 30 + 30 * np.resize(_daily(hours)[:: hours // blocks][:blocks], regions * blocks)
    c = np.r_[hours * regions * np.array([11.0, 12.0]), hours * np.array([0.6, 2.0]), prices * hours / blocks]
    q = np.repeat([55.0, 600, 0.5, 0.5, 0], [regions * hours] * 4 + [hours])
    wind = jk.LogNormal(np.full(len(mean), -1.3), _persistent(np.full(len(mean), 0.4), 0.85))
    law = jk.Independent(jk.Normal(mean, _persistent(0.1 * mean, 0.7)), wind)
    random = [("h", row) for row in range(len(mean))] + [("T", row, 0) for row in range(len(mean))]
    return jk.TwoStageLP(c, q, t, w, np.zeros(t.shape[0]), law, random, **options)


def facilities(variables: int, **options: object) -> jk.TwoStageLP:
    """Capacitated facility location: open some sites, and then ship to twice as many customers or pay a penalty."""
    sites, customers, rng = variables, 2 * variables, np.random.default_rng(0)
    distances = np.linalg.norm(rng.random((sites, 1, 2)) - rng.random((customers, 2)), axis=2)
    mean = rng.uniform(5, 35, customers)
    capacity = rng.uniform(0.5, 1.5, sites) * 3 * mean.sum() / sites
    served = sparse.kron(np.ones((1, sites)), sparse.eye_array(customers))
    shipped = sparse.kron(sparse.eye_array(sites), np.ones((1, customers)))
    w = sparse.block_array([[served, sparse.eye_array(customers)], [-shipped, None]])
    t = sparse.vstack([sparse.csr_array((customers, sites)), sparse.diags_array(capacity)])
    c = rng.uniform(0, 90, sites) + 25 * np.sqrt(capacity)
    return jk.TwoStageLP(
        c, np.r_[10 * distances.ravel(), np.full(customers, 30.0)], t, w,
        np.zeros(customers + sites), jk.LogNormal(np.log(mean), 0.08 * np.eye(customers) + 0.02),
        [("h", row) for row in range(customers)], bounds=(0, 1), integer=True, **options,
    )  # fmt: skip


def network(variables: int, **options: object) -> jk.TwoStageLP:
    """The capacity of each arc. The recourse sends one good from a few sources to random demands, or pays a penalty."""
    nodes, rng = max(variables // 4, 4), np.random.default_rng(0)
    tails = np.arange(variables) % nodes
    heads = (tails + np.where(np.arange(variables) < nodes, 1, rng.integers(1, nodes, variables))) % nodes
    arcs, ones = np.arange(variables), np.ones(variables)
    flows = sparse.csr_array((np.r_[ones, -ones], (np.r_[heads, tails], np.r_[arcs, arcs])), shape=(nodes, variables))
    w = sparse.block_array([[flows, sparse.eye_array(nodes)], [-sparse.eye_array(variables), None]])
    t = sparse.vstack([sparse.csr_array((nodes, variables)), sparse.eye_array(variables)])
    sinks = np.flatnonzero(np.arange(nodes) % 5)
    h = np.r_[np.where(np.arange(nodes) % 5, 0, -60.0), np.zeros(variables)]
    law = jk.LogNormal(np.full(len(sinks), 2.2), 0.2 * np.eye(len(sinks)))
    q = np.r_[rng.uniform(0.5, 2, variables), np.full(nodes, 40.0)]
    return jk.TwoStageLP(rng.uniform(1, 4, variables), q, t, w, h, law, [("h", row) for row in sinks], **options)
