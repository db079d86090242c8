import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jkengine as jk
from jkengine.compute import cluster
from jkengine.compute.jax_versions import enable_x64
from jkengine.compute.processes import packed
from jkengine.sweeps import run as running
from jkengine.sweeps.store import Store

SPEC = {
    "source": "power_penalty",
    "candidate": [0.1],
    "repetitions": 40,
    "seed": 3,
    "grid": {"n": [16, 64], "m": [5], "delta": [2]},
}
STORED = Path(__file__).parent / "format-1"


def parts(folder):
    return sorted((folder / "parts").glob("*.parquet"))


def test_measures_follow_their_definitions():
    result = jk.sweep(SPEC, estimators=["jackknife"])
    levels = np.array(
        [jk.replicate(jk.examples.power_penalty(2), [0.1], n=16, m=5, seed=3, repetition=r).levels for r in range(40)]
    )
    assert np.array_equal(result.levels(n=16), levels)
    direct, row = jk.estimate(levels, jk.Jackknife(), k=2), result.report().iloc[0]
    error = direct.estimate - 0.01
    expected = {
        "mean": direct.estimate,
        "mse": error**2,
        "mse_plus": error**2 * (error > 0),
        "mse_minus": error**2 * (error < 0),
        "pr_below": error < 0,
        "width": direct.upper,
        "coverage": direct.upper >= 0.01,
    }
    for name, values in expected.items():
        assert (row[name], row[name + "_se"]) == pytest.approx((values.mean(), values.std(ddof=1) / 40**0.5)), name
    assert row["gap"] + row["bias"] + row["sampling_error"] == pytest.approx(row["width"])
    curve = result.coverage(confidences=[0.5]).iloc[0]
    assert curve["coverage"] == pytest.approx(1 - row["pr_below"])
    assert np.array_equal(result.estimates().query("n == 16")["bound"], direct.upper)


def test_a_minimum_is_measured_from_below():
    row = jk.sweep({**SPEC, "candidate": None}, estimators="naive").report().iloc[0]
    assert (row["truth"], row["coverage"], row["pr_below"], row["pr_wrong_side"]) == (0, 1, 1, 0) and row["width"] > 0


def test_without_a_truth_only_some_measures_are_given():
    problem = jk.Portfolio(jk.LogNormal(np.zeros(9), 0.01 * np.eye(9)))
    result = jk.sweep(problem, "equal", grid={"n": 8, "m": 3}, repetitions=3)
    assert (
        result.report()["mse"].isna().all() and result.report()["width"].notna().all() and "no truth" in result.notes[0]
    )
    assert result.report(truth=0)["mse"].notna().all()


@pytest.mark.parametrize(
    ("source", "candidate"),
    [
        ("farmer", "optimal"),
        ("bermudan", None),
        (
            jk.ExternalProblem(
                lambda rng, n: rng.normal(size=n), lambda y: (y.mean(), y.var(), y.var()), lambda x, y: (y - x) ** 2
            ),
            0.0,
        ),
    ],
)
def test_every_kind_of_problem_sweeps_and_resumes(tmp_path, source, candidate):
    for repetitions in (2, 3):
        assert jk.sweep(
            source, candidate, grid={"n": 8, "m": 3}, repetitions=repetitions, out=tmp_path
        ).levels().shape == (repetitions, 3, 3)


def test_running_again_resumes_and_extends(tmp_path, monkeypatch):
    jk.sweep(SPEC, repetitions=10, out=tmp_path)
    before = {path: path.stat().st_mtime_ns for path in parts(tmp_path)}
    larger = {**SPEC, "grid": {**SPEC["grid"], "delta": [2, 5]}}
    extended = jk.sweep(larger, out=tmp_path).report()
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in before.items())
    pd.testing.assert_frame_equal(extended, jk.sweep(larger).report())
    monkeypatch.setattr(running, "compute", None)
    assert len(jk.sweep(SPEC, repetitions=7, out=tmp_path).levels(n=16)) == 7
    pd.testing.assert_frame_equal(jk.load_sweep(tmp_path).report(), extended)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 4}, "different seed"),
        ({"candidate": [0.2]}, "different candidate"),
        ({"source": lambda delta: jk.examples.power_penalty(delta + 1e-6)}, "different problem"),
        ({"source": "farmer", "candidate": None, "grid": {"n": 8}}, "different problem"),
        ({"repetiions": 3}, "Did you mean 'repetitions'"),
        ({"grid": {"rotaton": ["all"]}}, "Did you mean 'rotation'"),
        ({"grid": {"n": [16, 20], "k": [2, 4]}}, "cell n = 20, k = 4"),
        ({"grid": {"sampler": ["iid", "sobel"]}}, "Did you mean 'sobol'"),
        ({"grid": {"n": []}}, "one or more"),
        ({"n": 16}, "belongs in the grid"),
        ({"estimators": ["delete-one"]}, "DeleteOne"),
        ({"backend": "numba", "dtype": "float32"}, "backend"),
    ],
)
def test_a_bad_or_different_spec_is_refused_and_changes_nothing(tmp_path, change, message):
    jk.sweep(SPEC, repetitions=2, out=tmp_path)
    before = (tmp_path / "manifest.json").read_bytes(), parts(tmp_path)
    with pytest.raises(jk.InputError, match=message):
        jk.sweep({**SPEC, **change}, out=tmp_path)
    assert ((tmp_path / "manifest.json").read_bytes(), parts(tmp_path)) == before


def test_one_changed_number_in_the_data_is_noticed(tmp_path):
    table = np.random.default_rng(0).normal(0, 0.02, (500, 20))
    jk.sweep(jk.Portfolio.from_returns(table), grid={"n": 8}, repetitions=1, truth=1, out=tmp_path)
    table[123, 7] += 1e-6
    with pytest.raises(jk.InputError, match="different problem or data"):
        jk.sweep(jk.Portfolio.from_returns(table), grid={"n": 8}, repetitions=1, out=tmp_path)


def test_a_second_writer_a_strangers_folder_and_a_newer_format_are_refused(tmp_path):
    with Store(tmp_path).writing(), pytest.raises(jk.InputError, match="Another sweep"):
        jk.sweep(SPEC, out=tmp_path)
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(jk.InputError, match="thesis.tex"):
        jk.sweep(SPEC, out=tmp_path)
    for text, message in (('{"format_version": 2}', "Upgrade jkengine"), ("{", "damaged")):
        (tmp_path / "manifest.json").write_text(text)
        for call in (lambda: jk.load_sweep(tmp_path), lambda: jk.sweep(SPEC, out=tmp_path)):
            with pytest.raises(jk.InputError, match=message):
                call()


@pytest.mark.may_warn("The part", "is unfinished")
@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:700] + bytes([b[700] ^ 1]) + b[701:]]
)
def test_a_damaged_part_is_named_and_computed_again(tmp_path, damage):
    whole = jk.sweep(SPEC, out=tmp_path).report()
    victim = max(parts(tmp_path), key=lambda path: path.stat().st_size)
    victim.write_bytes(damage(victim.read_bytes()))
    assert victim.name in jk.load_sweep(tmp_path).warnings[0]
    with pytest.warns(jk.JKWarning, match=victim.name):
        pd.testing.assert_frame_equal(jk.sweep(SPEC, out=tmp_path).report(), whole)


@pytest.mark.may_warn("is unfinished")
@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_ctrl_c_and_a_full_disk_lose_no_finished_part(tmp_path, monkeypatch, failure):
    sync, calls = os.fsync, []

    def failing(descriptor):
        calls.append(descriptor)
        if len(calls) == 4:
            raise failure
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", failing)
    with pytest.raises(type(failure)):
        jk.sweep(SPEC, out=tmp_path)
    assert len(parts(tmp_path)) == 2 and "unfinished" in jk.load_sweep(tmp_path).warnings[0]
    pd.testing.assert_frame_equal(jk.sweep(SPEC, out=tmp_path).report(), jk.sweep(SPEC).report())


@pytest.mark.slow
def test_a_run_killed_at_random_moments_ends_like_an_undisturbed_one(tmp_path):
    spec, rng = {**SPEC, "repetitions": 1500}, np.random.default_rng(0)
    code = f"""
import jkengine as jk, jkengine.sweeps.tasks
jkengine.sweeps.tasks.PART_SECONDS = 1e-5
jk.sweep({spec}, out={str(tmp_path)!r})
"""
    for _ in range(3):
        process, known = subprocess.Popen([sys.executable, "-c", code]), len(parts(tmp_path))
        while len(parts(tmp_path)) == known and process.poll() is None:
            time.sleep(0.01)
        time.sleep(rng.uniform(0, 0.05))
        process.kill()
        assert process.wait() == -signal.SIGKILL
    pd.testing.assert_frame_equal(jk.sweep(spec, out=tmp_path).report(), jk.sweep(spec).report())


@pytest.mark.slow
def test_two_workers_and_a_lost_one_give_the_same_results(tmp_path):
    pytest.importorskip("distributed")
    home, marker, seen = os.getpid(), tmp_path / "died", tmp_path / "processes"
    seen.mkdir()

    def solve(y):
        if os.getpid() != home:
            (seen / f"{os.getpid()}-{os.environ.get('PJRT_NPROC')}").touch()
            if len(list(seen.iterdir())) == 2 and not marker.exists():
                marker.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            time.sleep(0.005)
        return y.mean(), y.var(), y.var()

    problem = jk.ExternalProblem(lambda rng, n: rng.normal(size=n), solve, lambda x, y: (y - x) ** 2)
    spec = {"source": problem, "candidate": 0.5, "grid": {"n": [8, 16, 32], "m": 3}, "repetitions": 12, "truth": 0.25}
    pd.testing.assert_frame_equal(jk.sweep(spec, workers=2).report(), jk.sweep(spec).report())
    assert marker.exists() and len(list(seen.iterdir())) >= 2


def test_an_existing_cluster_is_joined_and_left_open():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(
        processes=False,
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        protocol="tcp",
        dashboard_address="127.0.0.1:0",
    ) as client:
        for scheduler in (client, client.scheduler.address):
            pd.testing.assert_frame_equal(jk.sweep(SPEC, scheduler=scheduler).report(), jk.sweep(SPEC).report())
        assert client.status == "running"


@pytest.mark.parametrize("name", ["etf14", "pgp2", "apl1p-a423f07", "mandate-4308067"])
def test_a_stored_folder_of_format_1_opens_and_extends(tmp_path, name):
    stored = jk.load_sweep(STORED / name)
    assert not stored.warnings and stored.cells["repetitions"].tolist() == [3]
    spec = {**json.loads((STORED / name / "manifest.json").read_text())["spec"], "repetitions": 4}
    fresh = jk.sweep(spec).levels()
    np.testing.assert_allclose(stored.levels(), fresh[:3], rtol=1e-6)
    np.testing.assert_allclose(
        jk.sweep(spec, out=shutil.copytree(STORED / name, tmp_path / name)).levels(), fresh, rtol=1e-6
    )


def test_plots_show_the_numbers_of_the_report():
    result = jk.sweep(SPEC, estimators=["naive", "adaptive:gamma=1", "adaptive:gamma=inf"])
    report = result.report()

    def drawn(plot, table):
        ax = matplotlib.figure.Figure().add_subplot()
        assert plot(table, ax=ax) is ax
        return ax

    np.testing.assert_allclose(
        [bar.get_width() for bar in drawn(jk.plots.width_split, report).containers[1]], report["bias"]
    )
    np.testing.assert_allclose(
        drawn(jk.plots.bias_by_n, report).containers[0][0].get_ydata().astype(float),
        report.query("estimator == 'naive'")["bias"],
    )
    np.testing.assert_allclose(
        drawn(jk.plots.measure_by_gamma, report).containers[0][0].get_ydata().astype(float), report["mse"][1:3]
    )
    assert len(drawn(jk.plots.coverage_curves, result.coverage()).containers) == 6
    with pytest.raises(jk.InputError, match="needs the truth"):
        jk.plots.bias_by_n(report.assign(bias=np.nan))


@pytest.mark.slow
def test_workers_keep_a_users_float64_constants_and_the_callers_environment(monkeypatch):
    with enable_x64(True):
        shift = jax.numpy.array([1e6 + 0.03])
    problem = jk.Problem(lambda x, xi: x[0] + shift[0] - 1e6, jk.Normal(0, 1), jk.Box(-3, 3))
    assert jk.evaluate(cluster._unpickled(packed((problem, lambda _: True))), [0], n=2).estimate == pytest.approx(0.03)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    before = dict(os.environ)
    jk.sweep(SPEC, repetitions=1, workers=1)
    assert dict(os.environ) == before


@pytest.mark.may_warn("unchecked")
def test_a_huge_bound_or_a_rare_outcome_hides_no_change(tmp_path):
    def capped(cap):
        demand = jk.Discrete([2, 9], [0.5, 0.5])
        return jk.TwoStageLP([1, 5], [3], [[1, 1]], [[1]], [0], demand, [("h", 0)], bounds=(0, [cap, 1e12]))

    def risky(chance):
        return jk.ExternalProblem(
            lambda rng, n: rng.random(n) < chance, lambda s: (0.0, s.mean()), lambda x, s: 1.0 * s
        )

    for make, first, second in ((capped, 5, 1), (risky, 0.001, 0.005)):
        spec = {"grid": {"n": 4, "m": 2}, "repetitions": 1, "out": tmp_path / make.__name__}
        jk.sweep(make(first), **spec)
        with pytest.raises(jk.InputError, match="different problem"):
            jk.sweep(make(second), **spec)


@pytest.mark.parametrize("candidate", [[0.5], None])
def test_an_estimator_of_ones_own_is_reported_and_drawn_like_ours(candidate):
    def by_hand(levels, k, confidence):
        corrected = levels[:, 2] - (levels[:, 1] - levels[:, 2]) / (k - 1)
        return corrected.mean(), corrected.mean() + stats.t.ppf(confidence, len(levels) - 1) * stats.sem(corrected)

    study = jk.sweep("power_penalty", candidate, grid={"n": [16, 64]}, repetitions=6)
    chosen = [{"<mine>": by_hand}, "jackknife:q=1", "adaptive"]
    report, coverage = study.report(chosen), study.coverage(chosen)
    for table, columns in ((report, ["mean", "width", "mse"]), (coverage, ["coverage"])):
        own, ours = (table.loc[table["estimator"] == name, columns] for name in ("<mine>", "jackknife:q=1"))
        np.testing.assert_allclose(own, ours, rtol=1e-9)
    drawn = [draw(report) for draw in (jk.plots.measure_by_gamma, jk.plots.bias_by_n)]
    for ax in (*drawn, jk.plots.coverage_curves(coverage)):
        assert any("<mine>" in label for label in ax.get_legend_handles_labels()[1])
    for wrong, message in ((lambda *_: 1.0, "two numbers"), (lambda *_: (np.nan, 1), "wrong returned NaN")):
        with pytest.raises(jk.InputError, match=message):
            study.report({"wrong": wrong})
    with pytest.raises(jk.InputError, match="stores no code"):
        jk.sweep("power_penalty", candidate, repetitions=1, estimators={"mine": by_hand})
