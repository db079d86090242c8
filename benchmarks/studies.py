"""The statistical tables of the docs. Usage: python -m benchmarks.studies NAME..."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import jkengine as jk
from benchmarks.timing import CANDIDATE
from tests import hard_cases
from tests.helpers import outside_data

Row = tuple[Any, ...]
RUNS = 1000


def _linear(x: Any, xi: Any) -> Any:
    return xi[0] * x[0]


def sharp(mean: float) -> Any:
    return jk.Problem(_linear, jk.Normal(mean, 1), jk.Box(0, 1))


def _share(hits: Iterable[Any]) -> str:
    return f"{np.mean(list(hits)):.3f}"


def _covers_and_warns(runs: Iterable[tuple[Any, bool]]) -> str:
    covers, warns = np.array([(is_covered, bool(result.warnings)) for result, is_covered in runs]).T
    return f"{_share(covers)} / {_share(warns)}"


def estimators() -> Iterator[Row]:
    cases = {
        "etf14": (jk.examples.etf14(), CANDIDATE),
        "power penalty": (jk.examples.power_penalty(4 / 3), [0]),
        "sharp, gap 0": (sharp(0.18), [0]),
        "sharp, poor": (sharp(0.12), [1]),
    }
    settings = [
        ("naive", 144, 2, "none"),
        ("jackknife:q=1", 144, 2, "none"),
        ("adaptive", 144, 2, "none"),
        ("adaptive", 144, 3, "balanced"),
        ("adaptive:family=3,gamma=5", 144, 4, "balanced"),
        ("guarded", 144, 3, "balanced"),
        ("naive", 288, 2, "none"),
        ("naive", 432, 2, "none"),
    ]
    yield "estimator", "n", "k", "rotation", *cases
    naive: dict[str, float] = {}
    for estimator, n, k, rotation in settings:
        cells = []
        for name, (problem, x) in cases.items():
            row = (
                jk.sweep(problem, x, grid={"n": n, "k": k, "rotation": rotation}, repetitions=RUNS)
                .report(estimator)
                .iloc[0]
            )
            excess = row["width"] - row["gap"]
            coverage = "certain" if estimator == "guarded" and row["gap"] == 0 else f"{row['coverage']:.3f}"
            cells.append(f"{excess / naive.setdefault(name, excess):.2f} / {coverage}")
        yield f"`{estimator}`", n, k, rotation, *cells


def guarded() -> Iterator[Row]:
    """Candidates lie a hundredth, a tenth and all of the way from the optimum to a poor one. At the optimum itself
    the estimator's cap makes coverage certain, so that would measure nothing."""
    problems = {
        "etf14": (jk.examples.etf14(), np.eye(14)[0]),
        **{
            f"power penalty, δ = {name}": (jk.examples.power_penalty(delta), [0.7])
            for name, delta in (("4/3", 4 / 3), ("2", 2), ("5", 5))
        },
        "sharp, μ = 0.18": (sharp(0.18), [0.1]),
        "sharp, μ = 0.12": (sharp(0.12), [1]),
        "APL1P": (jk.examples.apl1p(), [1000, 1000]),
        "PGP2": (jk.examples.pgp2(), [4, 4, 4, 4]),
        "CEP1": (jk.examples.cep1(), [0] * 4 + [500] * 4),
    }

    def cell(problem: Any, x: Any) -> str:
        truth = jk.exact(problem).value if x is None else jk.exact_gap(problem, x)
        runs = 200 if x is None else 400 if isinstance(problem, jk.TwoStageLP) else RUNS
        levels = jk.replicate(problem, x, n=144, m=30 * runs, k=3, rotation="balanced").levels
        slack = 1e-9 * abs(jk.exact(problem).value)
        small, large = (jk.estimate(levels.reshape(-1, m, 3), jk.Guarded(), k=3) for m in (30, 1000))
        width = (small.upper - truth).mean() / (small.naive_upper - truth).mean()
        at_large_m = f"{(large.upper >= truth - slack).sum()} and {large.sharp.sum()} of {len(large.upper)}"
        return f"{width:.2f} / {_share(small.upper >= truth - slack)} / {at_large_m}"

    yield "problem", "a hundredth", "a tenth", "poor"
    yield "etf14, benchmark candidate", "", cell(jk.examples.etf14(), CANDIDATE), ""
    for name, (problem, poor) in problems.items():
        best = jk.exact(problem).x
        yield name, *(cell(problem, best + share * (np.array(poor) - best)) for share in (0.01, 0.1, 1))
    yield "Bermudan call's price", cell(jk.examples.bermudan(), None), "", ""


def verdicts(runs: int = RUNS) -> Iterator[Row]:
    """With the tolerance on either side of the gap, at the distance where a verdict is hardest to get right."""
    table = jk.read_returns(outside_data("industries12.csv"))
    newsvendor = hard_cases.skewed()
    skewed = jk.Portfolio(jk.LogNormal([0.02, 0.0], np.diag([0, 0.6])), jk.Power(0.9))
    cases = {
        "etf14": (jk.examples.etf14(), CANDIDATE, None),
        "industries12, CRRA 5": (jk.Portfolio.from_returns(table, utility=jk.CRRA(5)), "equal", None),
        "kinked: the newsvendor": (newsvendor.problem, newsvendor.candidate, newsvendor.gap),
        "skewed: one lognormal asset": (skewed, [0.9, 0.1], _skewed_gap()),
    }
    yield "problem", "sampler", "false within, at 0.9999 gaps", "false outside, at 1.0001 gaps"
    for name, (problem, x, gap) in cases.items():
        gap, shares = gap or jk.exact_gap(problem, x), []
        budget = 4096 if isinstance(problem, jk.TwoStageLP) else 16_384
        for factor, false in ((0.9999, "within"), (1.0001, "outside")):
            options = {"tolerance": factor * gap, "max_scenarios": budget, "exact": False}
            results = [jk.certify(problem, x, seed=seed, **options) for seed in range(runs)]
            shares.append(_share(result.verdict == false for result in results))
        yield name, f"`{results[0].sampler}`", *shares


def tails(runs: int = 300) -> Iterator[Row]:
    """False verdicts under CVaR. Right ones at a third and three times the gap show that the budget can decide."""
    from tests.tail_cases import CASES

    yield "problem", "level", "false within", "false outside", "within at 3 gaps", "outside at a third", "warned"
    for name, make in CASES.items():
        for level in (0.9, 0.99, 0.999):
            (problem, x, gap), shares, warned = make(level), [], []
            options = {"max_scenarios": max(2**15, round(400 / (1 - level))), "exact": False}
            trials = ((0.9999, "within", runs), (1.0001, "outside", runs), (3, "within", 30), (1 / 3, "outside", 30))
            for factor, verdict, count in trials:
                results = [
                    jk.certify(problem, x, tolerance=factor * gap, seed=seed, **options) for seed in range(count)
                ]
                shares.append(_share(result.verdict == verdict for result in results))
                warned += [bool(result.warnings) for result in results]
            yield name, level, *shares, _share(warned)


def _skewed_gap() -> float:
    def utility(risky: float) -> float:
        nodes, weights = np.polynomial.hermite_e.hermegauss(100)
        return ((1 - risky) * np.exp(0.02) + risky * np.exp(0.6**0.5 * nodes)) ** 0.9 @ weights / weights.sum()

    return max(map(utility, np.linspace(0, 1, 1001))) - utility(0.1)


def units() -> Iterator[Row]:
    """Random linear programs with rows and columns in units from 1e-6 to 1e9, against SciPy in natural units."""
    from tests.random_programs import outcome

    outcomes = [outcome(seed) for seed in range(2 * RUNS)]
    yield "right", "refused", "wrong"
    yield tuple(map(outcomes.count, ("right", "refused", "wrong")))


def certificates(problems: int = 5_040) -> Iterator[Row]:
    """Convex problems in every spelling and domain; and programs with big Ms."""
    from tests import depots, spellings

    kinds = [(spelling, domain) for spelling in spellings.LINES for domain in spellings.DOMAINS]
    each, first = problems // len(kinds), 10_000
    seeds = [(first + each * place + j, *kind) for place, kind in enumerate(kinds) for j in range(each)]
    # A new problem is a new program for functional, so it gets few.
    convex = [spellings.outcome(*one, is_functional=one[0] % (2 * each) == 0) for one in seeds]
    integer = [depots.outcome(first + seed) for seed in range(problems)]
    words = ("right", "unconverged", "warned", "refused", "wrong")
    yield "problems", *words
    yield from ((name, *map(found.count, words)) for name, found in (("convex", convex), ("integer", integer)))


def samplers() -> Iterator[Row]:
    problem = jk.examples.etf14()
    gap, plain = jk.exact_gap(problem, CANDIDATE), None
    yield "sampler", "bias of T", "deviation of T", "excess width of the naive bound"
    for sampler in ("iid", "antithetic", "lhs", "lattice", "sobol"):
        levels = jk.replicate(problem, CANDIDATE, n=256, m=6000, sampler=sampler).levels
        excess = jk.estimate(levels.reshape(-1, 30, 3), "naive", k=2).upper.mean() - gap
        figures = np.array([levels[:, 2].mean() - gap, levels[:, 2].std(), excess])
        plain = figures if plain is None else plain
        yield f"`{sampler}`", *(f"{ratio:.2g}" for ratio in figures / plain)


def stratified() -> Iterator[Row]:
    plane, truth = jk.Normal([0, 0], np.eye(2)), -np.exp(1.44)
    yield "filter", "bias / its s.e.", "coverage", "the paper's coverage", "mean evaluations"
    for name, features in (
        ("logistic on both inputs", None),
        ("poor: sees one input", lambda z: z[:, 0]),
        ("no skill", lambda z: np.sin(999 * z[:, 0])),
    ):
        results = [
            jk.stratified(
                lambda z: -np.exp(1.2 * z.sum(axis=1)), plane, stderr=0.06, features=features, plain=True, seed=seed
            )
            for seed in range(500)
        ]
        errors = np.array([result.estimate - truth for result in results])
        ours = _share(abs(result.estimate - truth) <= 1.96 * result.stderr for result in results)
        theirs = _share(abs(result.paper_estimate - truth) <= 1.96 * result.paper_stderr for result in results)
        yield (
            name,
            f"{errors.mean() / errors.std() * 500**0.5:.1f}",
            ours,
            theirs,
            f"{np.mean([result.evaluations for result in results]):,.0f}",
        )


def insurer() -> Iterator[Row]:
    problem, x = jk.examples.insurer(), [0.4, 0.4, 0.2]
    reference = jk.evaluate(problem, x, n=10_000_000, plain=True)
    variance = reference.stderr**2 * reference.n
    costs = "evaluations", "plain Monte Carlo at that error", "saved while filtering"
    yield "target", "runs", "true error", "covers / warns", "width", *costs
    for target, runs in ((0.1, 100), (0.05, 300)):
        # The rule for growth was chosen on seeds below 1000.
        results = [jk.stratified(problem, x, stderr=target, seed=1000 + seed) for seed in range(runs)]
        error = np.std([result.estimate for result in results], ddof=1)
        saved = 1 - sum(result.screened_evaluations for result in results) / sum(result.screened for result in results)
        yield (
            target,
            runs,
            f"{error:.2g}",
            _covers_and_warns((one, one.interval[0] <= reference.estimate <= one.interval[1]) for one in results),
            f"{np.mean([np.ptp(result.interval) for result in results]):.2g}",
            f"{np.mean([result.evaluations for result in results]):,.0f}",
            f"{variance / error**2:,.0f}",
            f"{saved:.1%}",
        )


def logit() -> Iterator[Row]:
    """At the reference's estimates; the truth is the log-likelihood under 40,000 Sobol draws."""
    data = pd.read_csv(outside_data("electricity_long.csv"))
    names = ["pf", "cl", "loc", "wk", "tod", "seas"]
    model = jk.MixedLogit(data, dict.fromkeys(names, "normal"), choice="choice", situation="chid", person="id")
    theta = model.fit()._inner.theta
    fine = model._likelihood(40_000, "sobol", True, 10, 0)(theta)
    truth = (fine.values - fine.biases).sum()
    yield "draws", "bias without", "bias with the correction", "bootstrap, without", "bootstrap, with"
    for n in (500, 1000, 2000):
        terms = [model._likelihood(n, "iid", False, None, seed)(theta) for seed in range(1, 101)]
        errors = np.array([(term.values.sum(), (term.values - term.biases).sum()) for term in terms]) - truth
        resampled = jk.simulation_bias(model.fit(n=n, sampler="iid"), resamples=200)
        measured = (
            f"{mean:.1f} ± {error:.1f}"
            for mean, error in zip(errors.mean(axis=0), errors.std(axis=0) / 10, strict=True)
        )
        yield n, *measured, f"{resampled.bias.improved:.1f}", f"{resampled.corrected_bias.improved:.1f}"


def risks() -> Iterator[Row]:
    """Coverage for a poor candidate and a nearly optimal one, with monthly returns of 12 industries as the truth."""
    table = jk.read_returns(outside_data("industries12.csv"))
    measures = [
        jk.CVaR(0.95),
        jk.Variance(),
        jk.StandardDeviation(),
        jk.Shortfall(0, 1),
        jk.Shortfall(0, 2),
        jk.Entropic(5),
    ]
    yield "risk", *(f"{candidate}, n = {n}" for candidate in ("equal", "nearly optimal") for n in (200, 2000))
    for risk in [*measures, jk.MeanRisk(jk.CVaR(0.95), 0.1), jk.MeanRisk(jk.Variance(), 2)]:
        problem, cells = (
            jk.Portfolio.from_returns(table, risk=risk, bounds=(0, 0.3), constraints="Enrgy + Utils <= 0.25"),
            [],
        )
        equal = np.full(12, 1 / 12)
        for x in (equal, 0.95 * jk.exact(problem).x + 0.05 * equal):
            gap = jk.exact_gap(problem, x)
            for n in (200, 2000):
                result = jk.estimate(
                    jk.replicate(problem, x, n=n, m=30 * RUNS).levels.reshape(RUNS, 30, 3), "adaptive", k=2
                )
                cells.append(f"{_share(result.naive_upper >= gap)} / {_share(result.upper >= gap)}")
        yield repr(risk), *cells


STUDIES = {
    study.__name__: study
    for study in (
        estimators,
        guarded,
        verdicts,
        tails,
        units,
        certificates,
        samplers,
        stratified,
        insurer,
        logit,
        risks,
    )
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", jk.JKWarning)
    for chosen in sys.argv[1:] or STUDIES:
        print(f"\n## {chosen}\n")
        for place, line in enumerate(STUDIES[chosen]()):
            print(
                "| " + " | ".join(map(str, line)) + " |" + ("\n" + "|---" * len(line) + "|") * (place == 0), flush=True
            )
