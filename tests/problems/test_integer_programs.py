"""Integer variables in either stage, against SciPy and enumeration."""

import numpy as np
import pytest

import jkengine as jk
from jkengine.solvers.lp import extensive, integer_cuts, integer_masters
from tests.helpers import assert_covers, outside_data, repeated_levels
from tests.random_programs import natural_program, plain, reference


def mixed_program(seed, kind):
    rng = np.random.default_rng(seed)
    p = natural_program(rng)
    p = p._replace(q=np.minimum(p.q, 40), recourse_bounds=np.minimum(p.recourse_bounds, 1e3))
    d, width = len(p.c), p.q.shape[1]
    integer = rng.random(d) < 0.6 if kind in ("mixed", "both") else np.ones(d, bool)
    recourse_integer = (np.arange(width) < width - 2 * p.h.shape[1]) & (kind not in ("mixed", "whole"))
    if kind.startswith("binary"):
        inside = p.inside % 2
        p = p._replace(bounds=np.array([np.zeros(d), np.ones(d)]), inside=inside, b=p.A @ inside)
    return p, {"integer": integer, "recourse_integer": recourse_integer}


@pytest.mark.parametrize("kind", ["mixed", "whole", "binary", "binary, branched", "both"])
@pytest.mark.parametrize("seed", [2, 3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 1, 5))])
def test_every_path_matches_scipy(seed, kind, monkeypatch):
    if kind == "binary, branched":
        monkeypatch.setattr(integer_masters, "_MOST_LISTED", 0)
    p, integers = mixed_program(seed, kind)
    problem, scenarios = plain(p, **integers)
    (best, size), own = reference(p, p.chances, **integers), reference(p, p.chances, p.inside, **integers)[0]
    assert jk.exact(problem).value == pytest.approx(best, abs=3e-6 * size)
    assert jk.exact_gap(problem, p.inside) == pytest.approx(own - best, abs=3e-6 * (size + abs(own)))
    if kind != "both":
        assert problem.method == "lshaped"
    sampled, (evenly, size) = (
        jk.solve_batch(problem, scenarios[None]),
        reference(p, 0 * p.chances + 1 / len(p.h), **integers),
    )
    assert sampled.value[0] == pytest.approx(evenly, abs=3e-6 * size) and sampled.converged.all()
    assert (sampled.x[0] % 1 == 0)[integers["integer"]].all()
    general = plain(p, **integers, method="extensive")[0]
    levels = [jk.replicate(each, p.inside, n=8, m=2).levels for each in (problem, general)]
    np.testing.assert_allclose(*levels, atol=1e-5 * (size + abs(own)))


def trucks(demand=None, **options):
    """Trucks of 10 units cost 7 now and 19 late."""
    law = demand or jk.Discrete([12, 25, 47], [0.5, 0.3, 0.2])
    arguments = {"integer": [0], "recourse_integer": [0], "bounds": (0, 8), "names": ["trucks"]} | options
    return jk.TwoStageLP([7], [19], [[10]], [[10]], [0], law, [("h", 0)], **arguments)


@pytest.mark.may_warn("faster than a power")
def test_each_pair_of_a_decision_and_a_scenario_is_solved_once():
    problem = trucks()
    assert (jk.exact(problem).x, jk.exact(problem).value) == ([3], pytest.approx(21 + 0.2 * 38))
    jk.gap(problem, [2], n=40, m=30)
    assert problem._lp.path().table.solves <= 9 * 3


@pytest.mark.parametrize("recourse_integer", [None, [0]])
def test_cuts_handle_an_unbounded_first_stage_and_missing_recourse(recourse_integer, monkeypatch):
    bounds = (0, 8 if recourse_integer else np.inf)
    problem = trucks(bounds=bounds, recourse_integer=recourse_integer, recourse_bounds=(0, 1))
    solve = extensive.solve_extensive
    monkeypatch.setattr(
        extensive, "solve_extensive", lambda program, *others: None if program.has_integers else solve(program, *others)
    )
    found = jk.solve_batch(problem, [[12, 12, 12, 47]])
    assert (found.x[0, 0], found.value[0]) == (4, pytest.approx(28 + 19 / 4 * (1 if recourse_integer else 0.7)))
    with pytest.raises(jk.InputError, match=r"no feasible recourse in the scenario \[47"):
        jk.gap(problem, [3], n=40, m=2)


def test_cvar_with_integers():
    problem = trucks(risk=jk.CVaR(0.8))
    assert problem.method == "extensive" and jk.exact(problem).value == pytest.approx(35)
    assert jk.exact_gap(problem, [3]) == pytest.approx(21 + 38 - 35)
    relaxed_recourse = trucks(risk=jk.CVaR(0.5), recourse_integer=None)
    assert relaxed_recourse.method == "lshaped"
    assert jk.solve_batch(relaxed_recourse, [[12, 12, 25, 33]]).value == pytest.approx(21 + 19 * 0.3 / 2)


def test_a_big_m_does_not_let_a_nearly_whole_number_cheat():
    """Opening costs 5 and allows 1e8 units. A millionth of an opening would serve the demand."""
    problem = jk.TwoStageLP(
        [5], [1, 10], [[1e8], [0]], [[-1, 0], [1, 1]], [0, 0], jk.Discrete([1, 3], [0.5, 0.5]), [("h", 1)],
        bounds=(0, 1), integer=True,
    )  # fmt: skip
    for problem.method in ("lshaped", "extensive"):
        found = jk.solve_batch(problem, [[1, 3]])
        assert (found.x[0, 0], found.value[0]) == (1, pytest.approx(7))


def knapsacks(**options):
    rng = np.random.default_rng(0)
    weights = rng.integers(20, 60, (3, 10))
    law, random = jk.Normal(weights.sum(axis=1) / 2, 400 * np.eye(3)), [("h", j) for j in range(3)]
    values = -weights.mean(axis=0) - rng.uniform(0, 5, 10)
    return jk.TwoStageLP(
        values[:5], values[5:], weights[:, :5], weights[:, 5:], np.zeros(3), law, random, recourse_senses="<=",
        bounds=(0, 1), recourse_bounds=(0, 1), integer=True, recourse_integer=True, method="extensive", **options,
    )  # fmt: skip


@pytest.mark.may_warn("did not converge")
@pytest.mark.parametrize("limit", [{"integer_gap": 0.2}, {"solve_seconds": 1e-4}])
def test_a_solve_that_stops_early_counts_with_its_dual_bound(limit):
    hasty, options = knapsacks(), {"n": 4, "m": 2, "sampler": "iid"}
    setattr(hasty, *limit.popitem())
    rough, careful = jk.optimal_value(hasty, **options), jk.optimal_value(knapsacks(), **options)
    assert (rough.replications.levels[:, 2] < careful.replications.levels[:, 2]).all()
    assert "integer_gap" in rough.warnings[0] and not careful.warnings and "branching" in careful.guarantee


@pytest.mark.slow
def test_both_bounds_of_a_discrete_problem_cover():
    problem = trucks(jk.Discrete([12, 25, 47], [0.6, 0.1, 0.3]))
    with pytest.warns(jk.JKWarning, match="faster than a power"):
        result = jk.estimate(repeated_levels(problem, [3], 300, 8, n=40), "adaptive", k=2)
    for bound in (result.naive_upper, result.upper):
        assert_covers(bound >= jk.exact_gap(problem, [3]))


@pytest.mark.parametrize(
    ("options", "candidate", "message"),
    [
        ({}, [2.5], "trucks is 2.5, and must be a whole number"),
        ({"integer": [1]}, None, "index in integer"),
        ({"integer": [0, 0]}, None, "twice"),
        ({"integer": ["truck"]}, None, "Did you mean 'trucks'"),
        ({"bounds": (0.2, 0.8)}, None, "no whole number"),
        ({"A": [[2]], "b": [3], "senses": "="}, None, "first stage's own"),
        ({"bounds": (0, 1), "recourse_bounds": (0, 1)}, None, "no decision has feasible recourse"),
        ({"integer": None, "method": "lshaped"}, None, "binary"),
    ],
)
def test_errors_say_what_is_wrong(options, candidate, message):
    with pytest.raises(jk.InputError, match=message):
        jk.replicate(trucks(**options), candidate, n=40, m=2)


def test_a_sweep_tells_an_integer_program_from_its_relaxation(tmp_path):
    options = {"grid": {"n": [8], "m": [2]}, "repetitions": 2, "out": tmp_path}
    jk.sweep(trucks(), [2], **options)
    with pytest.raises(jk.InputError):
        jk.sweep(trucks(recourse_integer=None), [2], **options)


@pytest.mark.parametrize(
    ("name", "value"), [("sslp_5_25_50", -121.6), pytest.param("sslp_10_50_50", -364.64, marks=pytest.mark.slow)]
)
def test_siplib_optima(name, value):
    assert jk.exact(jk.read_smps(outside_data(f"smps/{name}"))).value == pytest.approx(value, rel=1e-9)


def test_the_extensive_form_takes_over_from_masters_that_do_not_close(monkeypatch):
    monkeypatch.setattr(integer_cuts, "_LEAST_PATIENCE", 0)
    monkeypatch.setattr(integer_cuts, "_PATIENCE", 0)
    problem, solve, solved = trucks(bounds=(0, np.inf), recourse_integer=None), extensive.solve_extensive, []
    monkeypatch.setattr(extensive, "solve_extensive", lambda *given: solved.append(len(given[1])) or solve(*given))
    found = jk.gap(problem, [0], n=40, m=2, estimator="naive")
    general = trucks(bounds=(0, np.inf), recourse_integer=None, method="extensive")
    assert 40 in solved and found.upper == pytest.approx(jk.gap(general, [0], n=40, m=2, estimator="naive").upper)
