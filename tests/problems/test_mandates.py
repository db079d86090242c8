"""Constraints in the user's words: their text, groups, conflicts, and candidates that break them."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

import jkengine as jk
from jkengine.cli.main import main
from jkengine.io.groups import read_groups
from jkengine.problems.portfolio.constraint_text import ConstraintParser
from jkengine.problems.portfolio.groups import meanings_of
from tests.helpers import outside_data
from tests.mandates import market

NAMES = ["BRK", "BRK-B", "B", "US Equity", "3M", "7203", "S&P 500 (TR)", "^GSPC"]
PARSER = ConstraintParser(meanings_of(tuple(NAMES), None)[0], 8)
INF = np.inf


@pytest.mark.parametrize(
    ("text", "terms", "bounds"),
    [
        ("BRK-B <= 0.3", {"BRK-B": 1}, (-INF, 0.3)),
        ("BRK - B >= -.1", {"BRK": 1, "B": -1}, (-0.1, INF)),
        ("us  equity+3M==20%", {"US Equity": 1, "3M": 1}, (0.2, 0.2)),
        ("\"US Equity\" ≥ 0.5*'7203' + 1e-2", {"US Equity": 1, "7203": -0.5}, (0.01, INF)),
        ("2 B − (3M + B)/4 < S&P 500 (TR)", {"B": 1.75, "3M": -0.25, "S&P 500 (TR)": -1}, (-INF, 0)),
        ("0.3 >= ^GSPC*2", {"^GSPC": -2}, (-0.3, INF)),
    ],
)
def test_text_is_read(text, terms, bounds):
    ((coefficients, *found),) = PARSER.parse(text)
    assert coefficients.tolist() == [terms.get(name, 0) for name in NAMES] and found == pytest.approx(bounds)


def test_a_chain_is_two_rows():
    assert [(row.coefficients[2], row.upper) for row in PARSER.parse("0.1 <= B <= 0.3")] == [(-1, -0.1), (1, 0.3)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("US Equty <= 1", "Did you mean 'US Equity'"),
        ("B", "needs <="),
        ("B * BRK <= 1", "only be multiplied"),
        ("B / BRK <= 1", "only be multiplied"),
        ("B / 0 <= 1", "division by zero"),
        ("B <= 0,3", "decimal point"),
        ("B BRK <= 1", "does not follow"),
        ("(B <= 1", "not closed"),
        ("B <=", "missing at the end"),
        ("B - B <= 1", "no weight"),
        ("7203 + B <= 1", "both a name and a number"),
        ("B <= 1e999", "too large"),
        ("(" * 500 + "B <= 1", "missing before"),
        ("__import__('os').getcwd() <= 1", "not an asset or a group"),
    ],
)
def test_faulty_text_is_explained(text, words):
    with pytest.raises(jk.InputError, match=words):
        PARSER.parse(text)


@given(st.lists(st.sampled_from([*NAMES, *"+-*/()<>=%\"' .,e", "<=", "0", "2.5", "1e308"]), max_size=9))
def test_any_text_gives_rows_or_an_input_error(parts):
    try:
        rows = PARSER.parse("".join(parts))
    except jk.InputError:
        return
    assert all(np.isfinite(row.coefficients).all() and row.lower <= row.upper for row in rows)


RETURNS = pd.DataFrame(market(np.random.default_rng(0), 120, 4), columns=["AAPL", "MSFT", "XOM", "Gold"])
GROUPS = {"aapl": ["Tech", "US"], "MSFT": ["Tech", "US"], "XOM": "Energy"}


def portfolio(table=RETURNS, **options):
    return jk.Portfolio.from_returns(table, **{"risk": jk.CVaR(0.9), "groups": GROUPS, **options})


def test_text_groups_and_matrices_agree_in_any_order():
    held, costs = {"AAPL": 0.7, "Gold": 0.3}, {"AAPL": 0.001, "XOM": 0.01}
    options = {"constraints": ["Tech <= 0.3", "Energy >= 2 * Tech", "Gold <= 0.2"], "previous": held, "costs": costs}
    best = jk.exact(portfolio(**options))
    matrix = LinearConstraint([[1, 1, 0, 0], [-2, -2, 1, 0], [0, 0, 0, 1]], [-INF, 0, -INF], [0.3, INF, 0.2])
    wider = pd.DataFrame({"sector": ["Energy", "Tech", "Tech", np.nan, "Tech"]}, ["XOM", "MSFT", "AAPL", "Gold", "IBM"])
    assert jk.exact(portfolio(**options | {"constraints": matrix})).x == pytest.approx(best.x)
    assert jk.exact(portfolio(RETURNS.iloc[:, ::-1], **options, groups=wider)).x[::-1] == pytest.approx(best.x)


def test_results_name_the_constraints_that_bind():
    problem = portfolio(constraints=["Energy >= 0.6", "Tech <= 0.9"], previous="equal", turnover=0.7, bounds=(0, 0.6))
    best = jk.exact(problem)
    assert best.binding == ("Energy >= 0.6", "turnover <= 0.7", "XOM <= 0.6") == jk.solve(problem, n=400).binding
    assert "bind at the solution: Energy >= 0.6; turnover" in str(best)
    assert "bind at most sampled solutions: Energy >= 0.6" in jk.gap(problem, best, n=40).notes[0]


def test_a_conflict_is_cut_down_to_its_cause():
    with pytest.raises(jk.InputError) as caught:
        portfolio(constraints=["Gold <= 0.5", "Tech >= 0.6", "MSFT <= 0.9", "Energy >= Tech", "US <= 1"], leverage=2)
    assert str(caught.value).endswith("between 0 and 1, these cannot hold together: Tech >= 0.6; Energy >= Tech.")
    with pytest.raises(jk.InputError, match=r"this cannot hold: min_return >= 0.5\. The greatest"):
        portfolio(constraints="Tech <= 0.3", min_return=0.5)
    with pytest.raises(jk.InputError, match=r"together: Tech >= 0.9; turnover <= 0.5\.$"):
        portfolio(constraints="Tech >= 0.9", previous="equal", turnover=0.5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"constraints": "Tech  <= 30%"}, "Tech <= 30% by 0.9"),
        ({"constraints": [LinearConstraint(np.eye(4)[:2], ub=[1, 0.5])]}, r"row 1 of constraints\[0\] by 0.1"),
        ({"previous": "equal", "turnover": 1}, "turnover <= 1 by 0.4"),
        ({"leverage": 1.2}, "leverage <= 1.2 by 0.2"),
        ({"min_return": RETURNS.mean().max()}, "min_return >="),
    ],
)
@pytest.mark.may_warn("groups has no effect")
def test_an_infeasible_candidate_is_told_what_it_breaks(options, words):
    with pytest.raises(jk.InputError, match="candidate is infeasible: it breaks the constraint " + words):
        jk.gap(portfolio(bounds=(-1, 1), **options), [0.6, 0.6, -0.2, 0] if "min_return" not in options else "equal")


def test_a_candidate_a_hair_outside_does_not_beat_the_optimum():
    problem = portfolio(risk=jk.Shortfall(power=1), constraints=["Energy >= 1", "Tech == 0"])
    result = jk.gap(problem, [5e-8, 0, 1 - 5e-8, 0], n=400)
    assert not result.warnings and result.upper < 1e-12


@pytest.mark.may_warn("groups has no effect")
def test_min_return_uses_the_models_mean():
    for model, horizon in (("lognormal", 1), ("empirical", 3)):
        logs = np.log1p(RETURNS)
        means = np.exp(logs.mean() + logs.var() / 2) - 1 if model == "lognormal" else (1 + RETURNS.mean()) ** 3 - 1
        least = 0.98 * means.max()
        x = jk.solve(portfolio(model=model, horizon=horizon, min_return=least), n=500).x
        assert x @ means == pytest.approx(least)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"costs": 0.001}, "needs previous"),
        ({"turnover": 0.5}, "needs previous"),
        ({"previous": "equal", "costs": 10}, "10 basis points are 0.001"),
        ({"previous": [40, 30, 20, 10]}, "shares of the wealth"),
        ({"leverage": 0.3}, "at least 1"),
        ({"groups": {"Tech": ["AAPL", "MSFT"]}}, "map each asset to its labels"),
        ({"groups": {"APPL": "Tech"}}, "Did you mean 'AAPL'"),
        ({"groups": {"XOM": "Gold"}, "constraints": "Gold <= 0.1"}, "both an asset and a group"),
        ({"constraints": [lambda x: x]}, "must be text"),
        ({"constraints": LinearConstraint([1, 1], 0, 1)}, "2 columns, but there are 4"),
    ],
)
def test_bad_mandates(options, words):
    with pytest.raises(jk.InputError, match=words):
        portfolio(**options)


@pytest.mark.parametrize(
    "text",
    [
        "AAPL,Tech,US\nMSFT,Tech,US\nXOM,Energy\n",
        "\ufeffTicker;Sector;Region\r\nAAPL;Tech;US\r\n\r\nMSFT;Tech;US\r\nXOM;Energy;\r\n",
        "Sectors as of June\nsector,asset\nTech,AAPL\nUS,AAPL\nTech|US,MSFT\nEnergy,XOM\n",
        '{"AAPL": ["Tech", "US"], "MSFT": ["Tech", "US"], "XOM": "Energy"}',
    ],
)
def test_files_of_groups(text, tmp_path):
    (tmp_path / "groups").write_text(text)
    groups, _ = read_groups(tmp_path / "groups", list(RETURNS))
    meanings = meanings_of(("AAPL", "MSFT", "XOM"), groups)[0]
    assert [meanings[label].coefficients.tolist() for label in ("Tech", "US", "Energy")] == [
        [1, 1, 0],
        [1, 1, 0],
        [0, 0, 1],
    ]


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as stopped:
        main([*map(str, arguments), "--json"])
    out, err = capsys.readouterr()
    assert stopped.value.code == 0, err
    return json.loads(out)


def test_flags_and_specs_make_the_same_portfolio(tmp_path, capsys):
    RETURNS.to_csv(tmp_path / "returns.csv", index=False)
    (tmp_path / "groups.csv").write_text("AAPL,Tech\nMSFT,Tech\nXOM,Energy\n")
    (tmp_path / "held.csv").write_text("AAPL,60%\nGold,40%\n")
    texts, numbers = (
        ["Tech <= 0.55", "Energy >= 0.1"],
        {"costs": 0.001, "turnover": 1.2, "leverage": 1.3, "min_return": -0.01},
    )
    expected = jk.exact_gap(
        portfolio(
            risk=jk.MeanRisk(jk.Shortfall(0.01, 1), 3),
            bounds=(-0.1, 0.6),
            constraints=texts,
            previous=[0.6, 0, 0, 0.4],
            **numbers,
        ),
        "equal",
    )
    options = {"risk": "shortfall:0.01,1", "aversion": 3, "min_weight": -0.1, "max_weight": 0.6, **numbers}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()] + [
        f"--constraint={text}" for text in texts
    ]
    files = ["--groups", tmp_path / "groups.csv", "--previous", tmp_path / "held.csv"]
    assert run(capsys, "gap", tmp_path / "returns.csv", "--candidate=equal", "-n40", *flags, *files)[
        "exact_gap"
    ] == pytest.approx(expected)
    spec = {"source": "returns.csv", "groups": "groups.csv", "previous": "held.csv", "constraints": texts, **options}
    lines = [f"{name} = {json.dumps(value)}" for name, value in spec.items() if name != "aversion"]
    (tmp_path / "spec.toml").write_text("\n".join([*lines, "[grid]", "aversion = [3, 9]", "n = [40]"]))
    gaps = jk.sweep(tmp_path / "spec.toml", "equal", repetitions=2).report("naive")["gap"]
    assert gaps[0] == pytest.approx(expected) and gaps[1] > expected


def test_the_bound_for_twelve_industries_covers(capsys):
    flags = [
        "--risk",
        "cvar:0.95",
        "--max-weight",
        "0.3",
        "--constraint",
        "Enrgy + Utils <= 0.25",
        "--candidate",
        "equal",
    ]
    result = run(capsys, "gap", outside_data("industries12.csv"), *flags)
    assert 0 < result["exact_gap"] <= result["upper"] < 1.1 * result["exact_gap"]
