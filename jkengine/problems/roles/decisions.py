"""The role of decisions: their names and feasibility, and reading and showing a candidate."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from jkengine import _checks, _labels
from jkengine._errors import Infeasible, InputError
from jkengine._types import DecisionVector, Floats
from jkengine.problems.roles.names import ONE_VARIABLE, by_name
from jkengine.solvers.domains.region import Region

ALL_INVESTED = 1e-3


class Decisions:
    """Vectors with these names, within ``region`` if there is one.

    A model may keep auxiliary variables after the user's. It then overrides ``completed``.
    """

    held: Floats | None = None
    """The decision that is in place now, if the problem knows one."""
    budget = 1.0

    def __init__(self, names: Iterable[str], region: Region | None = None, aliases: Iterable[str] = ()) -> None:
        self.names, self.region = tuple(names), region
        if region is not None and not (isinstance(region, Region) and region.dim == len(self.names)):
            raise InputError(f"region must be inner_of(a domain with {len(self.names)} variables), not {region!r}.")
        self.aliases = tuple(aliases)
        """The labels that came with the data of a problem that was given no names. A candidate may use them."""

    @property
    def has_weights(self) -> bool:
        return self.region is not None and self.region.has_weights

    def admit(self, name: str, decision: object) -> tuple[DecisionVector, list[str]]:
        """The user's argument ``name`` as a feasible and complete vector, with notes on what was inferred."""
        x, notes = self.read(name, decision)
        x, more_notes = self.feasible(name, x)
        return self.completed(x), notes + more_notes

    def admit_as_held(self, name: str, decision: object) -> tuple[DecisionVector, list[str]]:
        """A portfolio to compare with may break the limits, as what is held now often does."""
        try:
            return self.admit(name, decision)
        except Infeasible as error:
            x, notes = self.read(name, decision)
            if not (self.has_weights and self.is_invested(x)):
                raise
            return self.completed(x), [*notes, f"The {name} may lie beyond the frontier. The {error}"]

    def read(self, name: str, decision: Any) -> tuple[Floats, list[str]]:
        """From 'equal', a vector, a mapping, a pandas object or a solution."""
        if not self.names:
            raise InputError(f"This problem has no decision, so it takes no {name}. Bound it with jk.optimal_value.")
        notes: list[str] = []
        if isinstance(decision, str):
            decision = self._equal_weights(name, decision)
        elif hasattr(decision, "columns") and 1 in decision.shape:
            return self.read(name, decision.squeeze(axis=int(decision.shape[1] == 1)))
        elif isinstance(decision, Mapping) or _checks.labels_of(decision):
            by_alias = self.aliases and not set(decision.keys()) <= set(self.names)
            decision, notes = by_name(name, decision.items(), self.aliases if by_alias else self.names)
        elif hasattr(decision, "x") and hasattr(decision, "certificate"):
            order = _labels.permutation(getattr(decision, "names", None), self.names)
            decision = decision.x if order is None else decision.x[order]
        x = np.atleast_1d(_checks.finite_array(name, decision, 0, 1))
        if len(x) != len(self.names):
            hint = ONE_VARIABLE if self.region is not None and len(self.names) == 1 and not self.has_weights else ""
            raise InputError(
                f"{name} has {len(x)} entries, but the problem has {len(self.names)} decision variables.{hint}"
            )
        return x, notes

    def _equal_weights(self, name: str, word: str) -> Floats:
        if word.strip().lower() != "equal":
            raise InputError(
                f"{name} must be 'equal', a vector, a dict or a Series, not {word!r}. Read a file with "
                "pandas.read_csv(path, index_col=0); the optimum is jk.exact(problem).x."
            )
        if not self.has_weights:
            raise InputError("'equal' is a candidate for weights that sum to 1, which this problem does not have.")
        return np.full(len(self.names), (self.budget or 1) / len(self.names))

    def feasible(self, name: str, x: Floats) -> tuple[Floats, list[str]]:
        """``x`` with its rounding removed, and notes on that; an error if it is infeasible."""
        return (x, []) if self.region is None else self.region.admit(name, x, self.names)

    def completed(self, x: Floats) -> DecisionVector:
        """With its auxiliary variables fixed, on no sample that a procedure draws."""
        return x

    def visible(self, x: Floats) -> Floats:
        """The user's own variables, along the last axis."""
        return x[..., : len(self.names)]

    def key(self, x: DecisionVector) -> Hashable:
        """Equal only for the same decision."""
        return x.tobytes()

    def numbers(self, x: Floats) -> Floats:
        """What a sweep stores, to tell this decision from another."""
        return x

    def restored(self, numbers: Floats, x: Floats) -> Floats:
        """The decision that a stored sweep began with. ``x`` was found to match its numbers."""
        return numbers

    def policy(self, x: DecisionVector) -> Any:
        """For the user, where there is more to a decision than its visible variables."""
        return None

    def names_of(self, x: DecisionVector) -> tuple[str, ...]:
        return self.names

    def named(self, x: DecisionVector) -> dict[str, float]:
        return dict(zip(self.names_of(x), self.visible(x).ravel().tolist(), strict=True))

    def binding(self, solutions: Floats) -> tuple[str, ...]:
        """The named constraints that hold with equality in at least half of these solutions, one a row."""
        return ()

    def is_invested(self, x: Floats) -> bool:
        """Whether these weights have about the sum that they should."""
        return bool(abs(x.sum() - self.budget) <= ALL_INVESTED)

    def limits(self) -> list[str]:
        """What a portfolio must obey, in words."""
        if self.region is None or not self.has_weights:
            return []
        pairs = list(zip(self.region.lower.tolist(), self.region.upper.tolist(), strict=True))
        usual = max(pairs, key=pairs.count)
        own = {name: pair for name, pair in zip(self.names, pairs, strict=True) if pair != usual}
        ranges = own | {"every other weight" if own else "every weight": usual}
        return [f"{name} from {100 * low:.4g}% to {100 * high:.4g}%" for name, (low, high) in ranges.items()]

    def estimated(self, solutions: Floats) -> list[str]:
        """Those binding constraints whose numbers come from the distribution."""
        return []

    def plain_rival(self) -> tuple[str | None, DecisionVector | None]:
        """A feasible decision that needs no data, and its name. What is held now may have been fitted."""
        try:
            return ("equal weights", self.admit("rival", "equal")[0]) if self.has_weights else (None, None)
        except Infeasible:
            return None, None

    def remarks(self, solutions: Floats) -> list[str]:
        """Notes on where some sampled solutions lie, one a row."""
        return [] if self.region is None else self.region.remarks(self.visible(solutions), self.aliases or self.names)
