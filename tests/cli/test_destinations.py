"""No command destroys a file."""

import json
import os
import stat
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jkengine as jk
from tests.cli.test_commands import run as run
from tests.io.test_scenario_models import write_stock_folder
from tests.io.test_smps import write

posix = pytest.mark.skipif(os.name != "posix", reason="needs links and permissions")
TABLE = "r.csv --groups groups.csv --previous held.csv --turnover 2"
OUTPUTS = {
    "solve": ("", ["--out"]),
    "gap": ("--candidate w.csv -n 8 -m 2", ["--plot", "--html"]),
    "certify": ("--candidate w.csv --tolerance 1e-9", ["--out", "--html"]),
    "fit": ("--rival w.csv --resamples 20", ["--out", "--html"]),
    "frontier": ("--candidate w.csv --points 2 --resamples 20", ["--out", "--plot", "--html"]),
    "compare": ("--candidate mine=w.csv --candidate equal", ["--plot", "--html"]),
    "information": ("", ["--plot", "--html"]),
}
SUFFIXES = {"--out": ".csv", "--plot": ".png", "--html": ".html"}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(np.random.default_rng(0).normal(0.01, 0.05, (120, 2)), columns=["A", "B"]).to_csv("r.csv", index=False)
    for name, text in (("w", "A,0.9\nB,0.1"), ("held", "A,0.5\nB,0.5"), ("groups", "asset,sector\nA,x\nB,y")):
        (tmp_path / f"{name}.csv").write_text(text + "\n")
    (tmp_path / "smps").mkdir()
    write(tmp_path / "smps")
    write_stock_folder(tmp_path / "listed")
    return tmp_path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def spellings(name, suffix):
    """The links have the right suffix, so that only their target can be held against them."""
    yield from (name, f"smps/../{name}", os.path.abspath(name))
    for link in (os.symlink, os.link):
        link(os.path.abspath(name), "link" + suffix)
        yield "link" + suffix
        os.unlink("link" + suffix)


@posix
@pytest.mark.parametrize("command", OUTPUTS)
def test_no_output_replaces_any_input(command, folder, run):
    (arguments, flags), before = OUTPUTS[command], contents(folder)
    own = ["w.csv"] if "w.csv" in arguments else []
    for source, inputs in (
        (TABLE, ["r.csv", "groups.csv", "held.csv", *own]),
        ("smps", ["smps/a.COR", "smps/c.sto"]),
        ("smps/c.sto", ["smps/b.time"]),
        ("listed", ["listed/low.lp", "listed/high_nonants.json"]),
    ):
        for flag, name in ((flag, name) for flag in flags for name in inputs):
            for path in spellings(name, SUFFIXES[flag]):
                assert (
                    "which this command reads"
                    in run(command, *f"{source} {arguments}".split(), flag, path, status=2)[1]
                )
    assert contents(folder) == before


@posix
def test_a_report_keeps_its_sweep(folder, run):
    jk.sweep("etf14", "equal", grid={"n": [8], "m": [2]}, repetitions=2, out="study")
    before = contents(folder)
    for stored in ("study/manifest.json", str(next((folder / "study" / "parts").iterdir()).relative_to(folder))):
        for path in spellings(stored, ".html"):
            assert "which this command reads" in run("report", "study", "--html", path, status=2)[1]
    assert contents(folder) == before


@posix
def test_two_outputs_cannot_share_a_file(folder, run):
    os.symlink("both.csv", "page.html")
    for page in ("both.csv", "./smps/../both.csv", "page.html"):
        assert "both name the file" in run("fit", "r.csv", "--out", "both.csv", "--html", page, status=2)[1]
    assert not os.path.exists("both.csv")


@pytest.mark.parametrize("command", OUTPUTS)
def test_a_write_that_fails_loses_neither_the_earlier_file_nor_the_result(command, folder, run, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    arguments, flags = OUTPUTS[command]
    outputs = [word for flag in flags for word in (flag, "earlier" + SUFFIXES[flag])]
    for name in outputs[1::2]:
        (folder / name).write_text("earlier")
    before = contents(folder)
    monkeypatch.setattr(os, "fsync", full)
    out, err = run(command, "r.csv", *arguments.split(), *outputs, status=1)
    assert "No space left" in err and out and contents(folder) == before


def test_the_suffix_sets_the_format(folder, run):
    best = jk.solve(jk.Portfolio.from_returns(pd.read_csv("r.csv"))).x.tolist()
    for name in ("x.json", "x.tsv"):
        run("solve", "r.csv", "--out", name)
        assert run("certify", "r.csv", "--candidate", name, "--tolerance", "1e-6", "--json")[0]["verdict"] == "within"
    assert list(json.loads((folder / "x.json").read_text())["candidate"].values()) == pytest.approx(best)
    assert pd.read_csv("x.tsv", sep="\t")["value"].tolist() == pytest.approx(best)
    for flag, name in (("--out", "x.xlsx"), ("--html", "x.pdf")):
        assert "must end in" in run("fit", "r.csv", flag, name, status=2)[1]


def test_certify_says_when_it_leaves_an_older_file(folder, run):
    (folder / "better.csv").write_text("older")
    _, err = run("certify", "r.csv", "--candidate", "optimal", "--tolerance", "1bp", "--out", "better.csv")
    assert "still holds an older result" in err and (folder / "better.csv").read_text() == "older"


@posix
def test_a_replaced_file_keeps_its_link_and_its_permissions(folder, run):
    (folder / "private.csv").touch(0o600)
    os.symlink("private.csv", "latest.csv")
    run("solve", "r.csv", "--out", "latest.csv")
    assert os.path.islink("latest.csv") and stat.S_IMODE(os.stat("private.csv").st_mode) == 0o600
    assert (folder / "private.csv").read_text().startswith("name,value")


@posix
@pytest.mark.slow
def test_a_closed_pipe_loses_no_file_and_standard_input_is_an_input(folder):
    command, before = [sys.executable, "-u", "-m", "jkengine", "solve"], (folder / "r.csv").read_bytes()
    reading, writing = os.pipe()
    os.close(reading)
    subprocess.run([*command, "r.csv", "--out", "x.csv"], stdout=writing, stderr=subprocess.DEVNULL)
    os.close(writing)
    assert len(pd.read_csv("x.csv")) == 2
    with open("r.csv") as table:
        assert subprocess.run([*command, "-", "--out", "r.csv"], stdin=table, capture_output=True).returncode == 2
    assert (folder / "r.csv").read_bytes() == before


@posix
def test_cached_programs_are_private(tmp_path, monkeypatch):
    monkeypatch.setenv("JKENGINE_CACHE", str(tmp_path))
    (tmp_path / "programs").mkdir(0o755)
    secret = np.array([3.14, 2.71])
    jk.evaluate(
        jk.Problem(lambda x, xi: (x - secret * xi) @ x, jk.Normal(0, 1), jk.Box(0, [1, 1])), [1, 1], n=8, plain=True
    )
    kept = [tmp_path / "programs", *(tmp_path / "programs").iterdir()]
    assert len(kept) > 1 and not any(path.stat().st_mode & 0o077 for path in kept)


@pytest.mark.parametrize("is_marked", [True, False])
def test_a_truth_that_is_removed_no_longer_holds(tmp_path, is_marked):
    study = {"grid": {"n": [8], "m": [2]}, "repetitions": 2, "out": tmp_path}
    assert jk.sweep("etf14", "equal", truth=5.0, **study).report()["truth"][0] == 5
    if not is_marked:  # As an earlier version stored it.
        manifest = json.loads((tmp_path / "manifest.json").read_text())
        for case in manifest["cases"].values():
            del case["truth_given"]
        (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    jk.sweep("etf14", "equal", **study)
    assert jk.load_sweep(tmp_path).report()["truth"][0] == pytest.approx(jk.exact_gap(jk.examples.etf14(), "equal"))
