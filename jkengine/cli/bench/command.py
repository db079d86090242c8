"""The benchmark command."""

import itertools
import re
import sys
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from jkengine import _checks, _limits
from jkengine._errors import InputError, JKError
from jkengine._files import write_whole
from jkengine._results import printable
from jkengine.cli import options as flag
from jkengine.cli.destinations import JSON, Destination, require_harmless
from jkengine.cli.output import json_text, print_json, print_table, tell

if TYPE_CHECKING:
    from jkengine.cli.bench.session import Case

_NUMBA, _JAX = [("numba", "float64")], [("jax", "float64"), ("jax", "float32")]
_ENGINES = {"utility": _NUMBA + _JAX, "cvar": _NUMBA + _JAX, "own": _JAX, "program": _NUMBA}
_PORTFOLIO_SIZES, _PROGRAM_SIZES = "14x120,14x1200,100x1200,500x4800", "5x120,20x400"
_LINE = "{:8}{:>10}  {:8}{:8}{:>12}  {:11}{:>11}{:>9}  {}"
_HEADINGS = _LINE.format("problem", "size", "backend", "dtype", "solves/s", "baseline", "solves/s", "ratio", "agrees")


def _sizes(text: str) -> list[tuple[int, int]]:
    from jkengine.engine.partitions import check_n

    if not re.fullmatch(r"(\s*\d+\s*x\s*\d+\s*,)+", text + ","):
        raise InputError(f"--sizes must look like 14x120,100x1200, not {text!r}.")
    pairs = re.findall(r"(\d+)\s*x\s*(\d+)", text)
    return [(_checks.integer("variables", int(d), 2, _limits.MAX_ASSETS), check_n(int(n), 2)) for d, n in pairs]


def _cases(problems: str, sizes: str | None, backend: str | None, dtype: str | None) -> list["Case"]:
    """Small ones first, so that a run that is cut short has seen every workload."""
    from jkengine.cli.bench.session import Case

    names = [_checks.choice("--problems", name.strip(), tuple(_ENGINES)) for name in problems.split(",")]
    cases = [
        Case(name, *size, *engine)
        for name in names
        for size in _sizes(sizes or (_PROGRAM_SIZES if name == "program" else _PORTFOLIO_SIZES))
        for engine in _ENGINES[name]
        if backend in (None, "auto", engine[0]) and dtype in (None, engine[1])
    ]
    if not cases:
        offers = "; ".join(f"{name} runs on {' or '.join(map(' '.join, _ENGINES[name]))}" for name in names)
        raise InputError(f"Nothing runs with this --backend and --dtype: {offers}.")
    return sorted(cases, key=lambda case: case.variables * case.n)


def _line(row: dict[str, Any]) -> str:
    case = row["problem"], f"{row['variables']}x{row['n']}", row["backend"], row["dtype"]
    if "unfinished" in row:
        return _LINE.format(*case, "", printable(row["unfinished"]), "", "", "").rstrip()
    ours, theirs = row["solves_per_second"], row["baseline_solves_per_second"]
    beside = ("", "") if theirs is None else (f"{theirs:,.{0 if theirs > 99 else 1}f}", f"{ours / theirs:,.2f}")
    agrees = "yes" if _agrees(row) else "NO"
    return _LINE.format(*case, f"{ours:,.{0 if ours > 99 else 1}f}", printable(row["baseline"]), *beside, agrees)


def _agrees(row: dict[str, Any]) -> bool:
    return bool(row["agrees"] and row["baseline_agrees"] is not False)


def bench(
    sizes: Annotated[
        str | None,
        Option(help=f"Pairs of variables x scenarios. Default: {_PORTFOLIO_SIZES}; for a program, {_PROGRAM_SIZES}."),
    ] = None,
    backend: Annotated[str | None, Option(help="Only jax or numba.")] = None,
    dtype: Annotated[str | None, Option(help="Only float64 or float32.")] = None,
    seconds: Annotated[float, Option(help="The length of each timed run.")] = 1.0,
    minutes: Annotated[float, Option(help="Stop after this long. No measurement may take over a fifth of it.")] = 10.0,
    seed: flag.Seed = 0,
    as_json: flag.Json = False,
    problems: Annotated[
        str, Option(help="Any of utility, cvar, own (an objective in JAX) and program (a two-stage program).")
    ] = "utility,cvar,own,program",
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="The JSON file to write. Default, without --json: jkengine-bench.json."),
    ] = None,
) -> None:
    """Measure solves per second on this machine beside a baseline, and check each result against the CPU's."""
    from jkengine.cli.bench.session import Session, Unfinished
    from jkengine.cli.bench.throughput import hardware, judge_auto

    cases, seconds = _cases(problems, sizes, backend, dtype), _checks.number("--seconds", seconds, above=0)
    seed, out = _checks.integer("--seed", seed, 0), out or (None if as_json else Path("jkengine-bench.json"))
    require_harmless([], Destination("--out", out, JSON))
    screen = sys.stderr if as_json else sys.stdout
    with closing(Session(_checks.number("--minutes", minutes, above=0))) as session:
        try:
            machine = session.call(hardware)
        except Unfinished as reason:
            raise JKError(f"JAX could not start: {reason}") from None
        versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
        devices = ", ".join(machine["devices"])
        print(f"{machine['processor']}, {machine['threads']} threads; JAX devices: {devices}; {versions}", file=screen)
        print(f"\n{_HEADINGS}", file=screen, flush=True)
        report: dict[str, Any] = {"hardware": machine, "results": [], "auto": [], "unfinished": []}
        for _, alike in itertools.groupby(cases, lambda case: case[:3]):
            first, first_choice = len(report["results"]), len(report["auto"])
            for row in session.rows(list(alike), seconds, seed):
                report["unfinished" if "unfinished" in row else "results"].append(row)
                report["auto"][first_choice:] = judge_auto(report["results"][first:])
                if out is not None and (report["results"] or not out.exists()):
                    write_whole(out, json_text(report).encode() + b"\n")
                print(_line(row), file=screen, flush=True)
    if as_json:
        print_json(report)
    elif report["auto"]:
        print()
        print_table(report["auto"])
    if out is not None and report["results"]:
        tell([f"wrote {out}"])
    if wrong := sum(not _agrees(row) for row in report["results"]):
        tell([f"{wrong} results differ from the CPU's or the baseline's by too much. Please report it."], "warning: ")
