"""Flags that several commands share. Nothing heavy is imported here, so that --help is instant."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

_TABLE = "Tables of returns"
_MANDATE = "Risks and constraints"
_PROGRAM = "Linear programs"
_SAMPLE = "Sampling"
_RUN = "Running"

Source = Annotated[
    str,
    Argument(
        metavar="SOURCE",
        help="An example such as etf14 or example-returns, a table of returns or prices (- for standard "
        "input), SMPS files, a folder of scenarios, or model.py:name for a problem of your own.",
    ),
]
MoreFiles = Annotated[
    list[str] | None, Argument(metavar="[FILES]", help="The other SMPS files, if their stems differ.")
]
Candidate = Annotated[
    str | None,
    Option(
        metavar="FILE|equal",
        help="The decision: a CSV, JSON or .npz file, rule.py:name, 'equal' or 'optimal'. Default: what solve gives.",
    ),
]
Confidence = Annotated[float, Option(help="Of the one-sided bound.")]
Json = Annotated[bool, Option("--json", help="Print JSON, and nothing else, on standard output.")]

Plot = Annotated[Path | None, Option(metavar="FILE", help="Draw the result to a .png, .svg or .pdf file.")]
Html = Annotated[
    Path | None, Option(metavar="FILE", help="Write one page with the answer, a picture and the assumptions.")
]
Block = Annotated[
    str,
    Option(metavar="ROWS|auto", help="Resample runs of so many rows; 1 for independent rows.", rich_help_panel=_SAMPLE),
]
Resamples = Annotated[int, Option(help="Of the rows.", rich_help_panel=_SAMPLE)]
N = Annotated[int | None, Option("-n", help="Scenarios a sample. Default: suits the problem.", rich_help_panel=_SAMPLE)]
M = Annotated[int | None, Option("-m", help="Replications. Default: 30.", rich_help_panel=_SAMPLE)]
K = Annotated[int, Option("-k", help="The ratio between the levels' sample sizes.", rich_help_panel=_SAMPLE)]
Rotation = Annotated[str, Option(help="none, balanced or all.", rich_help_panel=_SAMPLE)]
Sampler = Annotated[str, Option(help="iid, lhs, antithetic, sobol, lattice or auto.", rich_help_panel=_SAMPLE)]
Seed = Annotated[int, Option(help="Fixes the scenarios.", rich_help_panel=_SAMPLE)]

Backend = Annotated[str, Option(help="auto, jax or numba.", rich_help_panel=_RUN)]
Dtype = Annotated[str, Option(help="float64 or float32.", rich_help_panel=_RUN)]
Workers = Annotated[int | None, Option(help="Start a local Dask cluster of this many processes.", rich_help_panel=_RUN)]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Join this Dask cluster.", rich_help_panel=_RUN)]
MaxMemory = Annotated[str | None, Option(help="A cap on working memory, such as 2GB.", rich_help_panel=_RUN)]


def _optional(kind: Any, panel: str | None, text: str, *spellings: str, metavar: str | None = None) -> Any:
    return Annotated[kind | None, Option(*spellings, help=text, metavar=metavar, rich_help_panel=panel)]


SOURCE_FLAGS = {
    "model": _optional(str, _TABLE, "empirical (default), normal, lognormal or student."),
    "horizon": _optional(int, _TABLE, "Periods that a scenario compounds. Default: 1."),
    "utility": _optional(str, _TABLE, "power:0.2 (default), log, crra:5 or exponential:3."),
    "risk": _optional(
        str, _MANDATE, "In place of a utility: cvar:0.95, variance, deviation, shortfall:0,2 or entropic:5."
    ),
    "aversion": _optional(float, _MANDATE, "Maximise the mean return less this times the risk."),
    "min_weight": _optional(float, _MANDATE, "A floor on every weight. Below 0 it allows short sales."),
    "max_weight": _optional(float, _MANDATE, "A cap on every weight."),
    "constraint": _optional(list[str], _MANDATE, "Such as 'Tech <= 0.3'. May be repeated.", metavar="TEXT"),
    "groups": _optional(str, _MANDATE, "A row for each asset, with its labels.", metavar="FILE"),
    "previous": _optional(str, _MANDATE, "The weights that are held now.", metavar="FILE|equal"),
    "costs": _optional(float, _MANDATE, "The share of each trade that is paid, such as 0.001."),
    "turnover": _optional(float, _MANDATE, "A cap on all buying plus all selling."),
    "leverage": _optional(float, _MANDATE, "A cap on the sum of the absolute weights."),
    "min_return": _optional(float, _MANDATE, "The least mean net return, after costs."),
    "max_assets": _optional(int, _MANDATE, "The most assets that may be held."),
    "min_position": _optional(float, _MANDATE, "The least absolute weight of an asset that is held."),
    "max_nodes": _optional(int, _MANDATE, "The most solves in one search for the assets to hold."),
    "benchmark": _optional(
        str, _MANDATE, "Its weights, or its returns. Risks are then of the active return.", metavar="FILE|COLUMN|equal"
    ),
    "budget": _optional(float, _MANDATE, "The sum of the weights: 0 for a market-neutral book. Default: 1."),
    "kind": _optional(
        str, _TABLE, "returns, percent, gross, prices, log, cumulative or cumulative-percent. Default: inferred."
    ),
    "missing": _optional(str, _TABLE, "error (default) or drop."),
    "columns": _optional(str, _TABLE, "The assets to keep.", metavar="A,B"),
    "sheet": _optional(str, _TABLE, "The sheet of a workbook."),
    "table": _optional(int, _TABLE, "Which of several stacked tables, from 1."),
    "decimal": _optional(str, _TABLE, "The decimal mark: . or , Default: inferred."),
    "day_first": _optional(bool, _TABLE, "How to read 01/02/2024. Default: inferred.", "--day-first/--month-first"),
    "accept_suspect": _optional(
        bool, _TABLE, "Take prices that jump and come back, or stop moving, as real.", "--accept-suspect"
    ),
    "encoding": _optional(str, _TABLE, "The code page of files that are not Unicode, such as cp1251."),
    "holdings_column": _optional(str, None, "The column of weights or values in a file of holdings.", metavar="HEADER"),
    "relax": _optional(bool, _PROGRAM, "Treat integer variables as continuous.", "--relax"),
    "integer_gap": _optional(float, _PROGRAM, "Stop branching at this relative gap. Default: 1e-6."),
    "solve_seconds": _optional(float, _PROGRAM, "Stop each sample's branching after this long."),
    "training_gap": _optional(float, _PROGRAM, "Stop training a policy at this relative gap. Default: 1e-4."),
    "max_iterations": _optional(int, _PROGRAM, "The paths that training may follow. Default: 2000."),
}
"""Every command with a SOURCE takes these on. Each is None unless it is given."""


def block_length(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def engine_flags(
    seed: Seed = 0, backend: Backend = "auto", dtype: Dtype = "float64", max_memory: MaxMemory = None
) -> None:
    """The flags that every command with a SOURCE passes on to its procedure."""
