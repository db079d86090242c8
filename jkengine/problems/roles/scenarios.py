"""The role of scenarios: drawing them, and admitting the user's own."""

import copy
from typing import Any

import numpy as np

from jkengine import _checks, _labels
from jkengine._errors import InputError, NoValue
from jkengine._types import Floats, ReplicationIds, ScenarioBatch, ScenarioRows
from jkengine.sampling.laws import Law, Table
from jkengine.solvers.batch import Job


class Scenarios:
    """Draws of ``law``. The columns of a user's table are matched to ``labels``, by default the law's."""

    are_returns = False
    """Whether each coordinate is the gross return of the decision variable in its place."""

    def __init__(self, law: Law, labels: _labels.Labels | None = None) -> None:
        self.law, self.labels = law, labels or law.labels

    @property
    def are_past_returns(self) -> bool:
        """Whether they come from a table, on which the optimum is one in hindsight."""
        return self.are_returns and self.law.support_size < np.inf

    def of_items(self, job: Job, items: ReplicationIds | ScenarioBatch) -> ScenarioBatch:
        """The samples that a chunk of a job's items stands for."""
        return np.asarray(items) if job.stream is None else self.law.draw(job.stream, job.design, np.asarray(items))

    def inspect(self, rows: ScenarioRows) -> None:
        """Raise an error that names the cause if the objective is undefined on these scenarios."""
        if not np.isfinite(rows).all():
            raise NoValue("The distribution gave a scenario that holds NaN or infinity. Check its parameters.")

    def admit(self, name: str, given: object, rank: int) -> Floats:
        """A user's scenarios, checked: ``rank`` axes, of which the last runs over one scenario."""
        array, dim = _checks.finite_array(name, self.in_own_order(name, given)), self.law.dim
        if array.ndim == rank - 1 and dim == 1:
            array = array[..., None]
        if array.ndim != rank or array.shape[-1] != dim:
            axes = ", ".join(["batch", "n"][3 - rank :])
            raise InputError(f"{name} must have shape ({axes}, {dim}), not {array.shape}.")
        return array

    def in_own_order(self, name: str, given: Any) -> Any:
        """Tables, alone or in a list, with their columns matched to the scenario's coordinates."""
        if isinstance(given, list | tuple) and given and hasattr(given[0], "columns"):
            return [self.in_own_order(name, table) for table in given]
        return _labels.aligned(name, given, self.labels, axis=1) if hasattr(given, "columns") else given

    def admit_rows(self, data: Any) -> tuple[ScenarioRows, list[str]]:
        """A user's fixed rows as scenarios, with notes; by default the law's own."""
        if data is not None:
            return self.admit("data", data, 2), []
        if self.law.table is None and self.law.support_size < np.inf and len(self.law.listed_parts()) == 1:
            raise InputError(
                "This needs rows that are equally likely, as observations are, but these scenarios have probabilities "
                "of their own. If those are the true ones, use jk.exact or jk.gap. If they count repeated "
                "observations, pass each observation as a row of data."
            )
        if self.law.table is None:
            raise InputError(
                f"This needs fixed rows that are equally likely, but the scenarios are {self.law!r}. Use a table with "
                "the empirical model and no horizon, or, in Python, pass the rows as data."
            )
        return self.law.table, []

    def as_given(self, data: Any) -> Floats:
        """Those rows as the user's own code expects them."""
        return self.admit_rows(data)[0]

    def admit_batch(self, given: Any) -> tuple[ScenarioBatch, list[str]]:
        """A user's samples, with notes."""
        return self.admit("scenarios", given, 3), []

    def on_rows(self, rows: ScenarioRows) -> "Scenarios":
        """The same role, drawing these rows with replacement."""
        return self.with_law(Table("Empirical", rows))

    def with_law(self, law: Law) -> "Scenarios":
        twin = copy.copy(self)
        twin.law = law
        return twin
