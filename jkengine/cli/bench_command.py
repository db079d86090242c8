"""The benchmark command."""

import itertools
import re
from pathlib import Path
from typing import Annotated

from typer import Option

from jkengine._errors import InputError
from jkengine.cli import options as flag
from jkengine.cli.destinations import (
    JSON,
    Destination,
    require_harmless,
    written_first,
)
from jkengine.cli.output import json_text, print_json, print_table, tell


def bench(
    sizes: Annotated[str, Option(help="Pairs of assets x scenarios.")] = "14x120,14x1200,100x1200,500x4800",
    backend: Annotated[str | None, Option(help="Only jax or numba.")] = None,
    dtype: Annotated[str | None, Option(help="Only float64 or float32.")] = None,
    seconds: Annotated[float, Option(help="The length of each timed run.")] = 1.0,
    seed: flag.Seed = 0,
    as_json: flag.Json = False,
    problems: Annotated[str, Option(help="Any of utility, cvar and own (an objective in JAX).")] = "utility,cvar,own",
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="The JSON file to write. Default, without --json: jkengine-bench.json."),
    ] = None,
) -> None:
    """Measure solves per second on this machine, and check each result against the CPU's."""
    from jkengine import _checks, _limits
    from jkengine._progress import progress_bar
    from jkengine.cli.throughput import ENGINES, PROBLEMS, Row, hardware, judge_auto, measure
    from jkengine.engine.partitions import check_n

    pairs = [re.fullmatch(r"\s*(\d+)\s*x\s*(\d+)\s*", size) for size in sizes.split(",")]
    if not all(pairs):
        raise InputError(f"--sizes must look like 14x120,100x1200, not {sizes!r}.")
    grid = [
        (_checks.integer("assets", int(pair[1]), 2, _limits.MAX_ASSETS), check_n(int(pair[2]), 2))
        for pair in pairs
        if pair
    ]
    engines = [engine for engine in ENGINES if backend in (None, "auto", engine[0]) and dtype in (None, engine[1])]
    if not engines:
        raise InputError("--backend and --dtype must be one of these pairs: " + ", ".join(map(" ".join, ENGINES)) + ".")
    names = [_checks.choice("--problems", name.strip(), tuple(PROBLEMS)) for name in problems.split(",")]
    out = out or (None if as_json else Path("jkengine-bench.json"))
    require_harmless([], Destination("--out", out, JSON))
    rows: list[Row] = []
    choices: list[Row] = []
    machine = hardware()
    with progress_bar(True, "Measuring", len(names) * len(grid)) as advance:
        for name, (assets, n) in itertools.product(names, grid):
            measured = measure(name, assets, n, engines, _checks.number("--seconds", seconds, above=0), seed)
            rows, choices = rows + measured, choices + judge_auto(measured)
            advance(1)
    if not rows:
        raise InputError("Your own objectives run on JAX alone. Leave out --backend numba.")
    by_problem = {key: [row for row in rows if row["problem"] == name] for name, key in PROBLEMS.items()}
    report = {"hardware": machine, **by_problem, "auto": choices}
    with written_first((out, lambda _: json_text(report).encode() + b"\n")):
        if as_json:
            print_json(report)
        else:
            versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
            devices = ", ".join(machine["devices"])
            print(f"{machine['processor']}, {machine['threads']} threads; JAX devices: {devices}; {versions}")
            for table in filter(None, (rows, choices)):
                print()
                print_table(table)
    if wrong := sum(not row["agrees"] for row in rows):
        tell([f"{wrong} results differ from the CPU's by more than their certificates. Please report it."], "warning: ")
