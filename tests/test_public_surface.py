"""What the manual shows, and programs may therefore rely on. A line of public_surface.txt may be added. One that is
changed or removed needs its upgrade step in the changelog.

After adding to the surface, run ``python -m tests.test_public_surface`` and read the difference.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import pkgutil
import re
import tempfile
from pathlib import Path

import typer

import jkengine as jk
from jkengine._results import Result
from jkengine.cli.main import app, main
from jkengine.procedures.gap_result import GapResult
from jkengine.sweeps.spec import AXES, DEFAULTS
from tests.helpers import ROOT

PINNED = Path(__file__).with_name("public_surface.txt")


def parameters(function):
    """One line each, so that a new keyword adds a line and changes none."""
    for place, one in enumerate(p for p in inspect.signature(function).parameters.values() if p.name != "self"):
        position = f"{place}:" if one.kind is one.POSITIONAL_OR_KEYWORD else {2: "*", 4: "**"}.get(one.kind, "")
        yield f"({position}{one.name}{'' if one.default is one.empty else f'={one.default!r}'})"


def public_members(kind):
    if dataclasses.is_dataclass(kind):
        yield from (f".{field.name}" for field in dataclasses.fields(kind) if field.name[0] != "_")
    for name, member in inspect.getmembers(kind, lambda m: inspect.isroutine(m) or isinstance(m, property)):
        if name[0] != "_":
            yield f".{name}"
            yield from () if isinstance(member, property) else (f".{name}{line}" for line in parameters(member))


def exported():
    for prefix, module in [
        ("jk", jk),
        *((f"jk.{name}", getattr(jk, name)) for name in ("examples", "functional", "plots")),
    ]:
        yield from ((f"{prefix}.{name}", getattr(module, name)) for name in module.__all__)


def python_lines():
    for name, value in exported():
        yield name
        if inspect.isclass(value) and issubclass(value, Exception):
            yield from (f"{name} is {base.__name__}" for base in value.__bases__)
        elif callable(value):
            yield from (name + line for line in parameters(value))
            yield from (name + line for line in public_members(value)) if inspect.isclass(value) else ()


def result_lines():
    for kind in (jk.functional.Solved, jk.functional.Estimated):
        yield from (f"result {kind.__name__}[{place}].{name}" for place, name in enumerate(kind._fields))
    for module in pkgutil.walk_packages(jk.__path__, "jkengine."):
        if module.name != "jkengine.__main__":
            for name, kind in vars(importlib.import_module(module.name)).items():
                if inspect.isclass(kind) and issubclass(kind, Result) and kind.__module__ == module.name:
                    if kind in (Result, GapResult):
                        continue
                    yield from (f"result {name}{line}" for line in public_members(kind))


def flag_lines():
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            yield from (f"jkengine {name} {flag}" for flag in option.opts + option.secondary_opts)


def json_lines(folder):
    (folder / "returns.csv").write_text("A,B\n" + "".join(f"0.0{j % 7},-0.0{j % 3}\n" for j in range(20)))
    (folder / "s.toml").write_text('source = "etf14"\ncandidate = "equal"\nrepetitions = 2\n[grid]\nn = [8]')
    for label, arguments in {
        "gap": "etf14 -n 8",
        "gap --from-data": f"{folder}/returns.csv --candidate equal --resamples 10",
        "solve": "etf14 -n 8",
        "fit": f"{folder}/returns.csv --resamples 20",
        "frontier": f"{folder}/returns.csv --points 2 --resamples 20",
        "compare": "farmer --candidate optimal --candidate 120,80,300",
        "information": "farmer",
        "certify": "etf14 --tolerance 1",
        "sweep": f"{folder}/s.toml --out {folder}/out",
        "report": f"{folder}/out --html {folder}/page.html",
        "bench": "--problems cvar --sizes 2x8 --backend numba --seconds 0.001",
    }.items():
        with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
            main([*label.split(), *arguments.split(), "--json"])
        data = json.loads(out.getvalue())
        keys = [*data, *data["hardware"], *data["results"][0]] if label == "bench" else data
        yield from (f"json {label}: {key}" for key in (keys[0] if label in ("sweep", "report") else keys))


def is_shown(line, words):
    """The manual names a family of attributes or columns once, as `naive_` or `_se`."""
    name = re.findall(r"\w+", line.partition("(")[0])[-1]
    return name in words or name.removeprefix("naive_") in words or name.removesuffix("_se") in words


def surface(folder):
    pages = (page.read_text() for page in (ROOT / "docs").glob("*.md") if page.name != "architecture.md")
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", " ".join(pages)))))
    attributes = set(result_lines())
    hidden = {line for line in attributes if not is_shown(line, words)}
    assert not hidden, "Show these in the manual, or make them private."
    # The other keys of a command's JSON are the attributes of its result.
    own = {line.rpartition(".")[2] for line in attributes}
    keys = {line for line in json_lines(folder) if is_shown(line, words) and line.split()[-1] not in own}
    return sorted({*python_lines(), *attributes, *flag_lines(), *keys, *(f"spec {key}" for key in (*DEFAULTS, *AXES))})


def test_the_surface_is_the_pinned_one(tmp_path):
    pinned, found = set(PINNED.read_text().splitlines()), set(surface(tmp_path))
    assert not pinned - found, "These would break programs."
    assert not found - pinned, "These are new. Pin them, or make them private."


def test_the_reference_pages_name_everything():
    api, commands = ((ROOT / "docs" / name).read_text() for name in ("api.md", "command-line.md"))
    words = {
        word for line in python_lines() for word in re.findall(r"(?:[.(]\**|\d:)([a-zA-Z]\w*)", line.split("=")[0])
    }
    assert not words - set(re.findall(r"\w+", api))
    assert not {line.split()[-1] for line in flag_lines() if " -" in line} - set(re.findall(r"-[\w-]+", commands))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        PINNED.write_text("\n".join(surface(Path(scratch))) + "\n")
