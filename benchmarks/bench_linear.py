"""Two-stage programs. Most of the time goes to the extensive forms."""

import highspy
import numpy as np
import pytest
from scipy import sparse

import jkengine as jk
from benchmarks.timing import best_of, in_fresh_process, seconds
from jkengine.solvers import highs
from tests.helpers import outside_data


def extensive_form(program, scenarios, **options):
    """A HiGHS model, with repeated scenarios merged. With integers, the program must be in the user's units."""
    rows, counts = np.unique(scenarios, axis=0, return_counts=True)
    matrix = sparse.block_array(
        [[program.a, None], [program.stacked("t", rows), program.stacked("w", rows)]], format="csc"
    )
    costs = np.concatenate([program.c, np.outer(counts / len(scenarios), program.q).ravel()])
    sides = (program.vectors("h", rows) + program.slack_bounds[:, None]).reshape(2, -1)
    return highs.load(
        costs,
        matrix,
        np.hstack([program.x_bounds, np.tile(program.y_bounds, len(rows))]),
        np.hstack([program.row_bounds, sides]),
        np.append(program.x_steps, np.tile(program.y_steps, len(rows))) > 0,
        **options,
    )


def highs_seconds(problem, scenarios, time_limit=np.inf, **options):
    """HiGHS with its usual tolerances and our gap. Returns its time, and its value if it finished."""
    usual = {"primal_feasibility_tolerance": 1e-7, "dual_feasibility_tolerance": 1e-7, "mip_rel_gap": 1e-6}
    model = extensive_form(problem._lp.given, scenarios, time_limit=time_limit, **usual, **options)
    elapsed = seconds(highs.in_own_thread(model.run))
    return elapsed, model.getObjectiveValue() if model.getModelStatus() == highspy.HighsModelStatus.kOptimal else None


def listed(name, count):
    """A public instance, cut down to this many of its scenarios."""
    whole = jk.read_smps(outside_data(f"smps/{name}"))
    given, senses = whole._lp.given, {(True, True): "=", (True, False): ">=", (False, True): "<="}
    first, second = (
        list(map(senses.get, zip(*np.isfinite(b), strict=True))) for b in (given.row_bounds, given.slack_bounds)
    )
    random = [("h", row) for row in given.random["h"].rows[np.argsort(given.random["h"].coordinates)]]
    return jk.TwoStageLP(
        given.c, given.q, given.t, given.w, given.h, jk.Empirical(whole.scenarios.sample(count)), random,
        recourse_senses=second, recourse_bounds=given.y_bounds, A=given.a, senses=first, bounds=given.x_bounds,
        b=np.where(np.isfinite(given.row_bounds[0]), *given.row_bounds),
    )  # fmt: skip


@pytest.mark.parametrize("name", ["storm", "sslp_10_50_50"])
def test_exact_against_the_extensive_form(benchmark, record, one_core, name):
    """HiGHS is stopped at twelve times our time, so the ratio may be a lower bound."""

    def make():
        return listed(name, 1000) if name == "storm" else jk.read_smps(outside_data(f"smps/{name}"))

    jk.solve(make(), n=2)
    problem = make()
    elapsed, ours = best_of(benchmark, lambda: jk.exact(problem), 1)
    peer, value = highs_seconds(problem, problem._lp.law.support().rows, 12 * elapsed)
    assert value is None or value == pytest.approx(ours.value, rel=1e-6)
    record(seconds=elapsed, extensive=peer, ratio=peer / elapsed, finished=float(value is not None))


@pytest.mark.filterwarnings("ignore:The bias seems to fall faster")
def test_an_integer_gap_against_a_loop_of_extensive_forms(benchmark, record, one_core):
    """The loop's time is that of two replications, times 15. It does not even value the candidate."""
    path, x = outside_data("smps/sslp_5_25_50"), [1, 1, 0, 0, 0]
    jk.solve(jk.read_smps(path), n=4)
    problem = jk.read_smps(path)
    elapsed, ours = best_of(benchmark, lambda: jk.gap(problem, x, n=100, m=30, sampler="iid", estimator="adaptive"), 1)
    samples = problem.scenarios.sample(200).reshape(2, 100, -1)
    parts = [part for sample in samples for count in (1, 2, 4) for part in np.split(sample, count)]
    times, values = zip(*(highs_seconds(problem, part) for part in parts), strict=True)
    assert [jk.solve_batch(problem, part[None]).value[0] for part in parts] == pytest.approx(values, rel=1e-5)
    peer = 15 * sum(times)
    record(seconds=elapsed, loop=peer, ratio=peer / elapsed, upper=ours.upper, gap=jk.exact_gap(problem, x))


def test_a_support_of_40_000_scenarios(benchmark, record):
    code = """
import time, jkengine as jk
from benchmarks.bench_linear import listed
problem, started = listed("storm", 40_000), time.perf_counter()
best = jk.exact(problem)
print(time.perf_counter() - started, best.certificate / best.value)
"""
    elapsed, accuracy, memory = benchmark.pedantic(lambda: in_fresh_process(code))
    record(seconds=elapsed, accuracy=accuracy, megabytes=memory)


@pytest.mark.parametrize("name", ["apl1p", "pgp2"])
def test_against_a_tight_loop_of_extensive_forms(benchmark, record, one_core, name):
    """The loop's models are built beforehand and its scenarios merged, so only HiGHS itself is timed."""
    problem = getattr(jk.examples, name)()
    x = jk.exact(problem).x
    jk.replicate(problem, x, n=120, m=200)
    elapsed, _ = best_of(benchmark, lambda: jk.replicate(problem, x, n=120, m=3000))
    samples = problem.scenarios.sample(120 * 30).reshape(30, 120, -1)
    models = [
        extensive_form(problem._lp.program, problem._lp.scaled(part)).getLp()
        for sample in samples
        for parts in (1, 2, 4)
        for part in np.split(sample, parts)
    ]
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)

    def loop(presolve):
        solver.setOptionValue("presolve", presolve)
        return [(solver.passModel(model), solver.run(), solver.getObjectiveValue())[2] for model in models]

    np.testing.assert_allclose(
        problem._lp.scales.cost * np.array(loop("off")[::7]), jk.solve_batch(problem, samples).value, rtol=1e-8
    )
    peer = min(seconds(lambda: loop("on"), 3), seconds(lambda: loop("off"), 3)) / 30
    record(ms=1e3 * elapsed / 3000, loop_ms=1e3 * peer, ratio=peer / (elapsed / 3000))


def test_ssn_shares_its_work(benchmark, record):
    problem = jk.read_smps(outside_data("smps/ssn"))
    jk.solve(problem, n=4)
    one, _ = best_of(benchmark, lambda: jk.optimal_value(problem, n=1000, m=2, sampler="iid", estimator="naive"), 1)
    seven = seconds(lambda: jk.replicate(problem, n=1000, m=2))
    record(one=one, seven=seven, ratio=seven / one)


def test_ssn_against_the_extensive_form(benchmark, record, one_core):
    """By HiGHS's interior-point method, which is a little quicker here than its simplex."""
    problem = jk.read_smps(outside_data("smps/ssn"))
    jk.solve(problem, n=4)
    scenarios = problem.scenarios.sample(1000)
    elapsed, ours = best_of(benchmark, lambda: jk.solve_batch(problem, scenarios[None]), 1)
    peer, value = highs_seconds(problem, scenarios, solver="ipm", run_crossover="off")
    assert ours.value[0] == pytest.approx(value, rel=1e-6)
    record(seconds=elapsed, extensive=peer, ratio=peer / elapsed)


def test_ssn_at_the_dissertations_size(benchmark, record):
    """Two replications, side by side if there are two cores."""
    code = f"""
import time, jkengine as jk
problem, started = jk.read_smps({str(outside_data("smps/ssn"))!r}), time.perf_counter()
result = jk.replicate(problem, n=8000, m=2)
print(time.perf_counter() - started, result.certificate.max())
"""
    elapsed, certificate, memory = benchmark.pedantic(lambda: in_fresh_process(code))
    record(seconds=elapsed, certificate=certificate, megabytes=memory)


@pytest.mark.parametrize(
    ("name", "low", "high", "draws"),
    [
        ("ssn", 9.84 - 0.10, 9.913 + 0.022, 20_000),
        ("20term", 254298.57 - 38.74, 254311.55 + 5.56, 20_000),
        ("storm", 15498657.8 - 73.9, 15498739.41 + 19.11, 20_000),
    ],
)
def test_bounds_on_the_large_instances(benchmark, record, name, low, high, draws):
    """The ranges are those of Linderoth, Shapiro and Wright (2006)."""
    problem = jk.read_smps(outside_data(f"smps/{name}"))

    def bounds():
        below = jk.optimal_value(problem, n=1000, m=10, sampler="lhs", estimator="naive")
        return below.lower, jk.evaluate(
            problem, jk.solve(problem, n=1000, sampler="lhs").x, n=draws, sampler="lhs"
        ).upper

    elapsed, (lower, upper) = best_of(benchmark, bounds, 1)
    record(lower=lower, upper=upper, percent=100 * (upper - lower) / abs(lower), seconds=elapsed)
    assert lower <= high and low <= upper


def test_against_mpi_sppy(benchmark, record):
    """The multiple replications bound on the farmer with independent random yields, n = 120 and m = 30."""
    from benchmarks.sppy_farmer import CANDIDATE, confidence_interval, problem

    farmer = problem()
    jk.gap(farmer, CANDIDATE, n=120, m=2, sampler="iid")
    elapsed, ours = best_of(benchmark, lambda: jk.gap(farmer, CANDIDATE, n=120, m=30, sampler="iid", estimator="naive"))
    theirs = []
    peer = seconds(lambda: theirs.append(confidence_interval(120, 30)))
    assert abs(theirs[0]["Gbar"] - ours.estimate) < 6 * ours.stderr
    record(
        seconds=elapsed,
        mpi_sppy=peer,
        ratio=peer / elapsed,
        upper=ours.upper,
        mpi_sppy_upper=theirs[0]["gap_inner_bound"],
    )
