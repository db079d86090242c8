"""Flags that several commands share. Nothing heavy is imported here, so that --help is instant."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

_TABLE = "Tables of returns"
_MANDATE = "Risks and constraints"
_PROGRAM = "Two-stage programs"
_SAMPLE = "Sampling"
_RUN = "Running"

Source = Annotated[
    str,
    Argument(
        metavar="SOURCE",
        help="An example such as etf14 or example-returns, a table of returns or prices (- for standard "
        "input), SMPS files, or a folder of scenarios.",
    ),
]
MoreFiles = Annotated[
    list[str] | None, Argument(metavar="[FILES]", help="The other SMPS files, if their stems differ.")
]
Candidate = Annotated[
    str | None,
    Option(
        metavar="FILE|equal",
        help="The decision: a CSV or JSON file, 'equal' or 'optimal'. Default: what solve gives.",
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

Model = Annotated[str | None, Option(help="empirical (default), normal, lognormal or student.", rich_help_panel=_TABLE)]
Horizon = Annotated[int | None, Option(help="Periods that a scenario compounds. Default: 1.", rich_help_panel=_TABLE)]
Utility = Annotated[
    str | None, Option(help="power:0.2 (default), log, crra:5 or exponential:3.", rich_help_panel=_TABLE)
]
Risk = Annotated[
    str | None,
    Option(
        help="In place of a utility: cvar:0.95, variance, deviation, shortfall:0,2 or entropic:5.",
        rich_help_panel=_MANDATE,
    ),
]
Aversion = Annotated[
    float | None, Option(help="Maximise the mean return less this times the risk.", rich_help_panel=_MANDATE)
]
MinWeight = Annotated[
    float | None, Option(help="A floor on every weight. Below 0 it allows short sales.", rich_help_panel=_MANDATE)
]
MaxWeight = Annotated[float | None, Option(help="A cap on every weight.", rich_help_panel=_MANDATE)]
Constraint = Annotated[
    list[str] | None, Option(metavar="TEXT", help="Such as 'Tech <= 0.3'. May be repeated.", rich_help_panel=_MANDATE)
]
Groups = Annotated[
    str | None, Option(metavar="FILE", help="A row for each asset, with its labels.", rich_help_panel=_MANDATE)
]
Previous = Annotated[
    str | None, Option(metavar="FILE|equal", help="The weights that are held now.", rich_help_panel=_MANDATE)
]
Costs = Annotated[
    float | None, Option(help="The share of each trade that is paid, such as 0.001.", rich_help_panel=_MANDATE)
]
Turnover = Annotated[float | None, Option(help="A cap on all buying plus all selling.", rich_help_panel=_MANDATE)]
Leverage = Annotated[float | None, Option(help="A cap on the sum of the absolute weights.", rich_help_panel=_MANDATE)]
MinReturn = Annotated[float | None, Option(help="The least mean net return, after costs.", rich_help_panel=_MANDATE)]
Kind = Annotated[
    str | None,
    Option(
        help="returns, percent, gross, prices, log, cumulative or cumulative-percent. Default: inferred.",
        rich_help_panel=_TABLE,
    ),
]
Missing = Annotated[str | None, Option(help="error (default) or drop.", rich_help_panel=_TABLE)]
Columns = Annotated[str | None, Option(metavar="A,B", help="The assets to keep.", rich_help_panel=_TABLE)]
Sheet = Annotated[str | None, Option(help="The sheet of a workbook.", rich_help_panel=_TABLE)]
Table = Annotated[int | None, Option(help="Which of several stacked tables, from 1.", rich_help_panel=_TABLE)]
Decimal = Annotated[str | None, Option(help="The decimal mark: . or , Default: inferred.", rich_help_panel=_TABLE)]
DayFirst = Annotated[
    bool | None,
    Option("--day-first/--month-first", help="How to read 01/02/2024. Default: inferred.", rich_help_panel=_TABLE),
]
AcceptSuspect = Annotated[
    bool | None,
    Option(
        "--accept-suspect", help="Take prices that jump and come back, or stop moving, as real.", rich_help_panel=_TABLE
    ),
]
Encoding = Annotated[
    str | None, Option(help="The code page of files that are not Unicode, such as cp1251.", rich_help_panel=_TABLE)
]
HoldingsColumn = Annotated[
    str | None, Option(metavar="HEADER", help="The column of weights or values in a file of holdings.")
]
Relax = Annotated[
    bool | None, Option("--relax", help="Treat integer variables as continuous.", rich_help_panel=_PROGRAM)
]
IntegerGap = Annotated[
    float | None, Option(help="Stop branching at this relative gap. Default: 1e-6.", rich_help_panel=_PROGRAM)
]
SolveSeconds = Annotated[
    float | None, Option(help="Stop each sample's branching after this long.", rich_help_panel=_PROGRAM)
]


def block_length(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def engine_flags(
    seed: Seed = 0, backend: Backend = "auto", dtype: Dtype = "float64", max_memory: MaxMemory = None
) -> None:
    """The flags that every command with a SOURCE passes on to its procedure."""


def source_flags(
    model: Model = None,
    horizon: Horizon = None,
    utility: Utility = None,
    risk: Risk = None,
    aversion: Aversion = None,
    min_weight: MinWeight = None,
    max_weight: MaxWeight = None,
    constraint: Constraint = None,
    groups: Groups = None,
    previous: Previous = None,
    costs: Costs = None,
    turnover: Turnover = None,
    leverage: Leverage = None,
    min_return: MinReturn = None,
    kind: Kind = None,
    missing: Missing = None,
    columns: Columns = None,
    sheet: Sheet = None,
    table: Table = None,
    decimal: Decimal = None,
    day_first: DayFirst = None,
    accept_suspect: AcceptSuspect = None,
    encoding: Encoding = None,
    holdings_column: HoldingsColumn = None,
    relax: Relax = None,
    integer_gap: IntegerGap = None,
    solve_seconds: SolveSeconds = None,
) -> None:
    """The signature that every command with a SOURCE takes on."""
