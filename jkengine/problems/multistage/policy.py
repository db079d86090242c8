"""What users hold of a policy, and its file."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jkengine import _checks, _limits
from jkengine._errors import InputError
from jkengine._files import write_whole
from jkengine._front import Front, inner_of
from jkengine.problems.multistage import storage
from jkengine.problems.multistage.course import Course, Named, given_numbers
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids

if TYPE_CHECKING:
    import pandas as pd


class Policy(Front[Course]):
    """What to decide in each stage. ``solve`` gives one, as its result's ``policy``.

    ``policy(t, previous, outcome)`` is the decision of stage t, for any decision of the stage before and any outcome.
    Stages count from 0, where both are None. The decision is an array whose entries can also be had by name.

    Parameters
    ----------
    inner : object
        It is not for users to make.

    Examples
    --------
    >>> policy = jk.solve(jk.examples.financial_plan()).policy
    >>> round(policy(1, policy(0, None, None), [1.25, 1.14])["stocks"], 1)
    np.float64(65.1)
    """

    def __call__(self, t: int, previous: Any = None, outcome: Any = None) -> Named:
        chain = self._inner.chain
        t, given = _checks.integer("t", t, 0, len(chain) - 1), []
        before = tuple(filter(None, chain.names[t - 1])) if t else ()
        for name, value, names in (("previous", previous, before), ("outcome", outcome, chain.outcome_names(t))):
            if value is None and names:
                raise InputError(f"Stage {t} needs {name}, with {', '.join(names[:8])}.")
            given.append(given_numbers(name, value, names)[None] if names else np.empty((1, 0)))
        read = [chain.names[t - 1][j] for j in chain.links[t - 1]]
        if absent := [
            name for name, value in zip(before, given[0][0], strict=True) if np.isnan(value) and name in read
        ]:
            raise InputError(f"previous lacks {absent[0]}, which stage {t} depends on.")
        return Named.of(
            self._inner.decide(t, np.nan_to_num(given[0]), given[1])[0], tuple(filter(None, chain.names[t]))
        )

    def simulate(self, paths: int = 1_000, *, seed: int = 0) -> "pd.DataFrame":
        """Follow the policy along new, independent paths.

        Parameters
        ----------
        paths : int
            How many.
        seed : int
            Fixes their outcomes.

        Returns
        -------
        DataFrame
            With a row for each path and stage, and a column for each variable and each number of an outcome.
            ``objective`` is the stage's discounted cost or profit, so it sums to the path's.

        Examples
        --------
        >>> jk.solve(jk.examples.financial_plan()).policy.simulate(10).index.names
        FrozenList(['path', 'stage'])
        """
        import pandas as pd

        course, chain = self._inner, self._inner.chain
        if any(law is None and dim for law, dim in zip(chain.laws, chain.dims, strict=True)):
            raise InputError(
                "This policy's distributions are code, so its file lacks them. Pass problem to load_policy."
            )
        design = Design(_checks.integer("paths", paths, 1, _limits.MAX_N))
        outcomes = chain.by_stage(chain.law.draw(Stream.of(seed, Purpose.SIMULATE), design, replication_ids(0))[0])
        taken, tables = {name for names in chain.names for name in names}, {}
        for t, step in enumerate(course.along(outcomes)):
            others = [f"{name} (drawn)" if name in taken else name for name in chain.outcome_names(t)]
            columns = [
                *filter(None, chain.names[t]),
                *others,
                "objective (stage)" if "objective" in taken else "objective",
            ]
            costs = chain.sign * chain.cost * chain.discount**t * step.costs + 0.0
            tables[t] = pd.DataFrame(np.c_[course.shown(t, step.decisions), outcomes[t], costs], columns=columns)
        table = pd.concat(tables, names=["stage", "path"]).swaplevel().sort_index()
        states = (names[j] for names, links in zip(chain.names, chain.links, strict=True) for j in links)
        table.attrs["states"] = list(dict.fromkeys(states))
        return table

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it for ``load_policy``. The file holds numbers and names, and no code.

        Parameters
        ----------
        path : path
            It must end in .npz.

        Returns
        -------
        None

        Examples
        --------
        >>> jk.solve(jk.examples.financial_plan()).policy.save("plan.npz")
        """
        if (target := Path(path).expanduser()).suffix.lower() != ".npz":
            raise InputError(f"A policy is a NumPy archive, so its name must end in .npz, not {target.name}.")
        write_whole(target, content_of(self))

    def __repr__(self) -> str:
        return f"Policy({len(self._inner.chain)} stages)"


def content_of(policy: Policy) -> bytes:
    if (trained := inner_of(policy).trained) is None:
        raise InputError("Only a trained policy can be saved, and this one rests on a rule or on another problem.")
    return storage.content_of(trained)
