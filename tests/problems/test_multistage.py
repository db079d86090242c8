"""Programs with many stages, against extensive forms, published optima and dynamic programming."""

import itertools
import json
import pickle
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats
from typer.testing import CliRunner

import jkengine as jk
from benchmarks import policies
from benchmarks.brazil import brazil
from jkengine.cli.main import app
from jkengine.solvers.multistage import stage as stage_module
from jkengine.solvers.multistage.lattice import Lattice
from tests.helpers import assert_covers, assert_mean, outside_data

DEMAND = jk.Discrete([100, 300], [0.5, 0.5])
NAMES = ["made", "overtime", "stock"]


def air_conditioning(law=DEMAND, overtime=np.inf, **options):
    shared = {"senses": "=", "bounds": (0, [200, overtime, 100]), "names": NAMES}
    later = jk.Stage([100, 300, 50], [[1, 1, -1]], [0], T=[[0, 0, 1]], scenarios=law, random=[("h", 0)], **shared)
    return jk.MultistageLP([jk.Stage([100, 300, 50], [[1, 1, -1]], [100], **shared), later, later], **options)


def just_in_time(t, previous, outcome):
    return {"stock": 0}


def random_program(seed, count):
    """In plain units: for each stage, its outcomes' chances and their (c, T, W, h); and the bounds."""
    rng, stages, width = np.random.default_rng(seed), [], 0
    for t in range(count):
        own, outcomes = rng.integers(2, 5), rng.integers(2, 4) if t else 1
        spare = [np.eye(2), -np.eye(2)][: 1 + (seed % 3 > 0)]  # With one side only, some states have no way on.
        c, w = (
            np.r_[rng.normal(0, 2, own), np.full(2 * len(spare), 9.0)],
            np.hstack([rng.normal(size=(2, own)), *spare]),
        )
        data = [
            c,
            rng.normal(size=(2, width)) * (rng.random((2, width)) < 0.7),
            w,
            rng.normal(0, 3, 2) + 4 * (len(spare) == 1),
        ]
        places = [(3, (0,)), (3, (1,)), (0, (0,)), (1, (1, 0)), (2, (0, 1))] if t else []
        places = [places[j] for j in rng.permutation(len(places))[:3]]
        rows = rng.normal(0, 1, (outcomes, len(places))) + [data[kind][at] for kind, at in places]
        upper = np.r_[rng.uniform(1, 5, own), np.full(2 * len(spare), np.inf)]
        if width:
            data[1][:, np.isinf(stages[-1][-1])] = 0
        stages.append((data, places, rows, rng.dirichlet(np.ones(outcomes)), upper))
        width = len(c)
    return stages


def extensive_value(stages, discount):
    nodes = [
        path for t in range(len(stages)) for path in itertools.product(*(range(len(one[2])) for one in stages[: t + 1]))
    ]
    starts = dict(zip(nodes, np.cumsum([0, *(len(stages[len(node) - 1][-1]) for node in nodes)]), strict=False))
    upper = np.concatenate([stages[len(node) - 1][-1] for node in nodes])
    costs, matrix, sides = np.zeros(len(upper)), np.zeros((2 * len(nodes), len(upper))), []
    for at, node in enumerate(nodes):
        data, places, rows, *_ = stages[len(node) - 1]
        c, t, w, h = data = [part.copy() for part in data]
        for (kind, place), value in zip(places, rows[node[-1]], strict=True):
            data[kind][place] = value
        chance = np.prod([stages[s][3][pick] for s, pick in enumerate(node)])
        own, before = starts[node] + np.arange(len(c)), starts.get(node[:-1], 0) + np.arange(t.shape[1])
        costs[own], matrix[2 * at : 2 * at + 2, np.r_[before, own]] = (
            chance * discount ** (len(node) - 1) * c,
            np.c_[t, w],
        )
        sides += list(h)
    return optimize.linprog(costs, A_eq=matrix, b_eq=sides, bounds=np.c_[np.zeros(len(upper)), upper]).fun


def in_wild_units(stages, seed, discount):
    rng, found, before = np.random.default_rng(seed), [], np.empty(0)
    money = (-1) ** seed * 10.0 ** rng.integers(-6, 7)
    for (c, t, w, h), places, rows, chances, upper in stages:
        own, sides = 10.0 ** rng.integers(-5, 6, len(c)), 10.0 ** rng.integers(-5, 6, 2)
        units = [money * own, np.outer(sides, before), np.outer(sides, own), sides]
        law = jk.Discrete(rows * [units[kind][at] for kind, at in places], chances) if places else None
        later = {"T": t * units[1], "scenarios": law, "random": [("cTWh"[kind], *at) for kind, at in places]}
        found.append(
            jk.Stage(
                c * units[0], w * units[2], h * sides, senses="=", bounds=(0, upper / own), **later if places else {}
            )
        )
        before = own
    return jk.MultistageLP(found, discount=discount, sense="min" if money > 0 else "max"), money


@pytest.mark.parametrize("seed", range(40))
def test_random_programs_in_wild_units_match_their_extensive_forms(seed):
    stages, discount = random_program(seed, 2 + seed % 4), (1, 0.9)[seed % 5 == 0]
    (problem, money), expected = in_wild_units(stages, seed, discount), extensive_value(stages, discount)
    if expected is None:
        with pytest.raises(jk.InputError, match="infeasible.*[Ii]n stage"):
            jk.exact(problem)
        return
    best = jk.exact(problem)
    assert best.converged and best.value / money == pytest.approx(expected, rel=1e-7, abs=1e-7)
    assert jk.evaluate(problem, best).estimate == pytest.approx(best.value, rel=1e-9)
    assert jk.solve(problem, n=8).value / money == pytest.approx(expected, abs=0.02)


def test_highs_alone_gives_the_same_optimum(monkeypatch):
    monkeypatch.setattr(stage_module, "solve_pairs", lambda record, cuts, count, batch, first: first)
    assert jk.exact(air_conditioning()).value == pytest.approx(62_500)


def test_two_stages_agree_with_a_two_stage_program():
    law, entries = jk.LogNormal([2, 0], np.diag([0.2, 0.1])), [("h", 0), ("T", 0, 0)]
    two = jk.TwoStageLP([1], [3], [[1]], [[1]], [0], law, entries)
    many = jk.MultistageLP([jk.Stage([1], [], []), jk.Stage([3], [[1]], [0], T=[[1]], scenarios=law, random=entries)])
    many.training_gap = 1e-9
    first, second = (jk.replicate(problem, [5], n=40, m=3).levels for problem in (two, many))
    assert (second >= first - 1e-7).all() and (second <= 1.12 * first).all()
    assert jk.solve(many, n=50, sampler="iid").value == pytest.approx(jk.solve(two, n=50, sampler="iid").value)


def test_the_textbook_problems():
    best = jk.exact(air_conditioning())
    assert best.value == pytest.approx(62_500) and best.x == pytest.approx([200, 0, 100])
    assert jk.exact(jk.examples.financial_plan()).value == pytest.approx(1.514, abs=5e-4)


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("pltexpa-3-6", -13.969368), ("pltexpa-6-6", -28.134408), ("stocfor3", -39976.783944),
        ("lands-indep", 719.206667), ("sgpf5y-3", -3027.6035), ("wati-10-16", -2158.751929),
        pytest.param("fxm-3-6", 18615.429, marks=pytest.mark.slow),
        pytest.param("fxm-3-16", 18438.99508, marks=pytest.mark.slow),
    ],
)  # fmt: skip
def test_published_optima(name, optimum):
    assert jk.exact(jk.read_smps(outside_data(f"multistage/{name}"))).value == pytest.approx(optimum, rel=5e-8)


@pytest.mark.parametrize(("stages", "optimum"), [(2, 490_099.33), (3, 782_309.0)])
def test_brazil(stages, optimum):
    assert jk.exact(brazil(outside_data("multistage/brazil"), stages)).value == pytest.approx(optimum, abs=0.1)


def test_no_floor_is_needed_where_orders_and_profits_have_no_limit():
    """Stock is bought at 2, sold at 5 up to the demand, and salvaged at 1 in the end."""
    law = jk.Discrete([1e4, 3e5], [0.5, 0.5])
    sell = jk.Stage(
        [5, 0], [[1, 1], [1, 0]], [0, 0], T=[[-1], [0]], senses=["=", "<="], scenarios=law, random=[("h", 1)]
    )
    stages = [jk.Stage([-2], [], []), sell, jk.Stage([1], [[1]], [0], T=[[0, -1]], senses="=")]
    best = jk.exact(jk.MultistageLP(stages, sense="max"))
    assert best.x == pytest.approx(3e5) and best.value == pytest.approx(-6e5 + 2.5 * 3.1e5 + 0.5 * 2.9e5)
    with pytest.raises(jk.InputError, match="unbounded"):
        jk.exact(jk.MultistageLP([jk.Stage([-0.5], [], []), *stages[1:]], sense="max"))


def cvxpy_stages():
    made, stock = cp.Variable(name="made", nonneg=True), cp.Variable(name="stock", bounds=[0, 100])
    before, demand, price = cp.Parameter(value=0), cp.Parameter(value=100), cp.Parameter(value=1, nonneg=True)
    cost = 100 * made + 200 * cp.pos(made - 200) * price**2 + 50 * before
    model = cp.Problem(cp.Minimize(cost), [before + made - stock == demand])
    law = jk.Discrete([[100, 1], [300, 1]], [0.5, 0.5])
    return jk.Stage.from_model(model), jk.Stage.from_model(
        model, previous={before: stock}, random=[demand, price], scenarios=law
    )


def pyomo_stages():
    m = pyo.ConcreteModel()
    m.made, m.overtime, m.stock = (pyo.Var(bounds=(0, most)) for most in (200, None, 100))
    m.before, m.demand = pyo.Param(mutable=True, initialize=0), pyo.Param(mutable=True, initialize=100)
    m.balance = pyo.Constraint(expr=m.before + m.made + m.overtime - m.stock == m.demand)
    m.cost = pyo.Objective(expr=100 * m.made + 300 * m.overtime + 50 * m.stock)
    return jk.Stage.from_model(m), jk.Stage.from_model(
        m, previous=[(m.before, m.stock)], random=[m.demand], scenarios=DEMAND
    )


@pytest.mark.parametrize("stages", [cvxpy_stages, pyomo_stages])
def test_stages_from_models(stages, tmp_path):
    first, later = stages()
    problem = jk.MultistageLP([first, later, later])
    best = jk.exact(problem)
    assert best.value == pytest.approx(62_500) and jk.exact_gap(problem, just_in_time) == pytest.approx(7_500)
    best.policy.save(path := tmp_path / "policy.npz")
    if stages is cvxpy_stages:
        with pytest.raises(jk.InputError, match="not linear in its random parameters"):
            jk.load_policy(path)
    loaded = jk.load_policy(path, problem if stages is cvxpy_stages else None)
    assert loaded.simulate(9).equals(best.policy.simulate(9)) and jk.exact_gap(problem, loaded) < 1e-6


def test_a_policy_decides_for_new_outcomes_as_its_simulation_does():
    policy = jk.solve(jk.examples.reservoir(4), n=16).policy
    table = policy.simulate(20, seed=3)
    for path in (0, 19):
        previous = None
        for t, row in table.loc[path].iterrows():
            previous = policy(t, previous, row[["outcome[0]"]].to_numpy() if t else None)
            assert previous == pytest.approx(row.iloc[:5].to_numpy(), abs=1e-9) and previous["gas"] == previous[3]
    assert policy(3, {"stored": 10}, [1e6])["hydro"] == 100 and table.attrs["states"] == ["stored"]
    assert pickle.loads(pickle.dumps(policy)).simulate(20, seed=3).equals(table)
    for arguments, message in (((4,), "t is 4"), ((1,), "needs previous"), ((1, {"gas": 1}, [1]), "lacks stored")):
        with pytest.raises(jk.InputError, match=message):
            policy(*arguments)


def test_a_saved_policy_holds_no_code_and_says_what_is_wrong(tmp_path):
    problem, path = air_conditioning(stats.uniform(50, 200)), tmp_path / "policy.npz"
    (policy := jk.solve(problem, n=16).policy).save(path)
    assert all(array.dtype != object for array in np.load(path).values())
    assert (jk.load_policy(path)(1, [0, 0, 30], [222]) == policy(1, [0, 0, 30], [222])).all()
    assert jk.load_policy(path, problem).simulate(5).equals(policy.simulate(5))
    with pytest.raises(jk.InputError, match="distributions are code"):
        jk.load_policy(path).simulate(5)
    with pytest.raises(jk.InputError, match="other stages"):
        jk.load_policy(path, jk.examples.financial_plan())
    for content in (b"", path.read_bytes()[:-300], b"stage,x\n"):
        (tmp_path / "bad.npz").write_bytes(content)
        with pytest.raises(jk.InputError, match="no saved policy, or is damaged"):
            jk.load_policy(tmp_path / "bad.npz")
    np.savez(path, contents=np.frombuffer(json.dumps({"jkengine policy": 2}).encode(), np.uint8))
    with pytest.raises(jk.InputError, match="later release"):
        jk.load_policy(path)


def test_a_policy_of_format_1_opens():
    policy = jk.load_policy(Path(__file__).with_name("policy-format-1.npz"))
    assert jk.exact_gap(air_conditioning(), policy) < 1e-6 and len(policy.simulate(2)) == 6


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda t, previous, outcome: [100, 0, 0], r"stage 1, with the state .stock = 0.*= 300.*constraint 0 by 200"),
        (lambda t, previous, outcome: {"stock": 150}, "stage 0, the candidate breaks the bounds of stock by 50"),
        (lambda t, previous, outcome: {"made": 0, "overtime": 0}, "stage 0, the candidate breaks constraint 0"),
        (lambda t, previous, outcome: {"stok": 0}, "Did you mean 'stock'"),
        (lambda t, previous, outcome: [np.nan] * 3, "stage 0 holds NaN"),
        (lambda t, previous, outcome: previous[0], "the rule raised TypeError"),
    ],
)  # fmt: skip
def test_a_bad_rule_is_named(rule, message):
    with pytest.raises(jk.JKError, match=message):
        jk.gap(air_conditioning(), rule, m=2)


def test_a_stage_with_no_feasible_decision_is_shown():
    problem = air_conditioning(jk.Discrete([100, 250], [0.5, 0.5]), overtime=0)
    assert jk.exact(problem).x[2] == pytest.approx(100)
    with pytest.raises(jk.InputError, match=r"stage [12], with the state \(stock = 0\).*250.*constraint 0"):
        jk.gap(problem, lambda t, previous, outcome: {"stock": 0} if t == 0 else {})
    with pytest.raises(jk.InputError, match=r"infeasible.*stage 2.*= 300.*constraint 0"):
        jk.solve(air_conditioning(overtime=0))


def test_what_is_left_out_is_refused_by_name():
    stages = list(air_conditioning().stages)
    for call, message in (
        (lambda: jk.Stage([1], [[1]], [1], integer=True), "no integer variables"),
        (lambda: jk.MultistageLP(stages, risk=jk.CVaR()), "risk-neutral"),
        (lambda: jk.MultistageLP(stages, transition_matrices=[]), "Markov"),
        (lambda: jk.MultistageLP(itertools.cycle(stages)), "no cycle"),
        (lambda: jk.MultistageLP(stages[1:]), "first stage has no stage before"),
        (lambda: jk.MultistageLP([jk.Stage([1], [], []), stages[1]]), "3 columns, but stage 0 has 1"),
        (lambda: jk.value_of_information(air_conditioning()), "more than two stages"),
        (lambda: jk.fit(air_conditioning(), np.ones((40, 2))), "more than two stages"),
    ):
        with pytest.raises(jk.InputError, match=message):
            call()


def test_every_procedure_takes_policies_rules_and_first_stages():
    problem = air_conditioning(jk.LogNormal(5.2, 0.1))
    best, first = jk.solve(problem), [100, 0, 0]
    ruled, started = jk.gap(problem, just_in_time, m=8), jk.gap(problem, first, m=8)
    assert jk.gap(problem, best, m=8).upper < 0.1 * started.upper < 0.1 * ruled.upper
    assert "trained policy" in started.notes[0] and not ruled.notes and "this policy" in str(ruled)
    assert np.isfinite(jk.gap(problem, just_in_time, m=4, estimator="adaptive").replications.levels).all()
    compared = jk.compare(problem, {"trained": best, "rule": just_in_time, "first": first}, n=512)
    assert compared.contenders == ("trained",)
    error = np.hypot(ruled.stderr, (compared.table["upper"] - compared.table["gap"])["rule"] / 2)
    assert compared.table["gap"]["rule"] == pytest.approx(ruled.gap, abs=4 * error)
    assert jk.optimal_value(problem, m=8).lower < jk.evaluate(problem, best).upper
    verdict = jk.certify(problem, just_in_time, tolerance=ruled.gap / 2)
    assert (
        verdict.verdict == "outside"
        and jk.certify(problem, verdict.better_policy, tolerance=ruled.gap / 2).verdict == "within"
    )


def test_threads_change_nothing(monkeypatch):
    problem, levels = jk.examples.reservoir(4), []
    for threads in ("1", "2"):
        monkeypatch.setenv("JKENGINE_THREADS", threads)
        levels.append(jk.gap(problem, jk.solve(problem, n=16), n=16, m=4).replications.levels[:, 2])
    assert (levels[0] == levels[1]).all()


def test_the_estimate_is_unbiased_where_every_outcome_is_listed():
    assert_mean(jk.gap(air_conditioning(), just_in_time, m=60).replications.levels[:, 2], 7_500)


def test_ctrl_c_keeps_the_policy_so_far(monkeypatch):
    iterate, calls = Lattice.iterate, itertools.count()

    def interrupted(lattice, count):
        if next(calls) == 3:
            raise KeyboardInterrupt
        iterate(lattice, count)

    monkeypatch.setattr(Lattice, "iterate", interrupted)
    with pytest.warns(jk.JKWarning, match="Interrupted"):
        best = jk.solve(jk.examples.reservoir())
    assert not best.converged and len(best.policy.simulate(3)) == 36


def test_a_sweep_resumes_with_the_same_rule_and_refuses_another(tmp_path):
    problem, options = air_conditioning(), {"grid": {"n": [8], "m": [3]}, "out": tmp_path}
    jk.sweep(problem, just_in_time, repetitions=1, **options)
    report = jk.sweep(problem, just_in_time, repetitions=2, **options).report("naive")
    assert report[["repetitions", "truth"]].to_numpy()[0] == pytest.approx([2, 7_500])
    with pytest.raises(jk.InputError, match="different candidate"):
        jk.sweep(problem, lambda t, previous, outcome: {"stock": 5 * t}, repetitions=2, **options)


def test_the_command_line_keeps_a_policy_and_judges_it_or_a_rule(tmp_path, monkeypatch):
    def run(*arguments):
        done = CliRunner().invoke(app, [*arguments, "--json"])
        assert done.exit_code == 0, done.exception
        return json.loads(done.stdout)

    monkeypatch.chdir(tmp_path)
    Path("rule.py").write_text("def bonds(t, previous, outcome):\n    return {'stocks': 0} if t < 3 else {}")
    run("solve", "financial_plan", "--out", "plan.npz", "--max-iterations", "50")
    assert run("gap", "financial_plan", "--candidate", "plan.npz", "--html", "page.html")["exact_gap"] < 1e-9
    assert Path("page.html").read_text().count("<img") == 3
    assert run("certify", "financial_plan", "--candidate", "rule.py:bonds", "--tolerance", "1")["verdict"] == "outside"


@pytest.mark.slow
def test_workers_judge_a_policy_and_a_rule_as_this_process_does():
    from distributed import Client, LocalCluster

    problem = jk.examples.reservoir(3)
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster, Client(cluster) as client:
        for candidate in (jk.solve(problem, n=16), lambda t, previous, outcome: {"gas": 50}):
            there, here = (jk.gap(problem, candidate, n=16, m=3, scheduler=one).upper for one in (client, None))
            assert there == pytest.approx(here, rel=1e-9)


@pytest.mark.slow
def test_the_bound_on_a_poor_rule_covers_its_gap_by_dynamic_programming():
    case = policies.inventory()
    levels = jk.gap(case.problem, case.rule, n=16, m=1500).replications.levels[:, 2].reshape(300, 5)
    uppers = levels.mean(axis=1) + stats.t.ppf(0.95, 4) * stats.sem(levels, axis=1)
    assert_covers(uppers >= case.value(None) - case.optimum())


def _newsvendor_stages(scenarios, costs=(4,)):
    later = jk.Stage(costs, [np.ones(len(costs))], [0], T=[[1]], scenarios=scenarios, random=[("h", 0)])
    return jk.MultistageLP([jk.Stage([1], [[1]], [0]), later])


@pytest.mark.may_warn("listed outcome")
def test_a_lattice_of_the_whole_law_takes_no_cuts_from_a_sample():
    demands = np.random.default_rng(3).lognormal(3, 1.0, 365).round(2)
    problem = _newsvendor_stages(jk.Discrete(demands, np.full(365, 1 / 365)))
    costs = [x + 4 * np.maximum(demands - x, 0).mean() for x in (30, *demands)]
    assert jk.optimal_value(problem, n=400, m=3).lower <= min(costs) + 1e-9
    assert jk.gap(problem, [30], n=400, m=3).estimate == pytest.approx(costs[0] - min(costs), rel=0.02)


@pytest.mark.slow
def test_regret_in_a_tail_is_covered():
    """The rule is optimal but for a cap, which binds in 0.35% of outcomes."""
    problem, gap = (
        _newsvendor_stages(jk.Normal(50, 100), (2, 1000)),
        9980 * (stats.norm.pdf(2.7) - 2.7 * stats.norm.sf(2.7)),
    )
    best = stats.norm(50, 10).median()

    def rule(t, previous, outcome):
        need = max(outcome[0] - best, 0) if t else 0
        return [min(need, 27), max(need - 27, 0)] if t else [best]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jk.JKWarning)
        assert_covers([jk.gap(problem, rule, seed=seed).upper >= gap for seed in range(300)])


@pytest.mark.may_warn("listed outcome")
def test_training_finds_the_state_behind_a_rare_outcome():
    crash = jk.Discrete([0, -100], [0.999, 0.001])
    net = jk.Stage([0], [[1]], [0], T=[[-1]], senses="=", bounds=(None, None), scenarios=crash, random=[("h", 0)])
    short = jk.Stage([10_000], [[1]], [0], T=[[1]], scenarios=stats.uniform(-10, 5), random=[("h", 0)])
    best = jk.solve(jk.MultistageLP([jk.Stage([1], [[1]], [0]), net, short]))
    assert (best.value, best.x[0]) == pytest.approx((94.75, 94.5), abs=0.1)


def test_a_policy_takes_another_problems_outcomes_by_name():
    def problem(columns):
        prices = jk.Discrete(pd.DataFrame({"a": [1.0, 2], "b": [5.0, 6]})[columns], [0.5, 0.5])
        later = jk.Stage([0, 0], [[1, 1]], [1], scenarios=prices, random={"a": ("c", 0), "b": ("c", 1)})
        return jk.MultistageLP([jk.Stage([1], [[1]], [0]), later])

    assert jk.exact_gap(problem(["b", "a"]), jk.solve(problem(["a", "b"]))) == pytest.approx(0, abs=1e-9)


def test_a_decision_keeps_its_names_when_it_is_adjusted():
    problem = jk.examples.financial_plan()
    decision, name = jk.solve(problem).policy(0).round(), problem.names[1]
    decision[name] += 1
    assert decision[name] == decision[1] == 15
