"""Commands that weigh decisions against one another."""

import os
from pathlib import Path
from typing import Annotated

from typer import Option

import jkengine as jk
from jkengine._errors import InputError
from jkengine.cli import options as flag
from jkengine.cli.destinations import page_of, picture_of, written_first
from jkengine.cli.output import print_result
from jkengine.cli.source import Loaded, takes_source


def _named(texts: list[str]) -> dict[str, str]:
    """From NAME=FILE. A file alone is named for its stem, or for its whole path if another has that stem."""
    stems, named = [Path(text).stem if os.path.isfile(text) else text for text in texts], {}
    for text, stem in zip(texts, stems, strict=True):
        name, equals, source = text.rpartition("=")
        if not equals or os.path.isfile(text) or not (name and source):
            name, source = stem if stems.count(stem) == 1 else text, text
        if name in named:
            raise InputError(f"Two candidates are both named {name}. Name each, as in --candidate today=weights.csv.")
        named[name] = source
    return named


@takes_source
def compare(
    loaded: Loaded,
    candidate: Annotated[
        list[str] | None,
        Option(metavar="[NAME=]FILE|equal", help="A decision: a file, 'equal' or 'optimal'. Give two or more."),
    ] = None,
    n: Annotated[
        int | None, Option("-n", help="Scenarios to draw. Default: exact values where they are cheap.")
    ] = None,
    from_data: Annotated[
        bool, Option("--from-data", help="Compare under the unknown distribution behind the rows.")
    ] = False,
    block: flag.Block = "auto",
    sampler: flag.Sampler = "auto",
    confidence: Annotated[float, Option(help="That all the statements hold together.")] = 0.95,
    plot: flag.Plot = None,
    html: flag.Html = None,
    as_json: flag.Json = False,
) -> None:
    """Find which of several decisions may be the best."""
    from jkengine.problems.model import model_of

    if len(named := _named(candidate or [])) < 2:
        raise InputError("compare needs two or more decisions, as in --candidate today.csv --candidate equal.")
    loaded.require_harmless(named.values(), plot=plot, html=html)
    decisions = {name: loaded.decision(source, is_checked=False) for name, source in named.items()}
    data = model_of(loaded.problem).scenarios.admit_rows(None)[0] if from_data else None
    result = jk.compare(
        loaded.problem, decisions, n=n, data=data, block=flag.block_length(block), sampler=sampler,
        confidence=confidence, progress=True, **loaded.engine,
    )  # fmt: skip
    with written_first((plot, picture_of("comparison", result)), (html, page_of(result, loaded.remarks))):
        print_result(result, as_json)


@takes_source
def information(
    loaded: Loaded,
    n: Annotated[int | None, Option("-n", help="Scenarios a sample. Default: exact where that is cheap.")] = None,
    m: Annotated[int, Option("-m", help="Samples.")] = 30,
    confidence: Annotated[float, Option(help="Of each two-sided interval.")] = 0.95,
    plot: flag.Plot = None,
    html: flag.Html = None,
    as_json: flag.Json = False,
) -> None:
    """Find the value of the stochastic solution (VSS), and of perfect information (EVPI)."""
    loaded.require_harmless([], plot=plot, html=html)
    result = jk.value_of_information(loaded.problem, n=n, m=m, confidence=confidence, progress=True, **loaded.engine)
    with written_first((plot, picture_of("information", result)), (html, page_of(result, loaded.remarks))):
        print_result(result, as_json)
