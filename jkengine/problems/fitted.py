"""What the procedures ask of a model that was fitted to people by simulation. It has no decision, so it is no Model."""

from jkengine._results import Result
from jkengine._types import Floats
from jkengine.sampling.stream import Stream


class FittedModel:
    def refit(self, weights: Floats) -> tuple[Floats, bool]:
        """The parameters when people count with these weights, and whether that converged."""
        raise NotImplementedError

    def on_resampled_draws(self, count: int, stream: Stream) -> tuple[Floats, Floats]:
        """The objective and its Taylor bias: on the draws, at the resamples' mean weights, and on each resample."""
        raise NotImplementedError


class Fit(Result):
    """The result that is the front of a ``FittedModel``."""

    names: tuple[str, ...]
    estimate: Floats
    optimisation_bias: float
    people: int
    n: int
    warnings: tuple[str, ...]
    _inner: FittedModel
