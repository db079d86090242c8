"""The biases of a simulated objective, measured by resampling its draws."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jkengine import _checks
from jkengine._docstrings import with_shared_arguments
from jkengine._errors import InputError, NoValue, warn
from jkengine._front import inner_of
from jkengine._results import Result, Rows, show
from jkengine._types import Decision, Floats
from jkengine._wording import to_error
from jkengine.engine.assurance import weakest
from jkengine.engine.resampling import Resampler
from jkengine.engine.samples import Samples, sample_size
from jkengine.engine.settings import Settings
from jkengine.engine.solutions import solve_whole
from jkengine.problems.fitted import Fit
from jkengine.problems.model import ProblemFront
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids


class Bias(NamedTuple):
    """Two bootstrap estimates. The improved one (Efron 1990) compares with the resamples' mean weights,
    which removes most of the noise of having few resamples."""

    plain: float
    improved: float


@dataclass(frozen=True, repr=False, eq=False)
class SimulationBias(Result):
    _title = "Simulation bias"

    x: Floats
    value: float
    """The objective at x, without the correction."""
    correction: float
    """The Taylor estimate B of its bias."""
    bias: Bias
    corrected_bias: Bias
    """What is left after subtracting B."""
    correction_bias: Bias
    """The bias of B itself."""
    variance: float
    corrected_variance: float
    correction_variance: float
    covariance: float
    """Of the objective and B. A positive one lowers the corrected variance."""
    optimisation_bias: float
    """What choosing x on the same sample adds, apart from all the above."""
    n: int
    resamples: int
    seed: int
    guarantee: str
    """What the solves behind it prove."""
    warnings: tuple[str, ...]

    def _rows(self) -> Rows:
        def both(bias: Bias) -> str:
            return f"{show(bias.improved)} (plain estimate {show(bias.plain)})"

        return [
            ("objective", f"{to_error(self.value, self.variance**0.5)} ± {show(self.variance**0.5, 2)}"),
            ("Taylor correction", f"{show(self.correction)} ± {show(self.correction_variance**0.5, 2)}"),
            ("bias before it", both(self.bias)),
            ("bias after it", both(self.corrected_bias)),
            ("its own bias", both(self.correction_bias)),
            ("its covariance", show(self.covariance)),
            ("optimisation bias", show(self.optimisation_bias)),
            ("sample", f"n = {self.n:,}, {self.resamples:,} resamples, seed {self.seed}"),
            ("solves", self.guarantee),
        ]


def _summarise(x: Floats, terms: tuple[Floats, Floats], **fields: Any) -> SimulationBias:
    """``terms`` are the objective and B on the sample, at the mean weights, and then on each resample."""
    (value, at_mean, *_), (correction, correction_at_mean, *_) = terms
    values, corrections = terms[0][2:], terms[1][2:]
    if not np.isfinite(terms).all():
        raise NoValue("The objective is NaN or infinite on some resamples: x is too near a singularity for this n.")

    def bias(resampled: Floats, own: float, averaged: float) -> Bias:
        return Bias(float(resampled.mean() - own), float(resampled.mean() - averaged))

    covariance = np.cov(values, corrections)
    return SimulationBias(
        x=x,
        value=float(value),
        correction=float(correction),
        bias=bias(values, value, at_mean),
        corrected_bias=bias(values - corrections, value, at_mean),
        correction_bias=bias(corrections, correction, correction_at_mean),
        variance=float(covariance[0, 0]),
        corrected_variance=float(np.var(values - corrections, ddof=1)),
        correction_variance=float(covariance[1, 1]),
        covariance=float(covariance[0, 1]),
        **fields,
    )


@with_shared_arguments
def simulation_bias(
    problem: ProblemFront | Fit,
    x: Decision = None,
    *,
    n: int | None = None,
    resamples: int = 500,
    seed: int = 0,
    backend: str = "auto",
    dtype: str = "float64",
    max_memory: int | str | None = None,
    progress: bool = False,
) -> SimulationBias:
    """Measure a simulated objective's bias before and after the Taylor correction, and the optimisation bias.

    The Taylor correction of g(mean of f) on n draws is B = tr(g″·Cov f)/(2n).

    Parameters
    ----------
    problem : Composite, or the result of ``MixedLogit.fit``
        A fit must have independent draws.
    x : array_like, dict or Series, optional
        For a Composite, where to measure. By default the sample's own solution.
    n : int, optional
        For a Composite, the number of draws.
    resamples : int
        Of the draws.
    {seed}
    {engine}

    Returns
    -------
    SimulationBias
        ``bias`` and ``corrected_bias``, each with a ``plain`` and an ``improved`` estimate; the ``correction``
        B; their variances; and the ``optimisation_bias``.

    Raises
    ------
    InputError
        If the problem is of another kind, or the objective is NaN on some resample.

    References
    ----------
    Bastin, Bias Evaluation and Reduction for Sample-Path Optimization.

    Examples
    --------
    The logarithm is concave, so that of a mean is too low:

    >>> problem = jk.Composite(lambda x, xi: jnp.exp(x @ xi), jnp.log, jk.Normal(0, 1), jk.Box(-2, 2))
    >>> jk.simulation_bias(problem, [1.0], n=100).bias.improved < 0
    True
    """
    count, seed = _checks.integer("resamples", resamples, 2, 10**6), _checks.integer("seed", seed, 0)
    settings = Settings.of(backend, dtype, max_memory, progress)
    settings.require_room_for_result("resamples", count, 4 * (1 + len(getattr(problem, "names", ()))))
    if isinstance(problem, Fit):
        if x is not None or n is not None:
            raise InputError("A fit brings its own parameters and draws, so x and n do not apply.")
        terms = inner_of(problem).on_resampled_draws(count, Stream.of(seed, Purpose.SIMULATION_BIAS))
        fields = {
            "optimisation_bias": problem.optimisation_bias,
            "n": problem.n,
            "guarantee": "local",
            "warnings": warn([*problem.warnings, *settings.unmet("numba", "float64")]),
        }
        return _summarise(problem.estimate, terms, resamples=count, seed=seed, **fields)
    model = inner_of(problem) if isinstance(problem, ProblemFront) else None
    if model is None or model.valuation is None or (simulated := model.valuation.simulated) is None:
        raise InputError(f"simulation_bias takes a jk.Composite or the result of MixedLogit.fit, not {problem!r}.")

    size = sample_size(model, n, least=2)
    if 24 * size * count > settings.host_memory:
        raise InputError(
            f"{count:,} resamples of n = {size:,} do not fit in max_memory. Lower one, or raise max_memory."
        )
    stream = Stream.of(seed, Purpose.SIMULATION_BIAS)
    rows = model.scenarios.law.draw(stream, Design(size), replication_ids(0, 1))[0]  # Resamples are of repetition 0.
    resampler = Resampler(stream, size)
    resampled = resampler.counts(0, count) / size
    weights = np.vstack([np.full(size, 1 / size), resampled.mean(axis=0), resampled])
    own = solve_whole(model, Samples.given(rows[None]), settings)
    solved = resampler.solve(model, rows, count, settings)
    # Among resamples the sample is the truth, so its solution is the true optimum that each could have kept.
    values, corrections = terms = simulated.terms(own.x[0], rows, weights)
    gain = float((solved.value - (values - simulated.is_corrected * corrections)[2:]).mean())
    point = own.x[0] if x is None else model.decisions.admit("x", x)[0]
    terms = terms if x is None else simulated.terms(point, rows, weights)
    return _summarise(
        point,
        terms,
        optimisation_bias=gain,
        n=size,
        resamples=count,
        seed=seed,
        guarantee=weakest(model, [solved.guarantee, own.guarantee]),
        warnings=warn(own.warnings + solved.warnings),
    )
