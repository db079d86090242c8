"""What a result may claim of its solves."""

from collections.abc import Iterable

import numpy as np

from jkengine._types import Floats
from jkengine.problems.model import Model
from jkengine.solvers.batch import Solves

UNBOUNDED_ADVICE = "Add a penalty, give the domain finite bounds, or use more scenarios."


def count_unbounded(solves: Solves) -> int:
    return 0 if solves.is_unbounded is None else int(solves.is_unbounded.sum())


def assurance(model: Model, certificates: Floats, missed: int, total: int) -> tuple[str, list[str]]:
    """What solves with these certificates are worth, and the doubts that follow."""
    if np.isnan(certificates).any():
        text = "The solves are unchecked: the solver gave no bound, so its values are taken as optimal."
        return "unchecked", [text, *model.doubts]
    return guarantee_of(model, missed, total), list(model.doubts)


def guarantee_of(model: Model, missed: int, total: int) -> str:
    """The model's guarantee is claimed only for the solves that met their tolerance."""
    if missed == total:
        return "unconverged"
    guarantee = model.solver.promise().guarantee
    return f"{missed:,} unconverged, the others {guarantee}" if missed else guarantee


def weakest(model: Model, guarantees: Iterable[str]) -> str:
    """For a result that rests on several runs: that of the first which fell short of the model's own."""
    promised = model.solver.promise().guarantee
    return next((guarantee for guarantee in guarantees if guarantee != promised), promised)


def unconverged_doubt(model: Model, missed: int, total: int, worst: float, unbounded: int = 0) -> str:
    if unbounded:
        others = f" {missed - unbounded:,} more solves did not converge." if missed > unbounded else ""
        return (
            f"{unbounded:,} of {total:,} sample problems are unbounded: the objective never gets worse along a ray, "
            f"as in a logistic regression on separable data, so their solutions mean nothing. "
            f"{UNBOUNDED_ADVICE}{others}"
        )
    if np.isinf(worst):
        return (
            f"{missed:,} of {total:,} solves did not converge, and some prove no bound at all, so no bound that rests "
            "on them is valid, and none is given. That happens where a feasible point is better than the derivatives "
            "allow: the objective is not convex, or has a derivative that does not match its values."
        )
    return (
        f"{missed:,} of {total:,} solves did not converge to their tolerance (worst certificate {worst:.3g}). "
        + model.solver.promise().advice
    )
