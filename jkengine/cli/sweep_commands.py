"""Commands on sweeps."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import jkengine as jk
from jkengine._errors import InputError
from jkengine.cli import options as flag
from jkengine.cli.destinations import (
    PAGE,
    Destination,
    require_harmless,
    written_first,
)
from jkengine.cli.output import print_json, print_table, tell


def _print_report(sweep: Any, report: Any, as_json: bool) -> None:
    from jkengine.sweeps.measures import varying_axes

    tell(sweep.notes, "note: ")
    tell(sweep.warnings, "warning: ")
    if as_json:
        print_json(report)
    elif not report.empty:
        measures = [
            name
            for name in ("truth", "mean", "bias", "mse", "pr_below", "width", "coverage")
            if report[name].notna().any()
        ]
        print_table(report[[*varying_axes(report), "estimator", "repetitions", *measures]].to_dict(orient="records"))


def sweep(
    spec: Annotated[Path, Argument(metavar="SPEC.toml", help="The sweep's spec.")],
    out: Annotated[Path, Option(metavar="DIR", help="The folder of results. Running again resumes or extends it.")],
    workers: flag.Workers = None,
    scheduler: flag.Scheduler = None,
    seed: Annotated[int | None, Option(help="Override the spec's seed.")] = None,
    backend: Annotated[str | None, Option(help="Override the spec's backend.")] = None,
    max_memory: flag.MaxMemory = None,
    as_json: flag.Json = False,
) -> None:
    """Repeat a study over a grid, and store its levels."""
    if spec.suffix.lower() != ".toml":
        raise InputError(f"The spec must be a .toml file, not {spec}.")
    overrides: dict[str, Any] = {
        name: value for name, value in (("seed", seed), ("backend", backend)) if value is not None
    }
    try:
        result = jk.sweep(
            spec, out=out, workers=workers, scheduler=scheduler, max_memory=max_memory, progress=True, **overrides
        )
    except KeyboardInterrupt:
        tell([f"Stopped. Finished parts are in {out}; the same command resumes."])
        raise
    _print_report(result, result.report(), as_json)


def report(
    folder: Annotated[Path, Argument(metavar="DIR", help="A sweep's folder.")],
    estimator: Annotated[
        list[str] | None, Option(help="Apply this estimator in place of the spec's. Repeat it for more.")
    ] = None,
    confidence: Annotated[float | None, Option(help="Default: the spec's.")] = None,
    truth: Annotated[float | None, Option(help="The true gap or optimal value. Default: the stored one.")] = None,
    html: Annotated[Path | None, Option(metavar="FILE", help="Where the page goes. Default: DIR/report.html.")] = None,
    as_json: flag.Json = False,
) -> None:
    """Print a sweep's measures, and write them with plots as one HTML page."""
    from jkengine.plots._report import report_page

    result, page = jk.load_sweep(folder), html or folder / "report.html"
    stored = [file for file in folder.rglob("*") if file.suffix in (".json", ".parquet", ".npz", ".lock")]
    require_harmless(stored, Destination("--html", page if html or page.is_symlink() else None, PAGE))
    table = result.report(estimator or None, confidence=confidence, truth=truth)
    try:
        with written_first(
            (None if table.empty else page, lambda _: report_page(result, table, truth, confidence).encode())
        ):
            _print_report(result, table, as_json)
    except OSError as error:
        if html is not None or isinstance(error, BrokenPipeError):
            raise
        tell([f"{error.strerror} Choose a place with --html."], "warning: ")
