import io
import json

import numpy as np
import pandas as pd
import pytest

from jkengine.cli.main import main
from tests.helpers import outside_data, run_python
from tests.io.test_smps import write


@pytest.fixture
def run(capsys):
    def command(*arguments, status=0):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert stopped.value.code == status, err
        return json.loads(out, parse_constant=pytest.fail) if "--json" in arguments and not status else out, err

    return command


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "returns.csv"
    pd.DataFrame(np.random.default_rng(0).normal(0.01, 0.05, (60, 3)), columns=["[red]A", "$B$", "<C>"]).to_csv(
        path, index=False
    )
    return path


def test_gap_without_a_candidate_says_where_it_got_one(run):
    result, _ = run("gap", "etf14", "-n", 120, "-m", 30, "--json")
    assert {
        "estimate",
        "stderr",
        "upper",
        "confidence",
        "n",
        "m",
        "k",
        "seed",
        "candidate",
        "warnings",
        "exact_gap",
    } <= set(result)
    assert "independent sample" in result["candidate_from"] and result["exact_gap"] <= result["upper"]


def test_gap_on_real_returns_covers_the_exact_gap(run):
    result, notes = run("gap", outside_data("industries12.csv"), "--utility", "log", "--candidate", "equal", "--json")
    assert (
        result["exact_gap"] == pytest.approx(1.109115e-3, rel=1e-6) and result["exact_gap"] < result["upper"] < 1.3e-3
    )
    assert result["backend"] == "numba" and notes.startswith("read 819 monthly rows of 12 assets as net returns")


def test_solve_writes_what_gap_reads_and_names_stay_text(run, table, tmp_path):
    model = ["--model", "lognormal", "--horizon", 3, "--utility", "crra:5", "--max-weight", 0.4]
    solved, _ = run("solve", table, *model, "--out", tmp_path / "w.csv", "--json")
    assert max(solved["candidate"].values()) <= 0.4
    out, _ = run(
        "gap",
        table,
        *model,
        "--candidate",
        tmp_path / "w.csv",
        "-n",
        36,
        "-k",
        3,
        "--rotation",
        "balanced",
        "--estimator",
        "guarded",
        "--plot",
        tmp_path / "p.png",
    )
    assert "[red]A" in out and (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_standard_input_typed_weights_and_from_data(run, table, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(table.read_bytes())))
    out, _ = run("gap", "-", "--candidate", "60%, 40%, 0%", "--from-data")
    assert "independent" in out and "not fitted" in out and "[red]A 60.0%" in out


def test_certify_on_smps_hands_over_a_better_decision(run, tmp_path):
    (tmp_path / "x.json").write_text('{"X": 0}')
    result, _ = run("certify", write(tmp_path), "--tolerance", 0.1, "--candidate", tmp_path / "x.json", "--json")
    assert result["verdict"] == "outside" and result["better"] == pytest.approx({"x": 4})


def test_sweep_and_report(run, table, tmp_path):
    spec = tmp_path / "spec.toml"
    spec.write_text(
        'source = "returns.csv"\ncandidate = [0.5, 0.5, 0]\nrepetitions = 5\n'
        '[grid]\nn = [8, 16]\nm = [4]\nutility = ["log", "crra:3"]',
        "utf-8-sig",
    )
    swept, _ = run("sweep", spec, "--out", tmp_path / "out", "--json")
    reported, _ = run("report", tmp_path / "out", "--json")
    assert swept == reported and len(reported) == 8
    assert {
        "n",
        "m",
        "utility",
        "estimator",
        "repetitions",
        "mean",
        "mse",
        "mse_plus",
        "mse_minus",
        "pr_below",
        "width",
        "coverage",
    } <= set(reported[0])
    page = (tmp_path / "out" / "report.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") > 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("gap etf41", "Did you mean 'etf14'"),
        ("gap etf14 -n 121", "120 or 124"),
        ("gap etf14 --candidate nowhere.csv", "Cannot read nowhere.csv"),
        ("gap etf14 --utility log", "--utility does not apply"),
        ("gap etf14 --estimator adaptive:family=9", "family"),
        ("gap etf14 --plot x.doc", ".png"),
        ("gap etf14 --from-data", "--candidate"),
        ("gap power_penalty:delta=0.5", "delta"),
        ("solve etf14 --out no/such/folder.csv", "cannot be written"),
        ("certify etf14 --tolerance -1 --candidate equal", "tolerance"),
        ("report .", "no manifest.json"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(run, arguments, message):
    out, err = run(*arguments.split(), status=2)
    assert not out and message in err and len(err.splitlines()) == 1


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("late-start", ["BBB", "2020-12-31", "--missing"]),
        ("missing-code", ["CCC", "-99.99", "missing"]),
        ("negative-price", ["AAA", "2021-06-30"]),
        ("text-cell", ["see note"]),
        ("duplicate-name", ["AAA"]),
        ("header-only", ["no rows"]),
    ],
)
def test_the_public_bad_files_are_refused(run, name, words):
    _, err = run("gap", outside_data(f"inputs/refuse/{name}.csv"), status=2)
    assert all(word in err for word in words)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "absent"),
    [(["--help"], {"jax", "numba", "pandas"}), (["gap", "etf14", "-n", "8"], {"jax", "pandas", "matplotlib"})],
)
def test_heavy_libraries_load_only_when_used(arguments, absent):
    run_python(
        f"import sys\nfrom jkengine.cli.main import main\ntry:\n    main({arguments})\nexcept SystemExit as "
        f"stop:\n    assert not stop.code and not {absent} & set(sys.modules)"
    )


def test_a_terminal_shows_progress_on_standard_error(run, terminal):
    _, err = run("gap", "etf14", "-n", 120, "-m", 6000, "--json")
    assert "Replications" in err and "100%" in err
