"""mpi-sppy's folder of scenarios: for each, a model file and a JSON file that names its first stage."""

import json
import os
import re
from pathlib import Path

from jkengine._errors import InputError
from jkengine.io.scenarios.align import as_two_stage
from jkengine.io.scenarios.listed import ScenarioModel, require_two_stages
from jkengine.io.scenarios.model_files import read_model_file
from jkengine.io.scenarios.positions import matched, renamed
from jkengine.io.smps.files import TREE_SUFFIX
from jkengine.io.text import read_text
from jkengine.problems.risks import Risk
from jkengine.problems.roles.names import listed
from jkengine.problems.two_stage.front import TwoStageLP

_MODEL_SUFFIXES = (".lp", ".mps")
"""Of both, mpi-sppy reads the first."""
_MOST_NOTES = 5
_BRACKETS = re.compile(r"[()\[\]]")


def read_scenarios(
    folder: str | os.PathLike[str], *, relax: bool = False, method: str = "auto", risk: Risk | None = None
) -> TwoStageLP:
    """Read a two-stage program from one model file a scenario, as mpi-sppy writes them.

    The listed scenarios become the distribution, so gaps are from their own optimum. Where they are a sample of
    something unknown, ``gap_from_data`` and ``fit`` treat them as data.

    Parameters
    ----------
    folder : path
        Holds NAME.lp or NAME.mps for each scenario, and NAME_nonants.json with its probability and its first stage.
    relax : bool
        Treat integer variables as continuous.
    method : {'auto', 'lshaped', 'extensive'}
        As in ``TwoStageLP``.
    risk : CVaR or MeanRisk of it, optional
        As in ``TwoStageLP``.

    Returns
    -------
    TwoStageLP
        Its ``names`` are those of the JSON files, and its ``notes`` say what was inferred.

    Raises
    ------
    InputError
        If a file is missing or faulty, or the model has more stages. It names the file.

    Examples
    --------
    >>> jk.read_scenarios("scenarios").names  # A folder with low.lp, low_nonants.json and so on.
    ('stock',)
    """
    notes, doubts = list[str](), list[str]()
    pairs = _file_pairs(Path(folder).expanduser())
    models = [_with_tree(read_model_file(model, notes, doubts), tree) for model, tree in pairs]
    notes, doubts = notes[:_MOST_NOTES], doubts[:1]
    models = list(matched(models, notes, doubts))
    present = {name for model in models for name in model.first_stage if name in model.variables}
    absent = [name for name in models[0].first_stage if name not in present]
    if not present:
        raise InputError(f"No model file in {folder} has any of the first stage's variables ({', '.join(absent[:3])}).")
    doubts += _partly_absent_doubts(models, present)
    if absent:
        doubts.append(
            f"No model file has the first-stage variable(s) {', '.join(absent[:5])}, so they are left out. That is "
            "right only if they were unused or fixed; check the spelling."
        )
    kept = (
        model._replace(first_stage=tuple(name for name in model.first_stage if name not in absent)) for model in models
    )
    try:
        return as_two_stage(kept, notes, doubts, relax=relax, method=method, risk=risk)
    except InputError as error:
        raise InputError(f"{folder}: {error}") from None


def _partly_absent_doubts(models: list[ScenarioModel], present: set[str]) -> list[str]:
    """A writer puts a fixed variable's value into the other numbers, so the files do not say what that value was."""
    gaps = [
        (name, one.name) for one in models for name in one.first_stage if name in present and name not in one.variables
    ]
    variables, scenarios = (listed(list(dict.fromkeys(pair[side] for pair in gaps))) for side in (0, 1))
    text = (
        f"The first-stage variable(s) {variables} are missing from the model file(s) of {scenarios}, and were taken "
        "as unused there. If they were fixed there, mpi-sppy holds them at that value in every scenario, and gets "
        "another answer. The files do not give the value: set both bounds to it, or use jk.from_pyomo."
    )
    return [text] if gaps else []


def _file_pairs(folder: Path) -> list[tuple[Path, Path]]:
    """In the order of their numbers, as a list of scenario names would be."""
    if not folder.is_dir():
        raise InputError(f"{folder} is no folder." if folder.exists() else f"{folder} does not exist.")
    files = [file for file in folder.iterdir() if file.is_file() and file.name[:2] != "._"]
    trees = {file.name[: -len(TREE_SUFFIX)]: file for file in files if file.name.lower().endswith(TREE_SUFFIX)}
    models = {file.stem: file for suffix in _MODEL_SUFFIXES[::-1] for file in files if file.suffix.lower() == suffix}
    if lonely := sorted(trees.keys() ^ models.keys()):
        lacking = f"{lonely[0]}{TREE_SUFFIX}" if lonely[0] in models else f"{lonely[0]}.lp or {lonely[0]}.mps"
        raise InputError(f"{folder} lacks {lacking}. Each scenario needs a model file and a JSON file.")
    if not models:
        raise InputError(f"{folder} has no scenario: no NAME.lp or NAME.mps with a NAME{TREE_SUFFIX}.")
    names = sorted(models, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    return [(models[name], trees[name]) for name in names]


def _with_tree(model: ScenarioModel, path: Path) -> ScenarioModel:
    try:
        content = json.loads(read_text(path))
        probability, nodes = content["scenarioData"]["scenProb"], content["treeData"]["nodes"]
        require_two_stages(model.name, list(nodes))
        decisions = nodes["ROOT"]["nonAnts"]
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: this is no valid JSON ({error.msg}).") from None
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, RecursionError):
        raise InputError(f"{path} must hold scenarioData.scenProb and treeData.nodes.ROOT.nonAnts.") from None
    if not isinstance(decisions, list) or not all(isinstance(name, str) for name in decisions):
        raise InputError(f"{path}: nonAnts must be a list of names.")
    # Some writers turn a name's brackets into underscores.
    unmatched = {_BRACKETS.sub("_", name): name for name in decisions if name not in model.variables}
    names = {name: unmatched[plain] for name in model.variables if (plain := _BRACKETS.sub("_", name)) in unmatched}
    return renamed(model, names)._replace(probability=probability, first_stage=tuple(dict.fromkeys(decisions)))
