"""Commands on the decision that a table's own rows give."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import jkengine as jk
from jkengine.cli import options as flag
from jkengine.cli.output import print_result, require_picture, require_writable, tell, write_page, write_picture
from jkengine.cli.source import Loaded, takes_source


def _own_decision(loaded: Loaded, text: str | None, are_limits_kept: bool = True) -> Any:
    from jkengine.io.sources import load_candidate, read_candidate

    if text is None:
        return None
    x, notes = (load_candidate if are_limits_kept else read_candidate)(loaded.problem, text)
    tell(notes, "note: ")
    return x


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
    out: Annotated[Path | None, Option(help="Write the decision to this CSV file.")] = None,
    html: flag.Html = None,
    as_json: flag.Json = False,
    workers: flag.Workers = None,
    scheduler: flag.Scheduler = None,
) -> None:
    """Fit a decision on a table's rows, and say how good it will really be."""
    from jkengine.io.decisions import write_decision

    require_writable("--out", out)
    require_writable("--html", html)
    result = jk.fit(
        loaded.problem, block=flag.block_length(block), rival=_own_decision(loaded, rival), resamples=resamples,
        confidence=confidence, progress=True,
        workers=workers, scheduler=scheduler, **loaded.engine,
    )  # fmt: skip
    print_result(
        result, as_json, candidate=dict(zip(result.names, result.x, strict=True)), problem=repr(loaded.problem)
    )
    if out is not None:
        write_decision(out, result.names, result.x)
    write_page(html, result, loaded.remarks)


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
    from jkengine.io.decisions import write_points

    require_writable("--out", out)
    require_picture(plot)
    require_writable("--html", html)
    result = jk.frontier(
        loaded.problem, points=points, candidate=_own_decision(loaded, candidate, are_limits_kept=False),
        block=flag.block_length(block), resamples=resamples, confidence=confidence, progress=True,
        workers=workers, scheduler=scheduler, **loaded.engine,
    )  # fmt: skip
    print_result(result, as_json)
    if out is not None:
        write_points(out, result.table, result.weights)
    write_picture(plot, "frontier", result)
    write_page(html, result, loaded.remarks)
