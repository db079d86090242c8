"""One use of every dependency, and the tutorials. CI runs this on the oldest versions and on the newest."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jkengine as jk
from tests.examples import run_command, run_page, write_users_files

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def users_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_users_files(tmp_path)


@pytest.mark.parametrize(
    "page", ["README", *(f"docs/tutorial-{name}" for name in ("portfolio", "program", "policy", "estimators"))]
)
def test_the_readme_and_the_tutorials(page, tmp_path):
    run_page(Path(__file__).parent.parent / f"{page}.md", tmp_path)


def test_a_jax_objective_and_an_optax_optimiser():
    import optax

    centre = np.array([1.0, -2.0])
    problem = jk.Problem(
        lambda x, xi: jnp.sum((x - xi - centre) ** 2), jk.Normal([0, 0], np.eye(2)), jk.Box(-5, [5, 5])
    )
    rows = problem.scenarios.sample(64)
    assert jk.solve_batch(problem, rows[None]).x[0] == pytest.approx(centre + rows.mean(axis=0), abs=1e-6)
    found = jk.functional.solve(problem, rows, optimizer=optax.sgd(0.3))
    assert np.asarray(found.x) == pytest.approx(centre + rows.mean(axis=0), abs=1e-2)


@pytest.mark.may_warn("faster than a power")
def test_an_integer_program():
    demand = jk.Discrete([12, 25, 47], [0.5, 0.3, 0.2])
    trucks = jk.TwoStageLP([7], [19], [[10]], [[10]], [0], demand, [("h", 0)], integer=True, recourse_integer=True)
    assert jk.exact(trucks).value == pytest.approx(21 + 0.2 * 38)
    assert jk.gap(trucks, [2], n=8, m=2).replications.converged.all()


def test_a_sweep_its_report_and_the_help():
    Path("study.toml").write_text('source = "etf14"\ncandidate = "equal"\nrepetitions = 5\n[grid]\nn = [60, 120]\n')
    for line in ("sweep study.toml --out study", "report study", "--help", "fit --help"):
        run_command(f"jkengine {line}")
    assert jk.load_sweep("study").levels(n=60).shape == (5, 30, 3) and Path("study/report.html").exists()


def test_workbooks_and_other_encodings():
    table = pd.read_csv("returns.csv", index_col=0).rename(columns={"Gold": "Métaux précieux"})
    table.to_excel("returns.xlsx")
    table.to_csv("latin.csv", encoding="cp1252")
    for name in ("returns.xlsx", "latin.csv"):
        found = jk.read_returns(name)
        assert list(found) == list(table) and found.to_numpy() == pytest.approx(table.to_numpy())


def test_worker_processes():
    def solve(rows):
        return rows.mean(axis=0), rows.var(), rows.var()

    problem = jk.ExternalProblem(jk.Normal(0, 1), solve, lambda x, rows: (rows[:, 0] - x[0]) ** 2, workers=2)
    assert jk.solve_batch(problem, np.arange(8.0).reshape(2, 4, 1)).value == pytest.approx(1.25)
