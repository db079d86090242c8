"""Training and bounds with many stages."""

import time
import tracemalloc

import numpy as np
import pytest

import jkengine as jk
from benchmarks.brazil import brazil, plain_sddp
from benchmarks.timing import seconds
from jkengine.solvers import highs
from jkengine.solvers.multistage.training import _iterate
from tests.helpers import outside_data


def lattice_of(problem, sample):
    return problem._trainer.lattice(problem._trainer.outcomes(sample, 0), sample)


def test_the_time_to_a_bound_against_highspy(one_core):
    problem = brazil(outside_data("multistage/brazil"), 12, is_lognormal=True)
    sample = problem.scenarios.sample(32, sampler="lhs")
    bound, peer = highs.in_own_thread(plain_sddp)(problem, sample, 300)
    lattice_of(problem, sample).lower_bound()
    started, lattice = time.perf_counter(), lattice_of(problem, sample)
    while problem._trainer.chain.cost * lattice.lower_bound() < bound:
        _iterate(lattice, lattice.iterations + 16)
    ours = time.perf_counter() - started
    print(f"\n{bound:,.0f} in {ours:.2f} s and {lattice.iterations} paths; highspy takes {peer / ours:.1f} times that")


@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_a_bound_on_a_trained_policy():
    problem, started = brazil(outside_data("multistage/brazil"), 12, is_lognormal=True), time.perf_counter()
    best, trained = jk.solve(problem), time.perf_counter()
    problem.max_iterations = 4000
    result = jk.gap(problem, best, m=10)
    print(
        f"\ntrained in {trained - started:.0f} s; within {result.upper / best.value:.2%} in "
        f"{time.perf_counter() - trained:.0f} s, with {result.unconverged / best.value:.2%} unconverged"
    )


def test_ten_times_the_stages(one_core):
    found = []
    for months in (12, 12, 120):
        problem = jk.examples.reservoir(months)
        tracemalloc.start()
        _iterate(lattice := lattice_of(problem, problem.scenarios.sample(128)), 64)
        memory, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
        found.append([seconds(lambda lattice=lattice: lattice.iterate(16), 3), memory])
    print("\ntime and memory grow {:.1f} and {:.1f} times".format(*np.divide(found[2], found[1])))


def test_a_bound_against_mpi_sppy(one_core, tmp_path, monkeypatch):
    """Its air conditioners, with four stages, four outcomes a stage and five samples.

    Its demand is a random walk, which is one more state here.
    """
    from mpisppy.confidence_intervals import mmw_ci
    from mpisppy.tests.examples import aircond
    from mpisppy.utils import config

    monkeypatch.chdir(tmp_path)
    settings = config.Config()
    aircond.inparser_adder(settings)
    for name, kind, value in (
        ("EF_mstage", bool, True), ("EF_solver_name", str, "appsi_highs"), ("branching_factors", list, [4, 4, 4]),
    ):  # fmt: skip
        settings.quick_assign(name, kind, value)
    module, first = "mpisppy.tests.examples.aircond", {"ROOT": np.array([200.0, 0.0])}
    peer = seconds(lambda: mmw_ci.MMWConfidenceIntervals(module, settings, first, 5, batch_size=64, start=100).run())
    # Regular and overtime production, stock, backlog and the demand.
    costs, rows, bounds = (
        [1, 3, 0.5, 5, 0],
        [[1, 1, -1, 1, -1], [0, 0, 0, 0, 1]],
        ([0, 0, 0, 0, -np.inf], [200, *[np.inf] * 4]),
    )
    later = {"T": [[0, 0, 1, -1, 0], [0, 0, 0, 0, -1]], "scenarios": jk.Normal(0, 40**2), "random": [("h", 1)]}
    stages = [jk.Stage(costs, rows, [-200, 200], senses="=", bounds=bounds)]
    problem = jk.MultistageLP([*stages, *[jk.Stage(costs, rows, [0, 0], senses="=", bounds=bounds, **later)] * 3])
    jk.solve(jk.examples.financial_plan())
    ours = seconds(lambda: jk.gap(problem, {"x0": 200, "x1": 0}, n=4, m=5))
    print(f"\n{ours:.2f} s, with the training of the later stages; mpi-sppy takes {peer:.1f} s")
