"""One linear program from an MPS or an LP file."""

import math
import re
import tempfile
from pathlib import Path

from jkengine._errors import InputError
from jkengine.io.scenarios.listed import UNIFORM, Row, ScenarioModel, Variable
from jkengine.io.smps.core import read_core
from jkengine.io.smps.lines import SmpsFile
from jkengine.io.text import read_text

_COMMENT = re.compile(r"\\[^\n]*")
_OPENING = re.compile(r"\s*(min|max)", re.IGNORECASE)
_CLOSING = re.compile(r"^\s*end\s*\Z", re.IGNORECASE | re.MULTILINE)
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_ROWS = re.compile(r"^\s*(?:subject\s+to|such\s+that|s\.?t\.?)(?=\s)", re.IGNORECASE | re.MULTILINE)
_AFTER_ROWS = re.compile(r"^\s*(?:bounds?|gen\w*|int\w*|bin\w*|end)\s*$", re.IGNORECASE | re.MULTILINE)
_RIGHT_SIDE = re.compile(rf"[<>=]+\s*[-+]?\s*(?:{_NUMBER}|inf\w*)", re.IGNORECASE)
_CONSTANT = re.compile(rf"(?:^|(?<![\d.][eE])[-+])\s*({_NUMBER})\s*(?=[-+]|$)")
_ARITHMETIC = re.compile(r"\(.*|.*/[\d.]+")


def read_model_file(path: Path, notes: list[str], doubts: list[str]) -> ScenarioModel:
    """Its probability and its first stage are still to be filled in."""
    if path.suffix.lower() != ".lp":
        return _read_mps(path, notes, doubts)
    _require_plain_names(path, model := _read_lp(path))
    return model


def _read_mps(path: Path, notes: list[str], doubts: list[str]) -> ScenarioModel:
    core = read_core(SmpsFile(path, False, notes))
    doubts += core.doubts
    columns = list(core.columns)
    coefficients: list[dict[str, float]] = [{} for _ in core.rows]
    for (row, column), value in core.entries.items():
        coefficients[row][columns[column]] = value
    variables = {
        name: Variable(core.lower.get(column, 0.0), core.upper.get(column, math.inf), name in core.integers)
        for name, column in core.columns.items()
    }
    rows = {
        name: Row(coefficients[row], *(core.right_sides.get(row, 0.0) + shift for shift in core.slack_range(row)))
        for name, row in core.rows.items()
        if core.row_types[row] != "N"
    }
    offset = -core.right_sides.get(core.objective, 0.0)
    return ScenarioModel(path.stem, UNIFORM, core.sense, offset, coefficients[core.objective], variables, rows, ())


def _require_plain_rows(path: Path, text: str) -> None:
    """HiGHS drops a constant on the left, and only some of its versions warn."""
    rows = _AFTER_ROWS.split(_ROWS.split(text, maxsplit=1)[-1])[0] if _ROWS.search(text) else ""
    for row in _RIGHT_SIDE.split(rows)[:-1]:
        if any(map(float, _CONSTANT.findall(row.rpartition(":")[2].strip()))):
            raise InputError(
                f"In {path}, the row {' '.join(row.split())!r:.80} has a constant on its left side, which the LP "
                "format does not allow. Move it to the right."
            )


def _require_plain_names(path: Path, model: ScenarioModel) -> None:
    """HiGHS takes '(stock' and 'stock/2' for variables."""
    for name in model.variables:
        if _ARITHMETIC.fullmatch(name) or name.count("(") != name.count(")"):
            where = next((f"row {row}" for row, one in model.rows.items() if name in one.coefficients), "objective")
            raise InputError(
                f"In {path}, the {where} has brackets or a division, which the LP format does not allow: {name!r} "
                "would be taken for a variable. Multiply it out."
            )


def _read_lp(path: Path) -> ScenarioModel:
    import highspy
    from scipy import sparse

    text = _COMMENT.sub("", read_text(path))
    # HiGHS takes almost any text for a model, and a file that was cut short for a whole one.
    if not (_OPENING.match(text) and _CLOSING.search(text)):
        raise InputError(f"{path} is no whole LP file: it must start with 'min' or 'max', and finish with 'end'.")
    _require_plain_rows(path, text)
    reader = highspy.Highs()
    reader.setOptionValue("output_flag", False)
    reader.setOptionValue("small_matrix_value", 1e-12)
    with tempfile.TemporaryDirectory() as folder:  # Decoded, since HiGHS knows no other encoding.
        copy = Path(folder, "model.lp")
        copy.write_text(text, "utf-8")
        if reader.readModel(str(copy)) == highspy.HighsStatus.kError:
            raise InputError(
                f"{path} cannot be read as a linear program in LP format. Look for nonlinear terms or SOS."
            )
    lp, kinds = reader.getLp(), highspy.HighsVarType
    types = lp.integrality_ or [kinds.kContinuous] * lp.num_col_
    if reader.getHessianNumNz() or set(types) - {kinds.kContinuous, kinds.kInteger}:
        raise InputError(f"{path} has a nonlinear objective or semi-continuous variables, which are not supported.")
    names, by_columns = lp.col_names_, lp.a_matrix_
    matrix = sparse.csc_array(
        (by_columns.value_, by_columns.index_, by_columns.start_), (lp.num_row_, lp.num_col_)
    ).tolil()
    row_names = lp.row_names_ if len(set(lp.row_names_)) == lp.num_row_ else map(str, range(lp.num_row_))
    return ScenarioModel(
        name=path.stem,
        probability=UNIFORM,
        sense="max" if lp.sense_ == highspy.ObjSense.kMaximize else "min",
        offset=lp.offset_,
        costs=dict(zip(names, lp.col_cost_, strict=True)),
        variables={
            name: Variable(lower, upper, kind == kinds.kInteger)
            for name, lower, upper, kind in zip(names, lp.col_lower_, lp.col_upper_, types, strict=True)
        },
        rows={
            name: Row({names[column]: value for column, value in zip(columns, values, strict=True)}, lower, upper)
            for name, columns, values, lower, upper in zip(
                row_names, matrix.rows, matrix.data, lp.row_lower_, lp.row_upper_, strict=True
            )
        },
        first_stage=(),
    )
