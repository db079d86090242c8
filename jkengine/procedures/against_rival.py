"""A candidate against a rival, scenario by scenario."""

from jkengine._types import DecisionVector, ReplicationIds, ScenarioRows, ScenarioValues
from jkengine.engine.sampler_choice import Sampling
from jkengine.engine.values import RunningMoments, ScenarioFeed, checked_values
from jkengine.problems.model import Model
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Stream


def losses_against(
    model: Model, candidate: DecisionVector, rival: DecisionVector, rows: ScenarioRows
) -> ScenarioValues:
    """What the candidate loses to the rival in each scenario."""
    return model.sign * (checked_values(model, candidate, rows) - checked_values(model, rival, rows))


def compare_by_designs(
    sampling: Sampling, candidate: DecisionVector, rival: DecisionVector, stream: Stream, ids: ReplicationIds, size: int
) -> RunningMoments:
    """Of the means of independent designs."""
    moments, model = RunningMoments(), sampling.model
    for pair in ids:
        rows = model.scenarios.law.draw(stream, Design(size, 1, sampling.design), pair[None])[0]
        moments.add(losses_against(model, candidate, rival, rows).mean(keepdims=True))
    return moments


def compare(
    model: Model, candidate: DecisionVector, rival: DecisionVector, feed: ScenarioFeed, count: int
) -> RunningMoments:
    moments = RunningMoments()
    while moments.count < count:
        moments.add(losses_against(model, candidate, rival, feed.take(count - moments.count)))
    return moments
