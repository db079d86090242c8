import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jkengine as jk
from jkengine.engine import devices
from tests.helpers import CANDIDATE, assert_mean, assert_share, repeated_levels

LINE = (jk.Normal(0, 1), jk.Box(-10, 10))


def shape_shifter(x, xi, p):
    """One function for many one-dimensional problems, so that they share a compilation."""
    y = x[0] / p["unit"]
    core = (
        p["linear"] * xi[0] * y
        + p["power"] * jnp.abs(y) ** p["delta"]
        + p["kink"] * jnp.abs(y - xi[0])
        + p["wave"] * jnp.cos(3 * y)
    )
    return p["scale"] * core + p["offset"]


def line_problem(sense="min", domain=LINE[1], **changes):
    parameters = {
        "unit": 1,
        "linear": 1,
        "power": 1,
        "delta": 2,
        "kink": 0,
        "wave": 0,
        "scale": 1,
        "offset": 0,
        **changes,
    }
    return jk.Problem(shape_shifter, LINE[0], domain, sense, parameters=parameters)


@pytest.mark.slow
@pytest.mark.parametrize("delta", [4 / 3, 2, 5])
def test_the_generic_solver_matches_the_closed_form_in_one_compilation(delta):
    jk.replicate(line_problem(), [0.1], n=80, m=40)  # A briefer job has a program of its own.
    compiled = devices.compiled_solver.builds
    generic = jk.replicate(line_problem(delta=delta), [0.1], n=80, m=300)
    closed = jk.replicate(jk.examples.power_penalty(delta), [0.1], n=80, m=300)
    assert not generic.warnings and devices.compiled_solver.builds == compiled
    np.testing.assert_allclose(generic.levels, closed.levels, rtol=0, atol=1e-12)


@pytest.mark.parametrize("changes", [{"scale": 1e-9}, {"scale": 1e9}, {"offset": 1e6}, {"unit": 1e-5}, {"unit": 1e4}])
def test_scaling_changes_nothing(changes):
    unit = changes.get("unit", 1)
    result = jk.replicate(line_problem(domain=jk.Box(-1e3 * unit, 1e4 * unit), **changes), [0.1 * unit], n=80, m=20)
    closed = jk.replicate(jk.examples.power_penalty(2), [0.1], n=80, m=20)
    assert not result.warnings
    np.testing.assert_allclose(result.levels / changes.get("scale", 1), closed.levels, rtol=0, atol=1e-9)


@pytest.mark.slow
def test_coordinates_of_very_different_scale_and_unbounded_curvature():
    units = np.array([1e-4, 1, 1e4, 1])
    problem = jk.Problem(
        lambda x, xi: (xi * x / units + jnp.abs(x / units) ** (4 / 3)).sum(),
        jk.Normal(np.zeros(4), np.eye(4)),
        jk.Box(-5 * units, 5 * units),
    )
    batch = problem.scenarios.sample(100 * 80).reshape(100, 80, 4)
    solved = jk.solve_batch(problem, batch)
    assert solved.converged.all()
    np.testing.assert_allclose(solved.value, (-((0.75 * batch.mean(axis=1)) ** 4) / 3).sum(axis=1), rtol=0, atol=1e-12)


@pytest.mark.slow
def test_maximising_mirrors_minimising():
    low, high = line_problem(offset=3), line_problem("max", scale=-1, offset=-3)
    assert jk.gap(low, [0.1], n=80).upper == pytest.approx(jk.gap(high, [0.1], n=80).upper, rel=1e-9)
    below, above = jk.optimal_value(low, n=80), jk.optimal_value(high, n=80)
    assert below.lower == pytest.approx(-above.upper, rel=1e-12)
    assert below.interval == (below.lower, math.inf) and above.lower == -math.inf


@pytest.mark.slow
def test_the_portfolio_by_hand_gives_the_built_in_levels(etf14):
    def utility(x, xi):
        return (xi @ x) ** 0.2 - 0.002 * jnp.sum((x - etf14.target) ** 2)

    by_hand = jk.Problem(utility, etf14.scenarios, jk.Simplex(14), "max", names=etf14.names)
    ours, built_in = (jk.replicate(problem, CANDIDATE, n=120, m=40) for problem in (by_hand, etf14))
    assert not ours.warnings
    np.testing.assert_allclose(ours.levels, built_in.levels, rtol=0, atol=1e-9)


def test_exact_and_evaluate_on_a_user_problem():
    problem = line_problem(offset=2)
    assert jk.exact(problem).value == pytest.approx(2)
    assert jk.exact_gap(problem, [0.5]) == pytest.approx(0.25)
    result = jk.evaluate(problem, [0.5], n=10_000, sampler="iid")
    assert result.stderr == pytest.approx(0.005, rel=0.05) and abs(result.estimate - 2.25) < 4 * result.stderr


@pytest.mark.may_warn("would distort")
@pytest.mark.slow
def test_a_kink_among_too_many_variables_is_reported_and_leaves_other_solves_alone(monkeypatch):
    monkeypatch.setattr("jkengine.solvers.smooth.cuts.MOST_VARIABLES", 0)
    with pytest.warns(jk.JKWarning, match="did not converge"):
        result = jk.gap(line_problem(linear=0, power=0.1, kink=1), [0], n=80, m=4, sampler="iid")
    assert not result.replications.converged.all()


def test_a_problem_that_is_not_convex_is_reported():
    with pytest.warns(jk.JKWarning) as caught:
        jk.gap(line_problem(power=0.02, wave=1, domain=jk.Box(-2, 12)), [np.pi / 3], n=80, m=4, sampler="iid")
    text = " ".join(str(warning.message) for warning in caught)
    assert "not convex" in text and "candidate beats" in text


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jk.Problem(lambda x, xi: np.log(x[0]), *LINE), "jax.numpy"),
        (lambda: jk.Problem(lambda x, xi: jnp.ones(2), *LINE), "one number"),
        (lambda: jk.Problem(lambda x, xi: x, *LINE, sense="maximise"), "sense"),
        (lambda: jk.Box(0, np.nan), "NaN"),
        (lambda: jk.Box([0, 2], [1, 1]), "above the upper"),
        (lambda: jk.gap(line_problem(), [11]), "above its upper"),
        (lambda: jk.gap(line_problem(), [0], backend="numba"), "no numba backend"),
        (lambda: jk.gap(line_problem(unit=0), [0]), "NaN or infinite"),
    ],
)
def test_bad_problems_are_refused(make, message):
    with pytest.raises(jk.InputError, match=message):
        make()


@pytest.mark.parametrize("delta", [4 / 3, 2, 5])
def test_the_power_penalty_has_its_closed_form_bias_and_order(delta):
    power = delta / (delta - 1)
    moment = 2 ** (power / 2) * special.gamma((power + 1) / 2) / np.sqrt(np.pi)
    result = jk.replicate(jk.examples.power_penalty(delta), [0], n=80, m=40_000)
    assert_mean(result.levels, (delta - 1) * delta**-power * moment * np.array([20, 40, 80]) ** (-power / 2))
    estimate = jk.estimate(result)
    assert abs(estimate.order - power / 2) < 4 * estimate.order_stderr


def test_the_power_penalty_has_the_reference_coverage():
    problem = jk.examples.power_penalty(4 / 3)
    levels = repeated_levels(problem, [0], 2000, 30, n=80)
    assert_share(jk.estimate(levels, jk.Jackknife(), k=2).upper >= 0, 0.37, 3000)
    assert_share(jk.estimate(levels, "adaptive", k=2).upper >= 0, 0.998, 3000)
    assert_share(
        jk.estimate(repeated_levels(problem, [0], 2000, 30, n=144, k=3, rotation="balanced"), "adaptive", k=3).upper
        >= 0,
        0.895,
        3000,
    )
    np.testing.assert_allclose(jk.replicate(problem, [0], n=80, m=30, backend="jax").levels, levels[0], atol=1e-13)


def newsvendor_costs(order, demands):
    return order - 3 * np.minimum(order, demands)


def newsvendor_milp(demands):
    n = len(demands)
    result = optimize.milp(
        np.r_[1, np.full(n, -3 / n)],
        constraints=optimize.LinearConstraint(np.c_[-np.ones(n), np.eye(n)], ub=0),
        integrality=np.r_[1, np.zeros(n)],
        bounds=optimize.Bounds(0, np.r_[100, demands]),
    )
    return round(result.x[0]), result.fun, result.mip_dual_bound


def newsvendor(solve=newsvendor_milp):
    return jk.ExternalProblem(lambda rng, n: rng.poisson(10, n), solve, newsvendor_costs)


def test_an_integer_program_gets_a_bound_on_its_true_gap():
    demands = np.arange(60)
    true = [newsvendor_costs(order, demands) @ stats.poisson.pmf(demands, 10) for order in range(30)]
    result = jk.gap(newsvendor(), 8, n=40, m=20)
    assert abs(result.estimate - (true[8] - min(true))) < 4 * result.stderr
    assert not result.warnings and jk.solve(newsvendor(), n=400).x == np.argmin(true)
    assert np.array_equal(jk.replicate(newsvendor(), 8, n=40, m=3).levels, result.replications.levels[:3])


def test_a_solvers_bound_is_used_and_its_absence_is_reported():
    def exact(demands):
        order = np.sort(demands)[2 * len(demands) // 3]
        return order, newsvendor_costs(order, demands).mean()

    with pytest.warns(jk.JKWarning, match="unchecked"):
        unchecked = jk.replicate(newsvendor(exact), None, n=40, m=3)
    loose = jk.replicate(newsvendor(lambda demands: (*exact(demands), exact(demands)[1] - 0.5)), None, n=40, m=3)
    np.testing.assert_allclose(loose.levels, unchecked.levels - 0.5)
    assert "unchecked" in str(unchecked)


def test_a_solvers_exception_names_the_replication():
    calls = []

    def fragile(demands):
        calls.append(1)
        return newsvendor_milp(demands) if len(calls) <= 14 else 1 / 0

    with pytest.raises(jk.SolverError, match="replication 2, solve raised ZeroDivisionError") as caught:
        jk.gap(newsvendor(fragile), 8, n=8, m=5)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize(
    ("solve", "message"),
    [
        (lambda d: (9, newsvendor_costs(9, d).sum()), "a sum where the mean"),
        (lambda d: (9, -newsvendor_costs(9, d).mean()), "opposite sign"),
        (lambda d: (9, np.nan), "no usable solution"),
        (lambda d: (None, None), "no usable solution"),
        (lambda d: 9, r"\(x, value\)"),
        (lambda d: (9, -10, -9), "wrong side"),
    ],
)
def test_a_solvers_slips_are_named(solve, message):
    with pytest.raises(jk.JKError, match=message):
        jk.gap(newsvendor(solve), 8, n=8, m=2)


@pytest.mark.may_warn("do not fall", "unchecked")
def test_a_solver_that_stops_short_breaks_the_ordering():
    def lazy(demands):
        order = 11 if len(demands) > 10 else 0
        return order, newsvendor_costs(order, demands).mean()

    with pytest.warns(jk.JKWarning, match="ordering Q >= H >= T is broken"):
        jk.optimal_value(newsvendor(lazy), n=40, m=3)


@pytest.mark.skipif(jax.__version_info__ < (0, 9), reason="this JAX cannot check indices")
def test_an_index_past_the_end_of_a_scenario_is_refused():
    with pytest.raises(jk.InputError, match="out of bounds"):
        jk.Problem(lambda x, xi: (x[0] - xi[2]) ** 2, jk.Normal([0, 0], np.eye(2)), jk.Box(0, 1))


@pytest.mark.may_warn("drew nothing", "unchecked")
def test_a_sampler_that_ignores_its_generator_is_warned_of():
    def doubts(sample):
        problem = jk.ExternalProblem(sample, lambda s: (s.mean(), s.var()), lambda x, s: (s - x) ** 2)
        return " ".join(jk.gap(problem, 0.0, n=8, m=2).warnings)

    assert "generator" in doubts(lambda rng, n: np.random.default_rng(0).normal(size=n))
    assert "generator" not in doubts(lambda rng, n: rng.normal(size=n))


@pytest.mark.slow
def test_a_changed_variable_is_never_answered_by_old_compiled_code():
    def loss(x, xi):
        return (x[0] - level * xi[0]) ** 2

    def tail(rows):
        return (rows > level).mean()

    def shifted(u):
        return u + level

    data, problems = np.arange(4.0), []
    for level in (1.0, 2.0):
        problems.append(jk.Problem(loss, jk.Discrete([1], [1]), jk.Box(-9, 9)))
        assert jk.solve(problems[-1], n=8).x == pytest.approx([level])
        assert jk.bootstrap(tail, data, resamples=4).estimate == tail(data)
        assert (jk.FromUniform(shifted, 1).sample(4) // 1 == level).all()
    with pytest.raises(jk.InputError, match="has changed"):
        jk.solve(problems[0], n=12)


def exponential_loss(x, z):
    return (jnp.exp(x) - (3 + z) * x).sum()


def pinned_loss(x, z, steepness):
    return ((x - np.array([1, 2]) - z) ** 2).sum() + steepness * x[0]


@pytest.mark.parametrize(
    ("loss", "parameters", "upper", "x", "gap"),
    [
        (exponential_loss, None, 100, [1.2, np.log(3)], np.exp(1.2) - 3.6 - 3 + 3 * np.log(3)),
        (pinned_loss, 1e10, 10, [0, 2.2], 0.04),
        (pinned_loss, 0, 1e12, [1, 2.2], 0.04),
    ],
)
@pytest.mark.slow
def test_far_steep_regions_do_not_loosen_the_solves(loss, parameters, upper, x, gap):
    problem = jk.Problem(loss, jk.Normal([0, 0], np.eye(2)), jk.Box(0, [upper] * 2), parameters=parameters)
    result = jk.gap(problem, x, n=4000, estimator="naive")
    assert gap - 4 * result.stderr < result.estimate < gap + 4 * result.stderr + 0.002


def test_an_optimum_on_a_face_of_the_box_is_noted():
    inside, pressed = line_problem(), line_problem(domain=jk.Box(1, 5))
    for call in (jk.exact, lambda problem: jk.solve(problem, n=80), lambda problem: jk.gap(problem, [2], n=80)):
        assert not call(inside).notes and "x0 at its lower bound 1" in call(pressed).notes[0]
