"""Every example in the manual and in the docstrings runs, and every link leads somewhere."""

import doctest
import inspect
import re

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jkengine as jk
from tests.examples import assert_same_output, run_page, write_users_files
from tests.helpers import ROOT
from tests.io.test_scenario_models import write_stock_folder
from tests.io.test_smps import write
from tests.test_public_surface import exported

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def users_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_users_files(tmp_path)
    (tmp_path / "model").mkdir()
    write(tmp_path / "model")
    write_stock_folder(tmp_path / "scenarios")
    return tmp_path


def marked(value, name):
    """Some examples are mostly compilation."""
    slow = name in (
        "simulation-bias.md",
        "your-own-problem.md",
        "sweeps.md",
        "clusters.md",
        "tutorial-estimators.md",
        "fixed-data.md",
        "jk.simulation_bias",
        "jk.Composite",
        "jax.md",
        "jk.functional.solve",
        "jk.functional.levels",
    )
    return pytest.param(value, id=name, marks=[pytest.mark.slow] * slow)


@pytest.mark.may_warn("faster than a power", "listed outcome", "unchecked")
@pytest.mark.parametrize("page", [marked(page, page.name) for page in PAGES])
def test_examples_run_as_pasted_and_print_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page, tmp_path)


@pytest.mark.parametrize("printed", ["gap 1.27 bp", "gap 1.25", "the gap 1.25 bp", ""])
def test_other_output_is_noticed(printed):
    assert_same_output("gap 1.25 bp", "gap  1.26 bp")
    with pytest.raises(AssertionError):
        assert_same_output("gap 1.25 bp", printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def documented():
    for name, value in exported():
        if callable(value):
            yield name, value
        if inspect.isclass(value) and not issubclass(value, Exception):
            methods = inspect.getmembers(value, inspect.isroutine)
            yield from ((f"{name}.{method}", member) for method, member in methods if method[0] != "_")


DOCUMENTED = dict(documented())


@pytest.mark.parametrize("name", [marked(name, name) for name in DOCUMENTED])
def test_a_docstring_explains_each_argument_and_its_example_runs(name, users_files):
    value = DOCUMENTED[name]
    text = inspect.getdoc(value)
    if not (inspect.isclass(value) and issubclass(value, Exception)):
        section = re.search(r"^Parameters\n-+\n(.*?)\n\n", text, re.M | re.S)
        headings = re.findall(r"^\S[^:\n]*", section[1] if section else "", re.M)
        assert set(re.findall(r"\w+", " ".join(headings))) == set(inspect.signature(value).parameters) - {"self"}
        assert inspect.isclass(value) or "Returns\n---" in text
    example = doctest.DocTestParser().get_doctest(text, {"jk": jk, "np": np, "jnp": jnp, "pd": pd}, name, None, 0)
    result = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert result.attempted and not result.failed
