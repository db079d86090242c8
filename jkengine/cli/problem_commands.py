"""Commands on one problem."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

import jkengine as jk
from jkengine._errors import InputError
from jkengine._progress import PARTIAL_ANSWER, wanting_partial_answer
from jkengine.cli import options as flag
from jkengine.cli.destinations import page_of, picture_of, written_first
from jkengine.cli.interrupt import INTERRUPTED
from jkengine.cli.output import print_result, tell
from jkengine.cli.source import Loaded, takes_source

if TYPE_CHECKING:
    from jkengine._types import Floats
    from jkengine.problems.model import ProblemFront


def _candidate(loaded: Loaded, text: str | None, **options: Any) -> tuple[Any, str]:
    """And where it came from."""
    if text is not None:
        return loaded.decision(text), text
    solution = jk.solve(loaded.problem, progress=True, **options, **loaded.engine)
    if PARTIAL_ANSWER.is_set():
        raise KeyboardInterrupt
    tell(solution.warnings, "warning: ")
    return solution, "the solution of " + solution.method.replace("a sample", "an independent sample", 1)


def _file_of(names: tuple[str, ...], x: "Floats", policy: Any, path: Path) -> bytes:
    from jkengine.io.decisions import decision_file
    from jkengine.problems.multistage.policy import content_of

    if path.suffix.lower() == ".npz":
        return content_of(policy)
    tell(
        [f"{path} holds only the first stage. A file that ends in .npz would keep the policy."] if policy else [],
        "note: ",
    )
    return decision_file(names, x, path)


def _exact_gap(problem: "ProblemFront", x: Any) -> dict[str, float]:
    from jkengine.problems.model import model_of

    try:
        return {"exact_gap": jk.exact_gap(problem, x)} if model_of(problem).has_cheap_truth else {}
    except InputError as error:
        tell([f"There is no exact gap. {error}"], "note: ")
        return {}


def _hindsight(problem: "ProblemFront") -> list[str]:
    from jkengine.problems.model import model_of

    model = model_of(problem)
    text = "This gap is from the best portfolio in hindsight. To judge one fitted on these rows, use jkengine fit."
    return [text] if model.scenarios.are_past_returns else []


@takes_source
def solve(
    loaded: Loaded,
    n: flag.N = None,
    out: Annotated[
        Path | None, Option(help="Write the decision to this CSV or JSON file, or a policy to .npz.")
    ] = None,
    tolerance: Annotated[
        str | None, Option(help="Grow the sample until the gap is shown to be below this: a number, 2bp or 1%.")
    ] = None,
    max_scenarios: Annotated[int | None, Option(help="With --tolerance: a budget of scenarios.")] = None,
    confidence: flag.Confidence = 0.95,
    sampler: flag.Sampler = "auto",
    as_json: flag.Json = False,
) -> None:
    """Find the best decision, exactly or on one sample, or one with a bound on its gap."""
    loaded.require_harmless([], loaded.destination(out))
    problem, engine = loaded.problem, loaded.engine
    if tolerance is None:
        if max_scenarios is not None:
            raise InputError("--max-scenarios goes with --tolerance.")
        if confidence != 0.95:
            tell(["--confidence has no effect without --tolerance."], "warning: ")
        found: Any = jk.solve(problem, n=n, sampler=sampler, progress=True, **engine)
        names = found.names
        extra = {"candidate": dict(zip(names, found.x, strict=True)), "seed": engine["seed"]}
    else:
        engine |= {"max_scenarios": max_scenarios, "confidence": confidence, **({} if n is None else {"n": n})}
        found = jk.solve_sequential(problem, tolerance=tolerance, sampler=sampler, progress=True, **engine)
        names, extra = tuple(found.candidate), {}
    if out is not None and out.is_file() and tolerance is None and PARTIAL_ANSWER.is_set():
        out = out.with_stem(out.stem + "-interrupted")  # What is there may have been trained to the end.
    with written_first((out, functools.partial(_file_of, names, found.x, getattr(found, "policy", None)))):
        print_result(found, as_json, **extra)
    if tolerance is None and PARTIAL_ANSWER.is_set():
        raise Exit(INTERRUPTED)


@takes_source
def gap(
    loaded: Loaded,
    candidate: flag.Candidate = None,
    n: flag.N = None,
    m: flag.M = None,
    k: flag.K = 2,
    rotation: flag.Rotation = "none",
    sampler: flag.Sampler = "auto",
    estimator: Annotated[str, Option(help="auto, or one such as naive, jackknife:q=1 or adaptive.")] = "auto",
    confidence: flag.Confidence = 0.95,
    from_data: Annotated[
        bool, Option("--from-data", help="Bound the gap under the unknown distribution behind the rows.")
    ] = False,
    method: Annotated[str | None, Option(help="With --from-data: bagging (default), bootstrap or batches.")] = None,
    resamples: Annotated[int | None, Option(help="With --from-data: their number.")] = None,
    block: Annotated[
        str | None, Option(metavar="ROWS|auto", help="With --from-data: resample runs of so many rows.")
    ] = None,
    plot: flag.Plot = None,
    html: flag.Html = None,
    as_json: flag.Json = False,
    workers: flag.Workers = None,
    scheduler: flag.Scheduler = None,
) -> None:
    """Bound how far a decision is from optimal."""
    loaded.require_harmless([candidate], plot=plot, html=html)
    problem, engine = loaded.problem, loaded.engine
    study: dict[str, Any] = {
        "n": n,
        "k": k,
        "rotation": rotation,
        "estimator": estimator,
        "confidence": confidence,
    }
    if from_data:
        if candidate is None or candidate.strip().lower() == "optimal":
            raise InputError("--from-data needs a --candidate that was not fitted on these rows.")
        if sampler not in ("auto", "iid") or any(value is not None for value in (plot, workers, scheduler)):
            raise InputError("--workers, --scheduler, --sampler and --plot do not apply to --from-data.")
        if m is not None:
            raise InputError("With --from-data, give --resamples in place of -m.")
        x, origin = _candidate(loaded, candidate)
        study |= {"method": method or "bagging", "resamples": resamples, "block": flag.block_length(block or "auto")}
        bound = jk.gap_from_data(problem, x, progress=True, **study, **engine)
        with written_first((html, page_of(bound, loaded.remarks))):
            return print_result(bound, as_json, candidate_from=origin)
    for name, value in (("method", method), ("resamples", resamples), ("block", block)):
        if value is not None:
            raise InputError(f"--{name} goes with --from-data.")
    tell(_hindsight(problem), "note: ")
    x, origin = _candidate(loaded, candidate, n=n, sampler=sampler)
    with wanting_partial_answer():
        result = jk.gap(
            problem, x, m=m, sampler=sampler, progress=True, workers=workers, scheduler=scheduler, **study, **engine
        )
    if PARTIAL_ANSWER.is_set():
        tell([f"Interrupted. This bound is from the first {result.m:,} replications only."])
        print_result(result, as_json, candidate_from=origin, interrupted=True)
        raise Exit(INTERRUPTED)
    remarks = (*loaded.remarks, *_hindsight(problem))
    with written_first((plot, picture_of("result", result)), (html, page_of(result, remarks))):
        print_result(result, as_json, candidate_from=origin, **_exact_gap(problem, x))


@takes_source
def certify(
    loaded: Loaded,
    tolerance: Annotated[str, Option(help="The gap that is acceptable: in the objective's units, or as 2bp or 1%.")],
    candidate: flag.Candidate = None,
    max_scenarios: Annotated[int | None, Option(help="A budget of scenarios.")] = None,
    max_seconds: Annotated[float | None, Option(help="A budget of time.")] = None,
    confidence: flag.Confidence = 0.95,
    exact: Annotated[bool, Option("--exact/--sample", help="Use the exact gap where it is cheap, or sample.")] = True,
    out: Annotated[
        Path | None, Option(help="Write the better decision, if one is found, to this CSV or JSON file.")
    ] = None,
    html: flag.Html = None,
    sampler: flag.Sampler = "auto",
    as_json: flag.Json = False,
    workers: flag.Workers = None,
    scheduler: flag.Scheduler = None,
) -> None:
    """Decide whether a decision is within a tolerance of optimal."""
    loaded.require_harmless([candidate], loaded.destination(out), html=html)
    problem, engine = loaded.problem, loaded.engine
    tell(_hindsight(problem), "note: ")
    x, origin = _candidate(loaded, candidate)
    result = jk.certify(
        problem,
        x,
        tolerance=tolerance,
        max_scenarios=max_scenarios,
        max_seconds=max_seconds,
        confidence=confidence,
        exact=exact,
        sampler=sampler,
        progress=True,
        workers=workers,
        scheduler=scheduler,
        **engine,
    )
    better = None if result.better is None else dict(zip(result.candidate, result.better, strict=True))
    page = (html, page_of(result, (*loaded.remarks, *_hindsight(problem))))
    decision = (
        []
        if result.better is None
        else [(out, functools.partial(_file_of, problem.names, result.better, result.better_policy))]
    )
    with written_first(*decision, page):
        print_result(result, as_json, better=better, candidate_from=origin, **_exact_gap(problem, x))
    if out is not None and better is None:
        older = " It still holds an older result." if out.is_file() else ""
        tell([f"No better decision was found, so {out} was not written.{older}"], "warning: " if older else "note: ")
