"""More than two stages. They are read as two, whose second holds all the later ones, and are then taken apart."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from jkengine import _limits
from jkengine._errors import InputError
from jkengine._front import inner_of, replace_inner
from jkengine._types import Floats, Ints
from jkengine.io.smps.core import Core
from jkengine.io.smps.stages import Stages
from jkengine.io.smps.stoch import Stoch
from jkengine.problems.multistage.front import MultistageLP
from jkengine.problems.multistage.stage import Stage
from jkengine.problems.two_stage.front import TwoStageLP
from jkengine.sampling.distributions import Discrete, Independent

_TREE_NOTE = (
    "The stages depend on one another, so the whole tree of {:,} scenarios is solved at once. A candidate is a "
    "decision for the first stage, followed by the best decisions in every later node."
)


class _Staircase:
    """All rows and columns, each with its stage. A random entry's row or column is −1 for a cost or a right side."""

    def __init__(self, arguments: dict[str, Any], core: Core, stages: Stages) -> None:
        self.arguments, first, early = arguments, len(arguments["c"]), arguments["b"] or {}
        top = sparse.csr_array((0, first)) if arguments["A"] is None else arguments["A"]
        matrix = sparse.block_array([[top, None], [arguments["T"], arguments["W"]]], format="lil")
        self.costs, self.sides = np.r_[arguments["c"], arguments["q"]], np.r_[list(early.values()), arguments["h"]]
        self.senses = np.r_[arguments["senses"], arguments["recourse_senses"]]
        self.bounds = np.c_[arguments["bounds"], arguments["recourse_bounds"]]
        # The reader adds a column for each range, and a row for each random limit.
        later, own_rows = stages.second_columns, [*early, *(list(core.rows)[row] for row in stages.second_rows)]
        ranged = [row for row in stages.second_rows if row in core.ranges]
        self.names = [*arguments["names"], *np.array(list(core.columns))[later]]
        self.names += [f"the range of {list(core.rows)[row]}" for row in ranged]
        self.of_columns = np.r_[[0] * first, stages.of_columns[later], stages.of_rows[ranged]].astype(int)
        limited = [matrix.rows[row][0] for row in range(len(own_rows), len(self.sides))]
        self.row_names = [*own_rows, *(f"{self.names[column]} (limit {at})" for at, column in enumerate(limited))]
        self.of_rows = np.r_[[0] * len(early), stages.of_rows[stages.second_rows], self.of_columns[limited]].astype(int)
        shifts = {"h": (len(early), None), "q": (None, first), "T": (len(early), 0), "W": (len(early), first)}
        places = [
            [-1 if shift is None else shift + index for shift, index in zip(shifts[kind], (at[0], at[-1]), strict=True)]
            for kind, *at in arguments["random"]
        ]
        self.random_rows, self.random_columns = rows, columns = np.array(places).T
        self.of_random = np.where(rows < 0, self.of_columns[columns], self.of_rows[rows])
        self.is_entry = (rows >= 0) & (columns >= 0)
        matrix[rows[self.is_entry], columns[self.is_entry]] = 0
        self.matrix = matrix.tocsr()
        fixed = self.matrix.nonzero()
        self.rows, self.columns = np.r_[fixed[0], rows[self.is_entry]], np.r_[fixed[1], columns[self.is_entry]]
        for at in np.flatnonzero(self.of_columns[self.columns] > self.of_rows[self.rows])[:1]:
            raise InputError(
                f"the column {self.names[self.columns[at]]} is in the row {self.row_names[self.rows[at]]} of an "
                "earlier stage. Check the time file."
            )

    def stage(self, t: int, law: Any, coordinates: Ints) -> Stage:
        """A variable that a stage after the next one reads is handed on under its own name."""
        last_read = self.of_columns.copy()
        np.maximum.at(last_read, self.columns, self.of_rows[self.rows])
        own, before = (
            np.flatnonzero((self.of_columns == s) | ((self.of_columns < s) & (s < last_read))) for s in (t, t - 1)
        )
        rows, is_new = np.flatnonzero(self.of_rows == t), self.of_columns[own] == t
        copies, block = sparse.eye_array(len(self.costs), format="csr")[own[~is_new]], self.matrix[rows]
        random: list[Any] = []
        for row, column in zip(self.random_rows[coordinates], self.random_columns[coordinates], strict=True):
            kind = "c" if row < 0 else "h" if column < 0 else "W" if self.of_columns[column] == t else "T"
            place = np.searchsorted(rows, row), np.searchsorted(before if kind == "T" else own, column)
            random.append((kind, *{"c": place[1:], "h": place[:1]}.get(kind, place)))
        names = [self.names[j] for j in own]
        labels = [*(self.row_names[row] for row in rows), *(f"{self.names[j]} (handed on)" for j in own[~is_new])]
        sides: Any = dict(zip(labels, np.r_[self.sides[rows], np.zeros(copies.shape[0])], strict=True))
        return Stage(
            self.costs[own] * is_new,
            sparse.vstack([block[:, own] * is_new, copies[:, own]]),
            sides,
            T=sparse.vstack([block[:, before], -copies[:, before]]) if t else None,
            senses=[*self.senses[rows], *["="] * copies.shape[0]],
            bounds=tuple(self.bounds[:, own]), names=names, scenarios=law, random=random,
        )  # fmt: skip

    def tree(self, scenarios: Floats, chances: Floats, nodes: Ints) -> TwoStageLP:
        """``nodes`` tells apart the scenarios that each stage can. Every node gets its own rows and columns."""
        count, arguments = len(scenarios), self.arguments

        def numbered(of_each: Ints) -> tuple[Ints, Ints]:
            """The first scenario of each copy, flattened with its row or column; and each one's copy."""
            keys = nodes[:, of_each] * len(of_each) + np.arange(len(of_each))
            _, firsts, places = np.unique(
                np.where(of_each > 0, keys + len(of_each), np.arange(len(of_each))), True, True
            )
            return firsts, places.reshape(count, -1)

        (first_rows, rows), (first_columns, columns) = numbered(self.of_rows), numbered(self.of_columns)
        costs, sides = np.tile(self.costs, (count, 1)), np.tile(self.sides, (count, 1))
        for table, own, is_own in (
            (costs, self.random_columns, self.random_rows < 0),
            (sides, self.random_rows, self.random_columns < 0),
        ):
            table[:, own[is_own]] = scenarios[:, is_own]
        entries = np.c_[np.tile(self.matrix[self.matrix.nonzero()], (count, 1)), scenarios[:, self.is_entry]]
        is_first = np.isin(np.arange(rows.size), first_rows).reshape(rows.shape)[:, self.rows]
        places = rows[:, self.rows][is_first], columns[:, self.columns][is_first]
        matrix = sparse.csr_array((entries[is_first], places), shape=(len(first_rows), len(first_columns)))
        early, first = int((self.of_rows == 0).sum()), len(arguments["c"])
        later: dict[str, Any] = {
            "q": np.bincount(columns.ravel(), (chances[:, None] * costs).ravel())[first:],
            "T": matrix[early:, :first],
            "W": matrix[early:, first:],
            "h": (h := sides.ravel()[first_rows[early:]]),
            "recourse_senses": list(self.senses[first_rows[early:] % len(self.of_rows)]),
            "recourse_bounds": self.bounds[:, first_columns[first:] % len(self.of_columns)],
        }
        later |= {"scenarios": Discrete(h[:1], [1.0]), "random": [("h", 0)]}
        problem = TwoStageLP(**arguments | later, method="extensive")
        replace_inner(problem, replace(inner_of(problem), decides_once=False))
        return problem


def with_many_stages(
    arguments: dict[str, Any], core: Core, stages: Stages, stoch: Stoch, notes: list[str]
) -> MultistageLP | TwoStageLP:
    stairs, count = _Staircase(arguments, core, stages), len(stages.periods)
    parts = stoch.parts or [arguments["scenarios"]]
    owners = np.repeat(np.arange(len(parts)), [part.dim for part in parts])
    periods = [int(stairs.of_random[owners == part].min()) for part in range(len(parts))]
    if not stoch.nodes and (np.array(periods)[owners] == stairs.of_random).all():
        laws = [[part for part, period in zip(parts, periods, strict=True) if period == t] for t in range(count)]
        found = [
            stairs.stage(
                t, Independent(*own) if len(own) > 1 else next(iter(own), None), np.flatnonzero(stairs.of_random == t)
            )
            for t, own in enumerate(laws)
        ]
        first = inner_of(found[0])
        replace_inner(found[0], first._replace(program=replace(first.program, offset=arguments["offset"])))
        return MultistageLP(found, sense=core.sense)
    law = inner_of(Independent(*parts))
    if law.support_size * (stairs.matrix.nnz + law.dim) > 10 * _limits.MAX_IMPLIED_CELLS:
        raise InputError("the stages depend on one another, and their tree is too large to list.")
    scenarios, chances = law.support()
    outcomes = np.indices([int(inner_of(part).support_size) for part in parts]).reshape(len(parts), -1)
    known = [
        np.transpose(
            [
                stoch.nodes[at][own, t] if at in stoch.nodes else own * (periods[at] <= t)
                for at, own in enumerate(outcomes)
            ]
        )
        for t in range(count)
    ]
    # Scenarios whose numbers differ so far are told apart, whatever their branches say.
    nodes = [
        np.unique(np.c_[known[t], scenarios[:, stairs.of_random <= t]], return_inverse=True, axis=0)[1]
        for t in range(count)
    ]
    notes.append(_TREE_NOTE.format(len(scenarios)))
    return stairs.tree(scenarios, chances, np.reshape(nodes, (count, -1)).T)
