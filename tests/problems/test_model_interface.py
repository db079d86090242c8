"""What a contributor's model or sampler may rely on."""

import numpy as np
import pytest

import jkengine as jk
from jkengine.problems.model import Model, ProblemFront
from jkengine.problems.roles.decisions import Decisions
from jkengine.problems.roles.identity import Identity
from jkengine.problems.roles.scenarios import Scenarios
from jkengine.problems.roles.solver import OneByOne
from jkengine.problems.roles.valuation import Valuation
from jkengine.sampling.samplers import SAMPLERS


class WithCentre(Decisions):
    def completed(self, x):
        return np.append(x, 3.0)


def values(x, rows):
    return (rows[:, 0] - x[0]) ** 2 + (rows[:, 1] - x[1]) ** 2


def solve(rows):
    return rows.mean(axis=0), rows.var(axis=0).sum(), 0.0


def with_hidden_variable(**roles):
    scenarios = Scenarios(jk.Normal([1, 3], np.eye(2))._inner)
    return ProblemFront(Model("Two", "min", WithCentre(["x"]), scenarios, OneByOne(solve), Valuation(values), **roles))


@pytest.mark.may_warn("no variation", "the candidate itself")
def test_an_auxiliary_variable_is_completed_and_never_shown():
    problem, rows = with_hidden_variable(identity=Identity(lambda: [1.0])), jk.Normal([1, 3], np.eye(2)).sample(40)
    bound, verdict = jk.gap(problem, [2], n=400, sampler="iid"), jk.certify(problem, [2], tolerance=0.1)
    assert bound.candidate == {"x": 2} and bound.estimate == pytest.approx(1, abs=4 * bound.stderr)
    shown = [
        verdict.better,
        jk.solve(problem).x,
        jk.solve_batch(problem, rows[None]).x[0],
        jk.gap_single(problem, [2]).x,
        jk.solve_sequential(problem, tolerance=0.5).x,
        jk.bootstrap(problem, rows, resamples=5).x.estimate,
    ]
    assert [x.shape for x in shown] == [(1,)] * 6
    swept = jk.sweep(problem, [2], grid={"n": [400]}, repetitions=1)
    assert np.array_equal(swept.levels()[0], bound.replications.levels)


def test_slips_in_a_model_are_named():
    with pytest.raises(jk.InputError, match="no identity"):
        jk.sweep(with_hidden_variable(), [2], repetitions=1)
    with pytest.raises(jk.InputError, match="must be a function"):
        Identity([1.0])
    for region in (jk.Box(0, [1, 1]), jk.Box(0, 1)._inner):
        with pytest.raises(jk.InputError, match="inner_of"):
            Decisions(["a", "b"], region)


def test_a_front_refuses_a_change_that_would_not_reach_its_model(etf14):
    with pytest.raises(AttributeError, match="Make another"):
        etf14.penalty = 1


def test_a_replaced_sampler_is_compiled_anew(monkeypatch):
    problem = jk.examples.power_penalty()
    for lane in (0, 1):
        monkeypatch.setitem(SAMPLERS, "own", lambda draw, size, points, xp, lane=lane: draw(lane, size))
        both = [jk.replicate(problem, n=8, m=2, sampler="own", backend=backend).levels for backend in ("jax", "numba")]
        np.testing.assert_allclose(*both)


@pytest.mark.parametrize(("lane", "size", "words"), [(15, 8, "lane 15"), (0, 1, "must give a shape")])
def test_slips_in_a_sampler_are_named(monkeypatch, lane, size, words):
    monkeypatch.setitem(SAMPLERS, "own", lambda draw, *others: draw(lane, size))
    with pytest.raises(jk.InputError, match=words):
        jk.Normal(0, 1).sample(8, sampler="own")
