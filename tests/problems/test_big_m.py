"""Integer programs with big Ms, against enumeration."""

import numpy as np
import pytest

import jkengine as jk
from jkengine.solvers.lp import big_m, integer_masters, mixed
from tests.depots import Depots, outcome

TWO = Depots(
    np.array([18.0, 23]), np.array([1.6, 1.8]), np.zeros(2), None, 5, np.array([10.0, 50, 76]), np.full(3, 1 / 3), 0.9
)


@pytest.mark.parametrize("method", ["lshaped", "extensive"])
@pytest.mark.parametrize("big", [1e2, 1e5, 1e7, 1e9, 1e10])
def test_two_depots_under_cvar(big, method):
    problem = TWO.problem(big, method=method)
    best, sampled = jk.exact(problem), jk.solve_batch(problem, -TWO.demands[None])
    assert best.x.tolist() == [1, 0] and best.converged and sampled.converged[0]
    assert [best.value, sampled.value[0]] == pytest.approx([139.6, 139.6], rel=1e-8)


@pytest.mark.parametrize("is_listed", [True, False])
def test_random_programs_match_enumeration(is_listed, monkeypatch):
    if not is_listed:
        monkeypatch.setattr(integer_masters, "_MOST_LISTED", 0)
    assert {outcome(seed) for seed in range(40)} == {"right"}


def test_scaling_does_not_enlarge_it():
    program = TWO.problem(1e9)._lp.solved
    assert abs(program.t.toarray() * program.x_steps).max() <= 4e9


def test_many_depots_need_no_branching_of_ours(monkeypatch):
    monkeypatch.setattr(big_m, "_MOST_NODES", 0)
    rng = np.random.default_rng(0)
    many = TWO._replace(opening=rng.uniform(5, 50, 12), prices=rng.uniform(1, 4, 12), least=np.zeros(12))
    best = jk.exact(many.problem(1e10))
    assert best.converged and best.value == pytest.approx(many.optimum(many.chances), rel=1e-8)


def test_what_cannot_be_closed_names_the_coefficient(monkeypatch):
    """Free shipping sets no limit on what a depot might ship."""
    monkeypatch.setattr(big_m, "_MOST_NODES", 1)
    with pytest.warns(jk.JKWarning, match=r"coefficient -1e\+09 of x\d in second-stage row \d is a big M"):
        best = jk.exact(TWO._replace(prices=np.zeros(2)).problem(1e9))
    assert not best.converged and best.value - best.certificate <= 18 + 1e-9 and best.value == pytest.approx(18)


def test_a_bound_that_a_neighbour_beats_is_not_believed(monkeypatch):
    branch = mixed._branch

    def all_closed(program, *others):
        bounds = np.where(program.steps > 0, 0.0, program.column_bounds)
        return branch(program._replace(column_bounds=bounds), *others)

    monkeypatch.setattr(mixed, "_branch", all_closed)
    best = jk.exact(TWO.problem(1e6))
    assert best.value == pytest.approx(139.6) and best.value - best.certificate <= 139.6 + 1e-9


def test_a_big_m_excuses_no_infeasible_decision():
    """x0 ≤ M·(1 − x1), so the two cannot both be 1."""
    problem = jk.TwoStageLP(
        [-3, -2], [1], [[0, 0]], [[1]], [0], jk.Discrete([1, 3], [0.5, 0.5]), [("h", 0)],
        A=[[1, 1e10]], b=[1e10], bounds=(0, 1), integer=True,
    )  # fmt: skip
    for problem.method in ("lshaped", "extensive"):
        assert jk.solve_batch(problem, [[1, 3]]).value[0] == pytest.approx(-1)
    with pytest.raises(jk.InputError, match="infeasible"):
        jk.exact_gap(problem, [1, 1])
