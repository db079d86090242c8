"""Plots. Each draws on ``ax``, or on new axes, and returns the axes; ``page`` writes a file."""

from jkengine.plots._answer import page
from jkengine.plots._decisions import comparison, information
from jkengine.plots._frontier import frontier
from jkengine.plots._policies import fan
from jkengine.plots._single import result, strata
from jkengine.plots._sweeps import bias_by_n, coverage_curves, measure_by_gamma, width_split

__all__ = [
    "bias_by_n",
    "comparison",
    "coverage_curves",
    "fan",
    "frontier",
    "information",
    "measure_by_gamma",
    "page",
    "result",
    "strata",
    "width_split",
]
