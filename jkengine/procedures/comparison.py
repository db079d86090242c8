"""A candidate against a rival, scenario by scenario."""

from jkengine._types import DecisionVector, ScenarioRows, ScenarioValues
from jkengine.engine.values import RunningMoments, ScenarioFeed, checked_values
from jkengine.problems.model import Model


def losses_against(
    model: Model, candidate: DecisionVector, rival: DecisionVector, rows: ScenarioRows
) -> ScenarioValues:
    """What the candidate loses to the rival in each scenario."""
    return model.sign * (checked_values(model, candidate, rows) - checked_values(model, rival, rows))


def compare(
    model: Model, candidate: DecisionVector, rival: DecisionVector, feed: ScenarioFeed, count: int
) -> RunningMoments:
    moments = RunningMoments()
    while moments.count < count:
        moments.add(losses_against(model, candidate, rival, feed.take(count - moments.count)))
    return moments
