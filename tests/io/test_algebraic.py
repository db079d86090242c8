"""One scenario's model in CVXPY or Pyomo, with a distribution."""

import json
import pickle
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import sparse
from sklearn import linear_model, svm
from typer.testing import CliRunner

import jkengine as jk
from jkengine.cli.main import app
from jkengine.solvers.conic import cones
from jkengine.solvers.conic.checked import ConicProgram
from tests.algebraic_models import cvxpy_pair, random_cvxpy, random_pyomo

DEMAND = jk.LogNormal([2.0, 2.5], [[0.1, 0.05], [0.05, 0.2]])
QUICK_AND_SLOW = [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 10))]


def in_cvxpy(law=DEMAND, curvature=0, **options):
    x, late, demand = cp.Variable(2, name="x"), cp.Variable(2, nonneg=True), cp.Parameter(2, "demand", nonneg=True)
    cost = [1, 2] @ x + [4, 5] @ late + (curvature * cp.sum_squares(late) if curvature else 0)
    model = cp.Problem(cp.Minimize(cost), [x >= 0, cp.sum(x) <= 20, x + late >= demand])
    return jk.from_cvxpy(model, first_stage=[x], random=[demand], scenarios=law, **options)


def pyomo_model(index=(0, 1)):
    m, (i, j) = pyo.ConcreteModel(), index
    m.x, m.late = pyo.Var(index, bounds=(0, None)), pyo.Var(index, bounds=(0, None))
    m.demand = pyo.Param(index, mutable=True, initialize=7)
    m.room = pyo.Constraint(expr=m.x[i] + m.x[j] <= 20)
    m.met = pyo.Constraint(index, rule=lambda m, at: m.x[at] + m.late[at] >= m.demand[at])
    m.cost = pyo.Objective(expr=m.x[i] + 2 * m.x[j] + 4 * m.late[i] + 5 * m.late[j])
    return m


def in_pyomo(m, law=DEMAND, **options):
    return jk.from_pyomo(m, **{"first_stage": [m.x], "random": [m.demand], "scenarios": law, **options})


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning:cvxpy")
@pytest.mark.parametrize("seed", QUICK_AND_SLOW)
@pytest.mark.parametrize("is_curved", [False, True])
def test_random_cvxpy_models_match_their_extensive_forms(seed, is_curved):
    ours, whole, unit, first = random_cvxpy(seed, is_curved, jk.CVaR(0.7) if seed % 3 == 2 else None)
    solver = cp.CLARABEL if is_curved else cp.SCIPY
    best, expected = jk.exact(ours), whole.solve(solver)
    assert isinstance(ours, jk.TwoStageLP) != is_curved and best.converged
    assert best.value / unit == pytest.approx(expected, rel=2e-6) and best.certificate < 1e-6 * abs(best.value)
    decision = {"x": [1, 2, 0], "grid": [[0.5, 0], [1, 2]]}
    fixed = [variable == np.array(decision[variable.name()]) for variable in first]
    own = cp.Problem(whole.objective, whole.constraints + fixed).solve(solver)
    assert jk.exact_gap(ours, decision) / unit == pytest.approx(abs(own - expected), abs=3e-6 * abs(own))
    sampled = jk.replicate(pickle.loads(pickle.dumps(ours)), decision, n=8, m=2)
    assert sampled.converged.all() and np.isfinite(sampled.certificate).all()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("is_curved", [False, True])
def test_random_pyomo_models_match_their_extensive_forms(seed, is_curved):
    ours, whole = random_pyomo(seed, is_curved)
    pyo.SolverFactory("highs").solve(whole)
    best = jk.exact(ours)
    assert best.value == pytest.approx(pyo.value(whole.cost), rel=1e-6) and best.names == ("x[b]", "x[a]", "x[c]")
    assert jk.exact_gap(ours, {"x": whole.x.extract_values()}) <= 1e-5 * abs(best.value)


@pytest.mark.parametrize("risk", [None, jk.MeanRisk(jk.CVaR(0.8), 1)], ids=repr)
def test_matrices_pyomo_and_cvxpy_give_the_same_gap(risk):
    entries = [("h", 0), ("h", 1)]
    plain = jk.TwoStageLP([1, 2], [4, 5], np.eye(2), np.eye(2), [0, 0], DEMAND, entries, A=[[1, 1]], b=[20], risk=risk)
    problems = plain, in_pyomo(pyomo_model(), risk=risk), in_cvxpy(risk=risk)
    first, *others = (jk.gap(problem, [6, 9], m=4) for problem in problems)
    for other in others:
        assert (other.n, other.sampler) == (first.n, first.sampler) and other.upper == pytest.approx(first.upper)


def test_labels_are_matched_by_index_or_by_whole_name():
    model = pyomo_model(("bread", "cake"))
    table = pd.DataFrame({"cake": [12.0, 14], "bread": [3.0, 5]})
    named = table.add_prefix("demand[").add_suffix("]")
    apart = jk.Independent(*(jk.Empirical(named[[name]]) for name in named))
    for law in (jk.Empirical(table), jk.Empirical(named), apart):
        np.testing.assert_allclose(jk.exact(in_pyomo(model, law)).x, [5, 14])
    problem = in_pyomo(model)
    np.testing.assert_allclose(jk.solve_batch(problem, [named]).x[0], [5, 14])
    with pytest.raises(jk.InputError, match="'caek'.*demand.cake"):
        in_pyomo(model, jk.Empirical(table.rename(columns={"cake": "caek"})))
    hours = jk.Empirical(table.set_axis([1, 2], axis=1))
    np.testing.assert_allclose(jk.exact(in_cvxpy(hours)).x, [14, 5])


def test_the_users_model_is_left_as_it_was():
    model = pyomo_model()
    in_pyomo(model)
    assert model.demand.extract_values() == {0: 7, 1: 7} and model.x[0].value is None
    x, demand = cp.Variable(), cp.Parameter()
    jk.exact(
        jk.from_cvxpy(
            cp.Problem(cp.Minimize((x - demand) ** 2)), first_stage=x, random=demand, scenarios=jk.Empirical([1, 2])
        )
    )
    assert x.value is None and demand.value is None


def test_a_sign_is_enforced_only_where_convexity_needs_it():
    assert jk.solve(in_cvxpy(jk.Normal([1, 1], np.eye(2))), n=50).converged
    x, price = cp.Variable(), cp.Parameter(name="price", nonneg=True)
    model = cp.Problem(cp.Minimize(price * cp.abs(x - 1)))
    with pytest.raises(jk.InputError, match="convex only while price"):
        jk.from_cvxpy(model, first_stage=[x], random=[price], scenarios=jk.Empirical([1, -1, 2]))


X, Y, P, Q = cp.Variable(2, name="x"), cp.Variable(2, name="y"), cp.Parameter(2, name="p"), cp.Parameter(name="q")
WHOLE, COVARIANCE = cp.Variable(2, name="whole", integer=True), cp.Parameter((2, 2), name="cov", PSD=True)


@pytest.mark.parametrize(
    ("objective", "constraints", "options", "message"),
    [
        (P @ X - cp.norm(X), [], {}, "objective is not convex"),
        (P @ X, [X >= 0, cp.norm(X) >= 1], {}, r"constraint 1 \(.*x.*not convex"),
        (cp.sum(X), [X >= P], {}, r"constraint 0 .* random parameter p and no second-stage"),
        (P @ X + Q, [X >= 0], {}, "parameter q has no value"),
        (P @ X + Q, [X >= 0], {"random": [P, Q]}, r"3 numbers \(2 for p, 1 for q\), but a scenario has 2"),
        (P @ X, [], {"first_stage": [X[0]]}, "whole variables, but it holds x.0"),
        (P @ X, [], {"first_stage": [Y]}, "whole variables, but it holds y"),
        (P @ X, [], {"first_stage": []}, "first_stage is empty"),
        (cp.norm(X - WHOLE - P), [], {}, r"whole\[0\] is an integer variable"),
        (cp.quad_form(X, COVARIANCE), [], {"random": [COVARIANCE], "scenarios": jk.Empirical([[1, 0, 0, 1]])}, "cov"),
        (P @ X, [X >= 2, X <= 1], {}, r"x\[0\] must be at least 2"),
        (cp.norm(X - P), [X >= 2, cp.norm(X) <= 1], {}, "infeasible"),
        (cp.log(P[0] - 7) * X[0], [X >= 0], {}, r"NaN or infinite in the scenario \(p\[0\] ="),
    ],
)
def test_a_bad_cvxpy_model_names_its_fault(objective, constraints, options, message):
    with pytest.raises(jk.InputError, match=message):
        options = {"first_stage": [X], "random": [P], "scenarios": DEMAND, **options}
        jk.from_cvxpy(cp.Problem(cp.Minimize(objective), constraints), **options)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda m: m.x[0] >= m.demand[1], r"extra holds the random parameter demand\[1\]"),
        (lambda m: m.x[0] * m.late[1] >= 1, r"extra is nonlinear in x\[0\]"),
        (lambda m: m.late[0] >= m.unset, "unset has no value"),
        (lambda m: m.late[0] >= pyo.Expr_if(m.demand[0] >= 3, 1, 2), "cannot read"),
    ],
)
def test_a_bad_pyomo_model_names_its_fault(extra, message):
    m = pyomo_model()
    m.unset = pyo.Param(mutable=True)
    m.extra = pyo.Constraint(expr=extra(m))
    with pytest.raises(jk.InputError, match=message):
        in_pyomo(m)


def test_pyomo_parameters_that_cannot_vary_and_objectives_that_are_not_convex_are_refused():
    m = pyomo_model()
    m.baked, m.idle = pyo.Param(initialize=3), pyo.Param(mutable=True, initialize=3)
    law = jk.Independent(DEMAND, jk.Normal(0, 1))
    for parameter, message in ((m.baked, "mutable=True, but it holds baked"), (m.idle, "idle is not in the model")):
        with pytest.raises(jk.InputError, match=message):
            in_pyomo(m, law, random=[m.demand, parameter])
    for term in (m.x[0] * m.late[1], -(m.late[1] ** 2)):
        m.cost.expr = m.x[0] + term
        with pytest.raises(jk.InputError, match="not convex in"):
            jk.solve(in_pyomo(m), n=4)


@pytest.mark.parametrize("is_curved", [False, True])
def test_a_candidate_is_checked_against_constraints_that_have_variables_of_their_own(is_curved):
    def stage(target):
        y = cp.Variable(2)
        return cp.norm(X - target, 2 if is_curved else 1), [
            X >= -5,
            cp.norm1(X) <= 1,
            target == X + y,
            cp.abs(y) <= 2.5,
        ]

    problem, whole = cvxpy_pair(stage, [X], [(2,)], np.array([[1, 2.0], [2, 1]]))
    assert jk.exact(problem).value == pytest.approx(whole.solve(cp.CLARABEL)) and len(problem.names) == 2
    assert jk.exact_gap(problem, [0.3334, 0.6667]) < 0.02
    with pytest.raises(jk.InputError, match=r"infeasible.*constraint 1 \(norm1"):
        jk.gap(problem, [0.6, 0.6])
    with pytest.raises(jk.InputError, match=r"no feasible recourse in the scenario \(param\d+\[0\] = 2.*50%"):
        jk.exact_gap(problem, [-0.6, 0.3])


def test_a_lasso_agrees_with_scikit_learn_and_keeps_one_copy_of_its_penalty():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(150, 60))
    rows = np.c_[features, features[:, :5].sum(axis=1) + rng.normal(size=150)]
    w, a, b = cp.Variable(60), cp.Parameter(60), cp.Parameter()
    model = cp.Problem(cp.Minimize((a @ w - b) ** 2 / 2 + 0.1 * cp.norm1(w)))
    problem = jk.from_cvxpy(model, first_stage=[w], random=[a, b], scenarios=jk.Empirical(rows))
    expected = linear_model.Lasso(0.1, fit_intercept=False, tol=1e-12).fit(features, rows[:, -1]).coef_
    np.testing.assert_allclose(jk.exact(problem).x, expected, atol=1e-5)
    assert (~problem._inner.valuation.form.is_shared).sum() == 1


def test_a_support_vector_machine_with_200_variables_is_certified_and_agrees_with_scikit_learn():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(300, 200))
    labels = np.sign(features[:, :10].sum(axis=1) + rng.normal(size=300))
    w, bias, a, label = cp.Variable(200), cp.Variable(), cp.Parameter(200), cp.Parameter()
    model = cp.Problem(cp.Minimize(cp.pos(1 - label * (a @ w + bias)) + 0.05 * cp.sum_squares(w)))
    problem = jk.from_cvxpy(
        model, first_stage=[w, bias], random=[a, label], scenarios=jk.Empirical(np.c_[features, labels])
    )
    best, peer = jk.exact(problem), svm.SVC(C=1 / (0.1 * 300), kernel="linear", tol=1e-10).fit(features, labels)
    assert best.guarantee == "certified by duality" and best.certificate < 1e-7
    np.testing.assert_allclose(best.x, np.r_[peer.coef_[0], peer.intercept_], atol=1e-4)


def test_a_quadratic_models_bound_meets_the_closed_form():
    x, target = cp.Variable(2), cp.Parameter(2)
    model = cp.Problem(cp.Maximize(-cp.sum_squares(x - target)))
    problem = jk.from_cvxpy(model, first_stage=[x], random=[target], scenarios=jk.Normal([1, 2], np.eye(2)))
    result = jk.gap(problem, [1.5, 2], n=128, m=10)
    assert abs(result.estimate - 0.25) < 4 * result.stderr + 0.002 and result.backend == "clarabel"
    value = jk.evaluate(problem, [1.5, 2])
    assert abs(value.estimate + 2.25) < 4 * value.stderr


def test_a_solution_that_is_not_optimal_fails_the_check():
    identity = sparse.eye_array(2, format="csc")
    program = ConicProgram(0 * identity, np.ones(2), identity, -np.ones(2), cones.Cones.linear([1, 1]))
    assert program._checked(np.ones(2), np.ones(2), np.zeros(2)).converged
    assert program._checked(np.full(2, 2.0), np.ones(2), np.ones(2)).gap == 2
    assert program._checked(np.ones(2), np.full(2, 2.0), np.zeros(2)) is None
    assert program._checked(np.zeros(2), np.ones(2), -np.ones(2)) is None


MODEL_FILE = """
import cvxpy as cp
import jkengine as jk
from {module} import PRICE

print("building")
def make(cost=1):
    x, demand, efficiency = cp.Variable(name="stock"), cp.Parameter(), cp.Parameter(nonneg=True)
    model = cp.Problem(cp.Minimize(cost * x + PRICE * cp.pos(demand - x) / efficiency))
    law = jk.Discrete([[10, 1], [20, 1], [30, 1]], [0.3, 0.4, 0.3])
    return jk.from_cvxpy(model, first_stage=[x], random=[demand, efficiency], scenarios=law)
problem = make()
def broken():
    return 1 / 0
"""


@pytest.fixture
def model_file(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", sys.path.copy())
    (tmp_path / "prices_beside.py").write_text("PRICE = 3")
    (tmp_path / "model.py").write_text(MODEL_FILE.format(module="prices_beside"))
    return tmp_path / "model.py"


def test_a_file_of_ones_own_is_a_source(model_file):
    for name, stock in (("problem", 20), ("make", 20), ("make:cost=0.5", 30)):
        done = CliRunner().invoke(app, ["solve", f"{model_file}:{name}", "--json"])
        assert json.loads(done.stdout)["candidate"] == {"stock": stock}
    for end, message in (
        ("", "Name what to take"),
        (":problme", "'problem'"),
        (":cp", "a module"),
        (":broken", "line 14"),
    ):
        with pytest.raises(jk.InputError, match=message):
            jk.sweep(f"{model_file}{end}", repetitions=1)


def test_a_stored_sweep_never_runs_its_source(model_file):
    spec, out = model_file.with_name("spec.toml"), model_file.with_name("out")
    spec.write_text('source = "model.py:make"\ncandidate = [10]\nrepetitions = 2\n[grid]\nn = [8]\ncost = [1, 2]')
    assert jk.sweep(spec, out=out).report("naive")["truth"].tolist() == pytest.approx([11, 1])
    model_file.write_text(f"open({str(out / 'ran')!r}, 'w')")
    assert len(jk.load_sweep(out).report()) == 4 and CliRunner().invoke(app, ["report", str(out)]).exit_code == 0
    assert not (out / "ran").exists()


@pytest.mark.slow
def test_such_problems_work_on_workers(model_file):
    from distributed import Client, LocalCluster

    from jkengine.io.sources import load_source

    problems = [(load_source(f"{model_file}:make", {})[0], [15]), (in_cvxpy(curvature=1), [6, 9])]
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster, Client(cluster) as client:
        for problem, x in [*problems, (random_pyomo(0)[0], [1, 1, 1])]:
            there, here = (jk.replicate(problem, x, n=16, m=4, scheduler=one).levels for one in (client, None))
            np.testing.assert_allclose(there, here, rtol=1e-6)


@pytest.mark.parametrize(
    "term", [cp.quad_form, lambda e, p: e.T @ p @ e, lambda e, p: cp.matrix_frac(e, np.linalg.inv(p))]
)
def test_a_random_vector_in_a_quadratic_form(term):
    matrix, rows = np.array([[2, 0.5], [0.5, 1]]), np.array([[1.0, 1], [3, 2], [2, 6]])
    x, a = cp.Variable(2), cp.Parameter(2)
    model = cp.Problem(cp.Minimize(term(x - a, matrix)))
    best = jk.solve(jk.from_cvxpy(model, first_stage=[x], random=[a], scenarios=jk.Empirical(rows)))
    assert [best.value, *best.x] == pytest.approx([np.trace(matrix @ np.cov(rows.T, bias=True)), 2, 3], rel=1e-6)


def test_terms_that_would_be_misread_are_refused():
    x, demand = cp.Variable(), cp.Parameter()
    for extra, limits, word in (
        (0, [cp.FiniteSet(x, [0, 25])], "FiniteSet"),
        (cp.transforms.indicator([x >= 0]), [], "indicator"),
    ):
        with pytest.raises(jk.InputError, match=word):
            model = cp.Problem(cp.Minimize(x + 3 * cp.pos(demand - x) + extra), limits)
            jk.from_cvxpy(model, first_stage=[x], random=[demand], scenarios=jk.Normal(30, 4))


def test_labels_that_name_no_parameter_are_warned_of():
    x, demand, price = cp.Variable(), cp.Parameter(name="demand"), cp.Parameter(name="price", nonneg=True)
    model, rows = cp.Problem(cp.Minimize(x + price * cp.pos(demand - x))), pd.DataFrame({"p": [2.0, 3], "d": [9.0, 7]})
    with pytest.warns(jk.JKWarning, match="p as demand, d as price"):
        jk.from_cvxpy(model, first_stage=[x], random=[demand, price], scenarios=jk.Empirical(rows))


def test_a_pyomo_state_may_be_fixed_and_in_no_row():
    first, later = pyo.ConcreteModel(), pyo.ConcreteModel()
    first.order, first.idle = pyo.Var(), pyo.Var(bounds=(0, 1))
    first.order.fix(7)
    first.gain = pyo.Objective(expr=-first.idle, sense=pyo.maximize)
    later.stock, later.demand = pyo.Param(mutable=True, initialize=0), pyo.Param(mutable=True, initialize=0)
    later.short = pyo.Var(within=pyo.NonNegativeReals)
    later.met = pyo.Constraint(expr=later.short >= later.demand - later.stock)
    later.gain = pyo.Objective(expr=-later.short, sense=pyo.maximize)
    demands = jk.Discrete([5, 11], [0.5, 0.5])
    second = jk.Stage.from_model(later, previous=[(later.stock, first.order)], random=[later.demand], scenarios=demands)
    assert jk.exact(jk.MultistageLP([jk.Stage.from_model(first), second])).value == pytest.approx(-2)


NEWSVENDOR = """
import cvxpy as cp, pandas as pd, jkengine as jk
x, demand = cp.Variable(name="x", nonneg=True), cp.Parameter()
model = cp.Problem(cp.Maximize(5 * cp.minimum(x, cp.minimum(demand, {cap})) - x))
problem = jk.from_cvxpy(model, first_stage=[x], random=[demand], scenarios={law})
"""


def test_no_output_replaces_a_file_that_the_model_reads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (data := tmp_path / "demand.csv").write_text(text := "d\n90\n110\n")
    (tmp_path / "m.py").write_text(NEWSVENDOR.format(cap=130, law="jk.Empirical(pd.read_csv('demand.csv'))"))
    assert "would replace" in str(CliRunner().invoke(app, ["solve", "m.py:problem", "--out", "demand.csv"]).exception)
    assert data.read_text() == text


def test_a_sweep_notices_an_edit_that_only_the_tail_meets(tmp_path):
    spec = {"source": f"{tmp_path / 'm.py'}:problem", "grid": {"n": [8], "m": [2]}, "repetitions": 1}
    (tmp_path / "m.py").write_text(NEWSVENDOR.format(cap=150, law="jk.Normal(100, 400)"))
    jk.sweep(spec, out=tmp_path / "out")
    (tmp_path / "m.py").write_text(NEWSVENDOR.format(cap=200, law="jk.Normal(100, 400)"))
    with pytest.raises(jk.InputError, match="problem"):
        jk.sweep(spec, out=tmp_path / "out")


def test_a_table_of_a_few_samples_is_solved_whole():
    rows, w, row = np.random.default_rng(0).standard_normal((1000, 100)), cp.Variable(100), cp.Parameter(100)
    model = cp.Problem(cp.Minimize(cp.square(row @ w - 1) + cp.sum_squares(w)))
    lasso = jk.from_cvxpy(model, first_stage=[w], random=[row], scenarios=jk.Empirical(rows))
    assert jk.solve(lasso).method == "all 1,000 scenarios" and "hindsight" not in str(
        jk.solve(lasso, n=20, sampler="iid")
    )
