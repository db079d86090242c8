"""With an empty cache a job compiles only what it needs, and gives the answer that it gives later."""

import re
import threading
from pathlib import Path

import numba
import numpy as np
import pytest

import jkengine as jk
from jkengine.compute import turns
from jkengine.engine.chunks import Run
from jkengine.solvers.lp import decomposition, extensive
from tests.helpers import run_python
from tests.test_caches import LOADED, folder, run_kernel  # noqa: F401

pytestmark = pytest.mark.usefixtures("folder")


def kernels_in(path):
    return {file.name.partition("-")[0][:-13] for file in path.rglob("*.nbc")}


def test_work_without_a_kernel_adds_up_across_processes(monkeypatch):
    monkeypatch.setattr(turns, "MOST_SECONDS_WITHOUT", 4.0)
    code = "from jkengine.compute.turns import may_go_without; print(may_go_without('sum', 1.5))"
    assert turns.may_go_without("sum", 1.5) and run_python(code).strip() == "True"
    assert not turns.may_go_without("sum", 1.5) and turns.may_go_without("another", 1.5)


def test_a_long_job_does_not_start_without_its_kernel(monkeypatch):
    monkeypatch.setenv("JKENGINE_CACHE", "off")
    monkeypatch.setattr(turns, "MOST_SECONDS_WITHOUT", 8.0)
    assert turns.may_go_without("in two parts", 1.0, share=1 / 2)
    assert not turns.may_go_without("in ten parts", 1.0, share=1 / 10)


def test_a_second_compiler_waits_for_the_first_and_reads_its_kernel():
    found = []
    second = threading.Thread(target=lambda: found.append(run_kernel()))
    with turns.own_turn("double"):
        second.start()
        second.join(0.5)
        assert second.is_alive()
        assert run_python("from tests.test_caches import run_kernel; print(*run_kernel())", **own_cache()) == "42 0\n"
    second.join()
    assert found == [LOADED]


def own_cache():
    """The same kernels as this process, without its lock."""
    return {"NUMBA_CACHE_DIR": numba.config.CACHE_DIR, "JKENGINE_CACHE": "off"}


@pytest.fixture
def uncompiled(monkeypatch):
    """Returns a switch to HiGHS, which gives the list of its solves."""

    def switch():
        solves, solve = [], extensive.solve_extensive
        monkeypatch.setattr(decomposition.Decomposition, "_is_quicker_uncompiled", lambda *_, **__: True)
        monkeypatch.setattr(
            extensive, "solve_extensive", lambda *given, **named: solves.append(1) or solve(*given, **named)
        )
        return solves

    return switch


@pytest.mark.parametrize("name", ["apl1p", "pgp2", "farmer"])
def test_highs_stands_in_with_the_same_answers(name, uncompiled):
    def answers():
        problem = getattr(jk.examples, name)()
        x = np.asarray(jk.solve(problem, n=24, seed=3).x)
        return x, jk.replicate(problem, x, n=24, m=4).levels, jk.replicate(problem, n=24, m=4).levels

    compiled, solves = answers(), uncompiled()
    for one, other in zip(answers(), compiled, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-8 * np.abs(compiled[2]).max())
    assert len(solves) >= 57


def test_a_tie_is_left_to_the_kernel(uncompiled):
    def solution():  # Only the sum of the two orders matters.
        problem = jk.TwoStageLP([1, 1], [3], [[1, 1]], [[1]], [1], jk.Normal(5, 1), [("h", 0)])
        return np.asarray(jk.solve(problem, n=16).x)

    compiled, solves = solution(), uncompiled()
    np.testing.assert_array_equal(solution(), compiled)
    assert len(solves) >= 3


def test_a_failure_of_highs_is_left_to_the_kernel(uncompiled, monkeypatch):
    def fail(*_):
        raise jk.SolverError("badly scaled")

    compiled = jk.solve(jk.examples.apl1p(), n=24).value
    uncompiled()
    monkeypatch.setattr(extensive.ExtensiveForms, "solve", fail)
    assert jk.solve(jk.examples.apl1p(), n=24).value == compiled


def test_a_small_program_compiles_no_solver(tmp_path):
    code = "import jkengine as jk; print(jk.gap(jk.examples.apl1p(), [1000, 2000], n=40, m=10).upper)"
    first = float(run_python(code, NUMBA_CACHE_DIR=str(tmp_path)))
    assert kernels_in(tmp_path) == {"checked.duality_gap"}
    assert first == pytest.approx(jk.gap(jk.examples.apl1p(), [1000, 2000], n=40, m=10).upper, rel=1e-6)


@pytest.mark.slow
def test_compile_builds_every_kernel(tmp_path):
    run_python("from jkengine.cli.main import main; main(['compile'])", NUMBA_CACHE_DIR=str(tmp_path))
    built, source = kernels_in(tmp_path), Path(jk.__file__).parent
    for path in source.rglob("*.py"):
        assert {
            f"{path.stem}.{name}" for name in re.findall(r"^@entry\ndef (\w+)", path.read_text("utf-8"), re.M)
        } <= built
    shapes = {
        f"replication.solve_chunk_{way}_solve_{shape}"
        for way in ("convex", "search")
        for shape in ("hinge", "variance", "deviation", "smooth")
    }
    assert shapes | {"dual_simplex._solve"} <= built


def test_a_small_job_keeps_to_one_thread(monkeypatch):
    monkeypatch.setenv("JKENGINE_THREADS", "2")
    seen, solve = set(), Run._solve
    monkeypatch.setattr(Run, "_solve", lambda *given: seen.add(threading.current_thread()) or solve(*given))
    jk.replicate(jk.examples.etf14(), n=120, m=30)
    assert seen == {threading.current_thread()}
    jk.replicate(jk.examples.etf14(), n=120, m=3000)
    assert len(seen) > 1
