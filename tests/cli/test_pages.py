"""The pages of every answer, parsed and, where Chromium is installed, rendered."""

import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import pytest

import jkengine as jk
from jkengine.cli.main import main
from jkengine.plots._html import new_axes
from jkengine.plots._report import report_page, with_error
from tests.procedures.test_fit import returns

NAMES = ["<script>document.title='run'</script>", "<img src=x onerror=alert(1)>", "A&B $x^$ 'q\"", "株式"]
COMMANDS = {
    "gap": ["--candidate", "equal", "-n", "120", "-m", "5"],
    "gap from data": ["--candidate", "equal", "--from-data", "--resamples", "50", "--block", "auto"],
    "certify": ["--candidate", "equal", "--tolerance", "1bp"],
    "information": ["--utility", "crra:10", "--min-weight", "0.1"],
    "compare": [part for j, name in enumerate(NAMES) for part in ("--candidate", f"{name}={j / 4},{1 - j / 4},0,0")],
    "fit": ["--utility", "crra:10", "--resamples", "40"],
    "frontier": ["--risk", "cvar:0.9", "--points", "4", "--resamples", "20", "--candidate", "equal"],
}


class Parsed(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


def run(folder, command, *flags):
    returns(150).set_axis(NAMES, axis=1).to_csv(folder / "returns.csv", index=False)
    with pytest.raises(SystemExit) as stopped:
        main([command.split()[0], str(folder / "returns.csv"), *COMMANDS[command], *flags])
    assert stopped.value.code == 0


def assert_names_are_text(page):
    assert all(name in " ".join(page.texts) for name in NAMES) and "script" not in dict(page.tags)
    assert [attributes["src"][:15] for tag, attributes in page.tags if tag == "img"] == ["data:image/png;"]


@pytest.mark.parametrize("command", COMMANDS)
def test_a_page_stands_alone_and_keeps_names_as_text(command, tmp_path, capsys):
    run(tmp_path, command, "--html", str(tmp_path / "page.html"), "--json")
    output, text = capsys.readouterr(), (tmp_path / "page.html").read_text()
    assert_names_are_text(Parsed(text))
    assert re.search("<p class=answer>[A-Z“].*?\\.</p>", text) and "Assumptions" in text and str(tmp_path) not in text
    assert json.loads(output.out) and ("hindsight" in output.err) == (command in ("gap", "certify", "compare"))


def test_a_fitted_model_is_no_hindsight(tmp_path, capsys):
    run(tmp_path, "gap", "--model", "lognormal")
    assert "hindsight" not in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_a_browser_shows_names_as_text(tmp_path):
    run(tmp_path, "frontier", "--html", str(tmp_path / "page.html"))
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--disable-component-update"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0) + [f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    shown = subprocess.run(
        ["chromium", *flags, (tmp_path / "page.html").as_uri()], capture_output=True, text=True, timeout=60
    )
    assert_names_are_text(Parsed(shown.stdout))
    assert "<title>What will the efficient frontier deliver?</title>" in shown.stdout


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (24642.3206, 3.71, "24642 ± 4"),
        (0.95312, 0.0149, "0.953 ± 0.015"),
        (5.1234e-7, 4e-9, "(5.12 ± 0.04)e-7"),
        (-1e-4, 0.5, "0.0 ± 0.5"),
    ],
)
def test_digits_match_their_errors(value, error, shown):
    assert with_error(value, error) == shown


@pytest.mark.slow
def test_a_sweeps_page_leads_with_its_findings():
    grid, estimators = {"n": [36, 144, 576], "k": [2, 3], "m": 10}, ["naive", "jackknife:q=1"]
    study = jk.sweep("power_penalty", [0], grid=grid, repetitions=200, estimators=estimators)
    page = report_page(study, study.report(), None)
    assert (
        page.index("naive covers.")
        < page.index("jackknife:q=1 covers too little")
        < page.index("<img")
        < page.index("<table")
    )
    assert "all (≥ 0.985)" in page and not re.search(r"± 0\b(?!\.)", page)
    assert len(jk.plots.coverage_curves(study.coverage(), ax=new_axes()).get_legend().get_texts()) == len(estimators)


def test_a_percentage_for_a_weight_and_a_tail_for_a_level_are_pointed_out(tmp_path, capsys):
    run(tmp_path, "certify", "--max-weight", "60", "--risk", "cvar:0.05")
    assert re.search("write 0.6.*write cvar:0.95", capsys.readouterr().err, re.S)
