"""A problem with a solver of its own."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jkengine import _checks
from jkengine._errors import InputError, JKError, SolverError
from jkengine._types import Floats, Ints, Sense
from jkengine.problems.model import Model
from jkengine.problems.names import check_names
from jkengine.problems.performance import call_user, one_value_each
from jkengine.sampling.distributions import IDENTITY_DRAWS, Distribution
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Stream

_IDENTITY_SIZE = 16
_SOLVER_ERROR = 1e-6


class ExternalProblem(Model):
    """Any problem that plain Python can solve, integer programs included.

    The functions are called from one thread, one subsample at a time.

    Args:
        sample: ``sample(rng, n)`` gives an array of n independent scenarios, drawn with the NumPy
            generator alone. A distribution works too, and allows every sampler.
        solve: ``solve(scenarios)`` gives ``(x, value)``, the value being the mean objective. A
            solver that may stop short gives ``(x, value, bound)``, and then the bound is used.
        evaluate: ``evaluate(x, scenarios)`` gives the objective of x in each scenario. It should
            raise an error for an infeasible x, which jkengine cannot recognise.
        sense: 'min' or 'max'.
        names: One for each decision variable.
    """

    _guarantee = "bounded by the solver"
    _default_n = 200
    _counts_certificate = True

    def __init__(
        self,
        sample: Callable[[np.random.Generator, int], Any] | Distribution,
        solve: Callable[[Any], tuple[Any, ...]],
        evaluate: Callable[[Any, Any], Any],
        sense: Sense = "min",
        *,
        names: Iterable[str] | None = None,
    ) -> None:
        for name, function in (("sample", sample), ("solve", solve), ("evaluate", evaluate)):
            if not callable(function) and not (name == "sample" and isinstance(function, Distribution)):
                raise InputError(f"{name} must be a function, not {function!r}.")
        self.sample, self.solve, self.evaluate, self.sense = sample, solve, evaluate, _checks.sense(sense)
        labels = () if names is None else tuple(names)
        self.names = check_names(labels, len(labels))
        if isinstance(sample, Distribution):
            self.scenarios = sample
        self._checked_scale = self._ignores_rng = False

    @property
    def _doubts(self) -> tuple[str, ...]:
        text = (
            "sample drew nothing from the generator that it was given, so the seed does not fix its scenarios. If it "
            "returns the same ones each time, no bound is valid."
        )
        return (text,) if self._ignores_rng else ()

    def _call(self, name: str, *arguments: Any) -> Any:
        try:
            return call_user(getattr(self, name), *arguments)
        except (JKError, MemoryError):
            raise
        except Exception as error:
            raise SolverError(f"{name} raised {type(error).__name__}: {error}") from error

    def _draw(self, stream: Stream, design: Design, ids: Ints) -> Any:
        if isinstance(self.sample, Distribution):
            return super()._draw(stream, design, ids)
        if design.sampler != "iid":
            raise InputError(
                f"sampler={design.sampler!r} needs a distribution, not a function, as ExternalProblem's sample."
            )
        generators = [stream.generator(*pair) for pair in ids]
        samples = [np.asarray(self._call("sample", rng, design.n)) for rng in generators]
        self._ignores_rng |= generators[0].random() == stream.generator(*ids[0]).random()
        if samples[0].shape[:1] != (design.n,):
            raise InputError(
                f"sample must return {design.n} scenarios along its first axis, not shape {samples[0].shape}."
            )
        return np.stack(samples)

    def _solve_one(self, scenarios: Any) -> tuple[Floats, float, float]:
        answer = self._call("solve", scenarios.copy())
        if not isinstance(answer, tuple | list) or len(answer) not in (2, 3):
            raise SolverError(f"solve must return (x, value) or (x, value, bound), not {answer!r:.80}.")
        try:
            x = _checks.finite_array("x", answer[0])
            value, *bound = (
                _checks.number("the value or bound", np.squeeze(number)) for number in answer[1:] if number is not None
            )
            if answer[1] is None:
                raise ValueError
        except ValueError as error:
            raise SolverError(f"solve returned no usable solution: {answer!r:.80}. {error}") from None
        if (
            bound
            and self._sign * (bound[0] - value) > _SOLVER_ERROR * abs(value)
            and self._is_beyond_rounding(value - bound[0], x, scenarios)
        ):
            raise SolverError(
                f"solve returned the bound {bound[0]:g} on the wrong side of its value {value:g}, for "
                f"sense={self.sense!r}."
            )
        if not self._checked_scale and len(scenarios) > 1:
            self._check_scale(x, value, scenarios)
        return x, value, abs(value - bound[0]) if bound else math.nan

    def _is_beyond_rounding(self, difference: float, x: Floats, scenarios: Any) -> bool:
        """A value near zero may be a mean of large terms, whose size then sets the solver's error."""
        return bool(abs(difference) > _SOLVER_ERROR * (np.abs(self._values(x, scenarios)).mean() or 1.0))

    def _check_scale(self, x: Floats, value: float, scenarios: Any) -> None:
        """Catch the two usual slips once: a sum in place of a mean, and a sign that a minimiser flipped."""
        values = self._values(x, scenarios)
        mean = float(values.mean())
        for factor, slip in ((len(scenarios), "a sum where the mean is needed"), (-1, "of the opposite sign")):
            if abs(mean) > _SOLVER_ERROR * np.abs(values).mean() and math.isclose(value, factor * mean, rel_tol=1e-4):
                raise InputError(
                    f"solve returned the value {value:g}, but evaluate gives its x a mean of {mean:g}. The value "
                    f"is {slip}."
                )
        self._checked_scale = True

    def _values(self, x: Floats, scenarios: Any) -> Floats:
        return one_value_each("evaluate", self._call("evaluate", x.copy(), scenarios.copy()), len(scenarios))

    @property
    def _scenario_bytes(self) -> int:
        return super()._scenario_bytes if isinstance(self.sample, Distribution) else 1024

    def _admit_scenarios(self, name: str, scenarios: Any, rank: int) -> Any:
        labelled = isinstance(self.sample, Distribution)
        array = np.asarray(self._in_own_order(name, scenarios) if labelled else scenarios)
        if array.ndim < rank - 1 or array.size == 0:
            raise InputError(
                f"{name} must have at least {rank - 1} axes and not be empty, but its shape is {array.shape}."
            )
        return array

    def _on_rows(self, rows: Any) -> "ExternalProblem":
        return ExternalProblem(
            lambda rng, n: rows[rng.integers(len(rows), size=n)], self.solve, self.evaluate, self.sense
        )

    def _inspect(self, scenarios: Any) -> None:
        pass

    def _vector(self, name: str, decision: Any) -> tuple[Floats, list[str]]:
        """Without names, a decision keeps whatever shape the user's functions give it."""
        if self.names:
            return super()._vector(name, decision)
        return _checks.finite_array(name, getattr(decision, "x", decision)), []

    def _names_of(self, x: Floats) -> tuple[str, ...]:
        return check_names(self.names or None, x.size)

    def _identity(self) -> list[Any]:
        """Code cannot be compared, so what it does on a fixed sample stands for it."""
        sample = self._draw_pilot(Design(_IDENTITY_SIZE))
        x, value, _ = self._solve_one(sample)
        many = Design(int(np.clip(2**22 * len(sample) // max(sample.size, 1), _IDENTITY_SIZE, IDENTITY_DRAWS)))
        draws = [self._draw_pilot(many)] if sample.dtype.kind in "biuf" else []
        return [value, self._values(x, sample), *draws]

    def __repr__(self) -> str:
        return f"ExternalProblem(sense={self.sense!r})"
