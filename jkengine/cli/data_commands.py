"""Commands on the decision that a table's own rows give."""

import functools
from pathlib import Path
from typing import Annotated

from typer import Option

import jkengine as jk
from jkengine.cli import options as flag
from jkengine.cli.destinations import DECISION, TABLE, Destination, page_of, picture_of, written_first
from jkengine.cli.output import print_result
from jkengine.cli.source import Loaded, takes_source


@takes_source
def fit(
    loaded: Loaded,
    rival: Annotated[
        str | None,
        Option(metavar="FILE|equal", help="A decision to compare with. Default: equal weights."),
    ] = None,
    block: flag.Block = "auto",
    resamples: flag.Resamples = 500,
    confidence: flag.Confidence = 0.95,
    out: Annotated[Path | None, Option(help="Write the decision to this CSV or JSON file.")] = None,
    html: flag.Html = None,
    as_json: flag.Json = False,
    workers: flag.Workers = None,
    scheduler: flag.Scheduler = None,
) -> None:
    """Fit a decision on a table's rows, and say how good it will really be."""
    from jkengine.io.decisions import decision_file

    loaded.require_harmless([rival], Destination("--out", out, DECISION), html=html)
    result = jk.fit(
        loaded.problem, block=flag.block_length(block), rival=rival and loaded.decision(rival), resamples=resamples,
        confidence=confidence, progress=True,
        workers=workers, scheduler=scheduler, **loaded.engine,
    )  # fmt: skip
    with written_first(
        (out, functools.partial(decision_file, result.names, result.x)), (html, page_of(result, loaded.remarks))
    ):
        print_result(
            result, as_json, candidate=dict(zip(result.names, result.x, strict=True)), problem=repr(loaded.problem)
        )


@takes_source
def frontier(
    loaded: Loaded,
    points: Annotated[int, Option(help="On the frontier.")] = 20,
    candidate: Annotated[
        str | None, Option(metavar="FILE|equal", help="Your own portfolio. Default: --previous.")
    ] = None,
    block: flag.Block = "auto",
    resamples: flag.Resamples = 500,
    confidence: flag.Confidence = 0.95,
    out: Annotated[Path | None, Option(help="Write each point, with its weights, to this CSV file.")] = None,
    plot: flag.Plot = None,
    html: flag.Html = None,
    as_json: flag.Json = False,
    workers: flag.Workers = None,
    scheduler: flag.Scheduler = None,
) -> None:
    """Find the efficient frontier of a table, and what its portfolios can be expected to deliver."""
    from jkengine.io.decisions import points_file

    loaded.require_harmless([candidate], Destination("--out", out, TABLE), plot=plot, html=html)
    result = jk.frontier(
        loaded.problem, points=points, candidate=candidate and loaded.decision(candidate, is_checked=False),
        block=flag.block_length(block), resamples=resamples, confidence=confidence, progress=True,
        workers=workers, scheduler=scheduler, **loaded.engine,
    )  # fmt: skip
    table = (out, functools.partial(points_file, result.table, result.weights))
    with written_first(table, (plot, picture_of("frontier", result)), (html, page_of(result, loaded.remarks))):
        print_result(result, as_json)
