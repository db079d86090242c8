"""The truth of a model that can be solved on weighted scenarios: a finite sum, or quadrature with its error."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jkengine._errors import InputError, NoValue, Unbounded
from jkengine._memo import TravelsLight
from jkengine._types import DecisionVector, Floats
from jkengine.problems.roles.truth import Optimum
from jkengine.sampling.laws import Support
from jkengine.sampling.quadrature import Rule, Rules

CAUTION = 4
"""An error is taken as this many times the largest difference between rules."""
_NEGLIGIBLE, _TOO_LARGE = 1e-6, 1e-2
"""Errors, as shares of how much the objective varies between scenarios."""
_ROUNDING, _LEAST = 1e-12, 1e-14
"""The second is for a zero that hides its rounding, as the logarithm of 1 does."""


def _negligible(best: Optimum, spread: float) -> float:
    return _NEGLIGIBLE * spread + _ROUNDING * abs(best.value) + _LEAST


def with_error(best: Optimum, error: float, spread: float, error_at: Callable[[DecisionVector], float]) -> Optimum:
    """``best`` with the error of its quadrature, which is refused if that is large beside the objective's spread."""
    negligible = _negligible(best, spread)
    if not error <= _TOO_LARGE * spread + negligible:
        raise InputError(
            f"The true optimum cannot be computed accurately: {best.method} gives {best.value:.4g}, with an error of "
            f"up to {error:.2g}. The objective has a jump, or depends on rare scenarios. Estimate it with "
            "jk.optimal_value."
        )
    return best._replace(certificate=best.certificate + error, error=error, negligible=negligible, error_at=error_at)


class _Attempt(NamedTuple):
    rules: Rules
    best: Optimum
    error: float
    spread: float


class IntegratedTruth(TravelsLight):
    """A subclass supplies the three methods that raise ``NotImplementedError``."""

    left_behind = ("_chosen",)

    def rules(self) -> list[Rules]:
        raise NotImplementedError

    def solve(self, support: Support, method: str) -> Optimum:
        raise NotImplementedError

    def valued(self, x: DecisionVector, support: Support) -> tuple[float, Floats]:
        """The objective with the best auxiliary variables, and its term in each scenario."""
        raise NotImplementedError

    def optimum(self) -> Optimum:
        rules, best, error, spread = self._chosen
        return with_error(best, error, spread, functools.partial(self._error, rules)) if rules.checks else best

    def value(self, x: DecisionVector) -> float:
        offered = self.rules()
        return self.valued(x, (offered[0] if len(offered) == 1 else self._chosen.rules).main())[0]

    @functools.cached_property
    def _chosen(self) -> _Attempt:
        attempts: list[_Attempt] = []
        for rules in self.rules():
            attempts.append(last := self._attempt(rules))
            if last.error <= _negligible(last.best, last.spread):
                break
        return min(attempts, key=lambda attempt: attempt.error)

    def _attempt(self, rules: Rules) -> _Attempt:
        support = rules.main()
        best = self.solve(support, rules.method)
        if not rules.checks:
            return _Attempt(rules, best, 0.0, 0.0)
        # A rule may owe its solution to its error elsewhere, as where it overrates a risk and so takes none.
        points, spread = [best.x, *self._other_solutions(rules)], 0.0
        for x in points:
            terms = self.valued(x, support)[1]
            terms, chances = terms[np.isfinite(terms)], support.weights[np.isfinite(terms)]
            spread = max(spread, float(np.abs(terms - terms @ chances) @ chances))
        return _Attempt(rules, best, max(self._error(rules, x) for x in points), spread)

    def _other_solutions(self, rules: Rules) -> list[DecisionVector]:
        try:
            return [self.solve(rules.checks[0](), rules.method).x]
        except (NoValue, Unbounded):  # That rule reaches further into a tail where the objective is undefined.
            return []

    def _tried(self, x: DecisionVector, rules: Sequence[Rule]) -> Floats:
        """A row for each rule on which the objective is defined: its value, its least term and its greatest."""
        found = []
        for rule in rules:
            with np.errstate(all="ignore"), contextlib.suppress(NoValue):
                value, terms = self.valued(x, rule())
                if math.isfinite(value):
                    found.append((value, terms.min(), terms.max()))
        return np.reshape(found, (-1, 3))

    def _error(self, rules: Rules, x: DecisionVector) -> float:
        own, checks, screens = (self._tried(x, some) for some in ([rules.main], rules.checks, rules.screens))
        if not (len(own) and len(checks)):
            return math.inf
        error = float(np.abs(checks - own)[:, 0].max())
        if len(screens) > 1 and (miss := abs(screens[:, 0].mean() - own[0, 0])) > CAUTION * np.ptp(screens[:, 0]):
            error = max(error, float(miss))
        seen = np.vstack([own, checks, screens])
        for support in (rule() for rule in rules.far):  # What lies beyond every term that those rules met.
            with np.errstate(all="ignore"), contextlib.suppress(NoValue):
                terms = self.valued(x, support)[1]
                beyond = np.abs(terms - terms.clip(seen[:, 1].min(), seen[:, 2].max()))
                error += float(np.where(np.isfinite(beyond), beyond, 0) @ support.weights)
        return CAUTION * error
