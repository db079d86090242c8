"""Putting the three files together as one problem."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from jkengine._errors import InputError
from jkengine.io.scenarios.listed import integer_notes
from jkengine.io.smps.core import Core, read_core
from jkengine.io.smps.files import find_files
from jkengine.io.smps.lines import UNLIMITED, SmpsFile
from jkengine.io.smps.multistage import with_many_stages
from jkengine.io.smps.stages import Stages, read_stages
from jkengine.io.smps.stoch import BOUND_ROWS, RANGE, RHS, Stoch, read_stoch
from jkengine.problems.model import add_doubts
from jkengine.problems.multistage.front import MultistageLP
from jkengine.problems.risks import Risk
from jkengine.problems.two_stage.front import TwoStageLP
from jkengine.sampling.distributions import Discrete, Independent

_SENSES = {"L": "<=", "G": ">=", "E": "="}
_BOUND_SENSES = {BOUND_ROWS["LO"]: ">=", BOUND_ROWS["UP"]: "<=", BOUND_ROWS["FX"]: "="}


def read_smps(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *more_paths: str | os.PathLike[str],
    relax: bool = False,
    method: str = "auto",
    risk: Risk | None = None,
) -> TwoStageLP | MultistageLP:
    """Read a linear program with two stages or more. What was inferred is in the result's ``notes``.

    Parameters
    ----------
    path : path or list of paths
        A folder with the core, time and stoch files, or any one of them, or a list of them.
    *more_paths : paths
        The other files, where the nearest stems are not the right ones.
    relax : bool
        Treat integer variables as continuous.
    method : {'auto', 'lshaped', 'extensive'}
        As in ``TwoStageLP``.
    risk : CVaR or MeanRisk of it, optional
        As in ``TwoStageLP``.

    Returns
    -------
    TwoStageLP or MultistageLP
        Stages that depend on one another, as in a listed tree, give a ``TwoStageLP`` whose second stage is that tree.

    Raises
    ------
    InputError
        If a file is missing or faulty. It names the file and the line.

    Examples
    --------
    >>> jk.read_smps("model").sense  # A folder with the three files.
    'min'
    """
    paths, notes = find_files([path, *more_paths] if isinstance(path, str | os.PathLike) else [*path, *more_paths])
    try:
        core, stages, stoch, read_notes = _parse(paths, fixed_columns=False)
    except InputError as error:
        try:  # Only in the old format of fixed columns can names hold spaces.
            core, stages, stoch, read_notes = _parse(paths, fixed_columns=True)
        except InputError:
            raise error from None
    arguments = _with_randomness(_arrays(core, stages), core, stages, stoch)
    count = len(stages.periods)
    problem: TwoStageLP | MultistageLP
    try:
        if count == 2:
            problem = TwoStageLP(**arguments, **({} if relax else _integers(core, stages)), method=method, risk=risk)
        elif risk is not None or method != "auto":
            raise InputError("a program with more than two stages takes no risk and no method.")
        elif core.integers and not relax:
            raise InputError("a program with more than two stages takes no integers. Pass relax=True (--relax).")
        else:
            problem = with_many_stages(arguments, core, stages, stoch, read_notes)
    except InputError as error:
        raise InputError(f"{paths[0]}: {error}") from None
    sizes = (
        f"{len(problem.names):,} + {len(stages.second_columns):,} variables and {len(stoch.places):,} random entries"
    )
    what = f"read a {'two' if count == 2 else count}-stage program with {sizes}"
    problem.notes = (what, *notes, *integer_notes(len(core.integers), relax), *read_notes)
    add_doubts(problem, core.doubts)
    return problem


def _parse(paths: list[Path], fixed_columns: bool) -> tuple[Core, Stages, Stoch, list[str]]:
    notes: list[str] = []
    core_file, time_file, stoch_file = (SmpsFile(path, fixed_columns, notes) for path in paths)
    core = read_core(core_file)
    stages = read_stages(time_file, core)
    stoch = read_stoch(stoch_file, core, stages)
    # A random range takes the place of the core's: its slack gets no limit but a random row.
    core.ranges.update({row: sign * UNLIMITED for row, sign in stoch.range_signs.items()})
    return core, stages, stoch, notes


def _integers(core: Core, stages: Stages) -> dict[str, Any]:
    later = {column: place for place, column in enumerate(stages.second_columns)}
    return {
        "integer": [name for name in core.integers if core.columns[name] not in later],
        "recourse_integer": [later[core.columns[name]] for name in core.integers if core.columns[name] in later],
    }


def _arrays(core: Core, stages: Stages) -> dict[str, Any]:
    second_rows, second_columns = stages[:2]
    later_rows, later_columns = set(second_rows), set(second_columns)
    first_rows = [row for row, kind in enumerate(core.row_types) if kind != "N" and row not in later_rows]
    first_columns = [column for column in range(len(core.columns)) if column not in later_columns]
    for (row, column), value in core.entries.items():
        if value and column in later_columns and core.row_types[row] != "N" and row not in later_rows:
            raise core.entry_lines[row, column].error(
                "a second-stage column is in a first-stage row. Check the time file."
            )
    places = np.array(list(core.entries)).T
    matrix = sparse.csr_array((list(core.entries.values()), tuple(places)), shape=(len(core.rows), len(core.columns)))
    costs = matrix[[core.objective]].toarray()[0]
    bounds = np.array([(core.lower.get(j, 0.0), core.upper.get(j, math.inf)) for j in range(len(core.columns))])

    # A ranged row is two rows in the first stage. In the second it gets a bounded slack, so that its
    # right-hand side can be random.
    sides = [
        (row, sense, core.right_sides.get(row, 0.0) + shift)
        for row in first_rows
        for sense, shift in (
            zip((">=", "<="), core.slack_range(row), strict=True)
            if row in core.ranges
            else [(_SENSES[core.row_types[row]], 0.0)]
        )
    ]
    ranged = [place for place, row in enumerate(second_rows) if row in core.ranges]
    slack_bounds = np.reshape([core.slack_range(second_rows[place]) for place in ranged], (-1, 2))
    names, row_names = list(core.columns), list(core.rows)
    return {
        "c": costs[first_columns],
        "q": np.append(costs[second_columns], np.zeros(len(ranged))),
        "T": matrix[second_rows][:, first_columns],
        "W": sparse.hstack(
            [matrix[second_rows][:, second_columns], -sparse.eye_array(len(second_rows), format="csc")[:, ranged]]
        ),
        "h": [core.right_sides.get(row, 0.0) for row in second_rows],
        "recourse_senses": ["=" if row in core.ranges else _SENSES[core.row_types[row]] for row in second_rows],
        "recourse_bounds": np.vstack([bounds[second_columns], slack_bounds]).T,
        "A": matrix[[row for row, _, _ in sides]][:, first_columns] if sides else None,
        "b": {f"{row_names[row]} ({sense})": value for row, sense, value in sides} or None,
        "senses": [sense for _, sense, _ in sides],
        "bounds": bounds[first_columns].T,
        "offset": -core.right_sides.get(core.objective, 0.0),
        "sense": core.sense,
        "names": [names[column] for column in first_columns],
    }


def _with_randomness(arrays: dict[str, Any], core: Core, stages: Stages, stoch: Stoch) -> dict[str, Any]:
    """A random bound or range becomes a row of its own, with a random right-hand side."""
    if not stoch.parts:  # Nothing is random: one scenario that repeats the core.
        return {**arrays, "scenarios": Discrete(arrays["h"][:1], [1.0]), "random": [("h", 0)]}
    rows, later = ({index: place for place, index in enumerate(indices)} for indices in stages[:2])
    earlier = {column: place for place, column in enumerate(j for j in range(len(core.columns)) if j not in later)}
    slacks = {row: len(later) + place for place, row in enumerate(row for row in rows if row in core.ranges)}
    random: list[tuple[Any, ...]] = []
    limits: list[tuple[int, float, str]] = []
    for (row, column), line in stoch.places.items():
        if row < 0 and column in later:
            random.append(("h", len(rows) + len(limits)))
            limits.append((later[column], 1.0, _BOUND_SENSES[row]))
            for side, unlimited in (("LO", -math.inf), ("UP", math.inf)):
                if row in (BOUND_ROWS[side], BOUND_ROWS["FX"]):
                    arrays["recourse_bounds"][int(side == "UP"), later[column]] = unlimited
        elif row == core.objective and column in later:
            random.append(("q", later[column]))
        elif row not in rows:
            raise line.error("this entry is not in the second stage, where all that is random must be.")
        elif column == RANGE:
            random.append(("h", len(rows) + len(limits)))
            limits.append((slacks[row], stoch.range_signs[row], "<="))
        elif column == RHS:
            random.append(("h", rows[row]))
        else:
            random.append(("W", rows[row], later[column]) if column in later else ("T", rows[row], earlier[column]))
    scenarios = stoch.parts[0] if len(stoch.parts) == 1 else Independent(*stoch.parts)
    return {**_with_limits(arrays, limits), "scenarios": scenarios, "random": random}


def _with_limits(arrays: dict[str, Any], limits: list[tuple[int, float, str]]) -> dict[str, Any]:
    """Each limit is a second-stage row of one column, with its coefficient and its sense."""
    if not limits:
        return arrays
    columns, coefficients, senses = zip(*limits, strict=True)
    count = len(limits)
    rows = sparse.csr_array((coefficients, (range(count), columns)), shape=(count, arrays["W"].shape[1]))
    return {
        **arrays,
        "W": sparse.vstack([arrays["W"], rows]),
        "T": sparse.vstack([arrays["T"], sparse.csr_array((count, arrays["T"].shape[1]))]),
        "h": [*arrays["h"], *[0.0] * count],
        "recourse_senses": [*arrays["recourse_senses"], *senses],
    }
