"""Flags that several commands share. Nothing heavy is imported here, so that --help is instant."""

from typing import Annotated

from typer import Argument, Option

_TABLE = "Tables of returns"
_SAMPLE = "Sampling"
_RUN = "Running"

Source = Annotated[
    str,
    Argument(
        metavar="SOURCE",
        help="An example such as etf14, a table of returns or prices (- for standard input), or SMPS files.",
    ),
]
MoreFiles = Annotated[
    list[str] | None, Argument(metavar="[FILES]", help="The other SMPS files, if their stems differ.")
]
Candidate = Annotated[
    str | None,
    Option(
        metavar="FILE|equal",
        help="The decision: a CSV or JSON file, 'equal' or 'optimal'. Default: the solution of an independent sample.",
    ),
]
Confidence = Annotated[float, Option(help="Of the one-sided bound.")]
Json = Annotated[bool, Option("--json", help="Print JSON, and nothing else, on standard output.")]

N = Annotated[int | None, Option("-n", help="Scenarios a sample. Default: suits the problem.", rich_help_panel=_SAMPLE)]
M = Annotated[int | None, Option("-m", help="Replications. Default: 30.", rich_help_panel=_SAMPLE)]
K = Annotated[int, Option("-k", help="The ratio between the levels' sample sizes.", rich_help_panel=_SAMPLE)]
Rotation = Annotated[str, Option(help="none, balanced or all.", rich_help_panel=_SAMPLE)]
Sampler = Annotated[str, Option(help="iid, lhs, antithetic, sobol or lattice.", rich_help_panel=_SAMPLE)]
Seed = Annotated[int, Option(help="Fixes the scenarios.", rich_help_panel=_SAMPLE)]

Backend = Annotated[str, Option(help="auto, jax or numba.", rich_help_panel=_RUN)]
Dtype = Annotated[str, Option(help="float64 or float32.", rich_help_panel=_RUN)]
MaxMemory = Annotated[str | None, Option(help="A cap on working memory, such as 2GB.", rich_help_panel=_RUN)]

Model = Annotated[str | None, Option(help="empirical (default), normal, lognormal or student.", rich_help_panel=_TABLE)]
Horizon = Annotated[int | None, Option(help="Periods that a scenario compounds. Default: 1.", rich_help_panel=_TABLE)]
Utility = Annotated[
    str | None, Option(help="power:0.2 (default), log, crra:5 or exponential:3.", rich_help_panel=_TABLE)
]
MaxWeight = Annotated[float | None, Option(help="A cap on every weight.", rich_help_panel=_TABLE)]
Kind = Annotated[
    str | None, Option(help="returns, percent, gross, prices or log. Default: inferred.", rich_help_panel=_TABLE)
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
Relax = Annotated[bool | None, Option("--relax", help="Treat the integer variables of an SMPS model as continuous.")]


def source_flags(
    model: Model = None,
    horizon: Horizon = None,
    utility: Utility = None,
    max_weight: MaxWeight = None,
    kind: Kind = None,
    missing: Missing = None,
    columns: Columns = None,
    sheet: Sheet = None,
    table: Table = None,
    decimal: Decimal = None,
    day_first: DayFirst = None,
    relax: Relax = None,
) -> None:
    """The signature that every command with a SOURCE takes on."""
