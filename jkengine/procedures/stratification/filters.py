"""The filter: a score for how likely a scenario is to fall in the tail."""

import copy
from typing import Any

import numpy as np
from scipy import special

from jkengine._errors import InputError
from jkengine._types import Bools, Floats

_FOLDS = 4
_RIDGE = 0.1


class Logistic:
    """Logistic regression by Newton's method. A slight ridge keeps it finite where the classes separate."""

    def fit(self, features: Floats, labels: Any) -> "Logistic":
        centre = features.mean(axis=0)
        scale = np.where(np.ptp(features, axis=0) > 0, features.std(axis=0), np.inf)
        design = np.c_[np.ones(len(features)), (features - centre) / scale]
        beta = np.zeros(features.shape[1] + 1)
        ridge = np.r_[1e-8, np.full(len(centre), _RIDGE)]

        def misfit(beta: Floats) -> float:
            return float(np.logaddexp(0, (1 - 2 * labels) * (design @ beta)).sum() + ridge @ beta**2 / 2)

        beta[0] = special.logit(np.mean(labels))
        current = misfit(beta)
        for _ in range(50):
            chance = special.expit(design @ beta)
            hessian = design.T * (chance * (1 - chance)) @ design + np.diag(ridge)
            step = np.linalg.solve(hessian, design.T @ (labels - chance) - ridge * beta)
            while (trial := misfit(beta + step)) > current and np.abs(step).max() > 1e-9:
                step /= 2
            beta, gain, current = beta + step, current - trial, trial
            if gain < 1e-4:
                break
        self.slopes = beta[1:] / scale
        self.intercept = beta[0] - centre @ self.slopes
        return self

    def decision_function(self, features: Floats) -> Floats:
        return features @ self.slopes + self.intercept


def require_classifier(classifier: Any) -> None:
    scores = any(hasattr(classifier, name) for name in ("decision_function", "predict_proba", "predict"))
    if classifier is not None and (isinstance(classifier, type) or not (scores and hasattr(classifier, "fit"))):
        raise InputError(
            f"classifier must be an instance with scikit-learn's fit and predict methods, not {classifier!r}."
        )


def _scores(classifier: Any, features: Floats) -> Floats:
    if hasattr(classifier, "decision_function"):
        scores = classifier.decision_function(features)
    elif hasattr(classifier, "predict_proba"):
        scores = np.asarray(classifier.predict_proba(features))[:, -1]
    else:
        scores = classifier.predict(features)
    scores = np.asarray(scores, float).ravel()
    if len(scores) != len(features) or np.isnan(scores).any():
        raise InputError("The classifier must give one score, and no NaN, for each scenario.")
    return scores


class Filter:
    """Copies of a classifier, each fitted without one fold of the pilot, which it then scores unseen.

    Each of two tails has its own, as no linear score is high at both ends. The higher score counts.
    """

    def __init__(self, classifier: Any, features: Floats, sides: list[Bools]) -> None:
        self._fitted: list[list[Any]] = []
        held_out = np.empty((len(sides), len(features)))
        for in_tail, scores in zip(sides, held_out, strict=True):
            folds = np.empty(len(in_tail), int)
            folds[np.argsort(in_tail, kind="stable")] = np.arange(len(in_tail)) % _FOLDS
            self._fitted.append(
                [Logistic() if classifier is None else copy.deepcopy(classifier) for _ in range(_FOLDS)]
            )
            for fold, fitted in enumerate(self._fitted[-1]):
                fitted.fit(features[folds != fold], in_tail[folds != fold].astype(int))
                scores[folds == fold] = _scores(fitted, features[folds == fold])
        self.held_out = held_out.max(axis=0)

    def scores(self, features: Floats) -> Floats:
        return np.array([[_scores(one, features) for one in side] for side in self._fitted]).mean(axis=1).max(axis=0)
