"""The benchmark command."""

import re
from typing import Annotated

from typer import Option

from jkengine._errors import InputError
from jkengine.cli import options as flag
from jkengine.cli.output import print_json, print_table


def bench(
    sizes: Annotated[str, Option(help="Pairs of assets x scenarios.")] = "14x120,14x1200,100x1200,500x4800",
    backend: Annotated[str | None, Option(help="Only jax or numba.")] = None,
    dtype: Annotated[str | None, Option(help="Only float64 or float32.")] = None,
    seconds: Annotated[float, Option(help="The length of each timed run.")] = 1.0,
    seed: flag.Seed = 0,
    as_json: flag.Json = False,
) -> None:
    """Measure solves per second on this machine."""
    from jkengine import _checks, _limits
    from jkengine._progress import progress_bar
    from jkengine.cli.throughput import ENGINES, hardware, measure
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
    rows, machine = [], hardware()
    with progress_bar(True, "Measuring", len(grid) * len(engines)) as advance:
        for assets, n in grid:
            for row in measure(assets, n, engines, _checks.number("--seconds", seconds, above=0), seed):
                rows.append(row)
                advance(1)
    if as_json:
        print_json({"hardware": machine, "results": rows})
        return
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    print(
        f"{machine['processor']}, {machine['threads']} threads; JAX devices: {', '.join(machine['devices'])}; "
        f"{versions}"
    )
    print_table(rows)
