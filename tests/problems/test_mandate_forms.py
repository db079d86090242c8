"""A mandate gives one answer however it is written, and says so where it may have been meant otherwise."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jkengine as jk
from jkengine.io.sources import load_source

NAMES = ["a", "b", "c", "d"]
NOISE = np.random.default_rng(0).normal(0, 0.02, (120, 4))
TABLE = pd.DataFrame(NOISE - NOISE.mean(axis=0) + [0.02, 0.012, 0.006, 0.0], columns=NAMES)
MEAN = jk.MeanRisk(jk.Variance(), 0)
"""So each problem is a linear program in the means."""


def best(table=TABLE, **options):
    return jk.exact(jk.Portfolio.from_returns(table, **{"risk": MEAN, **options}))


def by_scipy(rows=(), sides=(), bounds=(0, 1)):
    found = optimize.linprog(-TABLE.mean(), rows or None, sides or None, np.ones((1, 4)), 1, bounds)
    return found.x


def from_files(folder, table=TABLE, **options):
    table.to_csv(folder / "returns.csv", index=False, encoding="utf-8")
    return load_source("returns.csv", {"risk": "variance", "aversion": 0, "kind": "returns", **options}, folder)[0]


@pytest.mark.parametrize("seed", range(6))
def test_one_mandate_in_every_container_gives_one_answer(seed, tmp_path):
    rng = np.random.default_rng(seed)
    bank, caps, held = rng.uniform(0.1, 0.9, 4).round(2), rng.uniform(0.4, 0.7, 4).round(2), rng.dirichlet([9] * 4)
    is_green, cap = np.array([False, True, False, True]), round(bank @ held, 2) + 0.01
    frame = pd.DataFrame({"Bank": bank, "Tech": 1 - bank, "green": is_green, "region": list("UUEE")}, NAMES)
    text, shuffled = [f"Bank <= {cap}", "green >= 0.3", "region:E >= 10%"], frame.sample(frac=1, random_state=seed)
    rows = np.array([bank, -1.0 * is_green, [0, 0, -1, -1]])
    shared, by_name = {"turnover": 0.6}, dict(zip(NAMES, held, strict=True))
    linear = optimize.LinearConstraint(rows, ub=[cap, -0.3, -0.1])
    reference = best(constraints=linear, bounds=(0, caps), previous=held, costs=np.full(4, 0.001), **shared)
    wider = pd.concat([shuffled, frame.iloc[:1].rename(index={"a": "other"})])
    pairs = {name: (0, high) for name, high in zip(NAMES, caps, strict=True)}
    for groups, bounds, previous, costs in [
        (frame.to_dict("index"), pairs, by_name, dict.fromkeys([*NAMES, "other"], 0.001)),
        (shuffled, pd.DataFrame(pairs).T[::-1], pd.Series(by_name)[::-1], pd.Series(0.001, NAMES)),
        (wider, list(pairs.values()), pd.Series(by_name).to_frame(), 0.001),
        (dict(shuffled.iterrows()), (0, pd.Series([*caps, 1], [*NAMES, "other"])), list(held), [0.001] * 4),
    ]:
        found = best(groups=groups, constraints=text, bounds=bounds, previous=previous, costs=costs, **shared)
        np.testing.assert_allclose(found.x, reference.x, atol=1e-7)
    pd.Series(by_name, name="weight").to_csv(tmp_path / "held.csv")
    wider.to_csv(tmp_path / "plain.csv")
    wider.to_csv(tmp_path / "european.csv", sep=";", decimal=",", encoding="utf-16")
    wider.assign(Bank=[f"{100 * share:.0f}%" for share in wider["Bank"]]).to_csv(tmp_path / "percent.csv")
    wider.to_excel(tmp_path / "book.xlsx")
    (tmp_path / "nested.json").write_text(wider.to_json(orient="index"))
    text += [f"{name} <= {high}" for name, high in zip(NAMES, caps, strict=True)]
    for name in ("plain.csv", "european.csv", "percent.csv", "book.xlsx", "nested.json"):
        problem = from_files(tmp_path, groups=name, constraints=text, previous="held.csv", costs=0.001, **shared)
        np.testing.assert_allclose(jk.exact(problem).x, reference.x, atol=1e-7)


@pytest.mark.parametrize(
    "groups",
    [
        {"a": {"Bank": 0.4, "Tech": 0.6}, "b": {"Bank": 0.0, "Tech": 1}, "c": {"Bank": True, "Tech": False}},
        {"a": {"Bank": 40, "Tech": 60}, "b": "Tech", "c": ["Bank"]},
        pd.DataFrame({"group": ["Bank", "Tech", "Tech", "Bank"], "share": [0.4, 0.6, 1, 1]}, list("aabc")),
        "asset,sector,weight\na,Bank,0.4\na,Tech,0.6\nb,Tech,1\nc,Bank,1\n",
        "a,Bank,40%\na,Tech,60%\nb,Tech,100%\nc,Bank,100%\n",
        "asset,Bank,Tech\na,40,60\nb,,100\nc,100,0\n",
    ],
)
def test_numbers_are_shares_and_booleans_are_flags(groups, tmp_path):
    if isinstance(groups, str):
        (tmp_path / "groups.csv").write_text(groups)
        found = jk.exact(from_files(tmp_path, groups="groups.csv", constraint="Bank <= 0.2"))
    else:
        found = best(groups=groups, constraints="Bank <= 0.2")
    np.testing.assert_allclose(found.x, by_scipy([[0.4, 0, 1, 0]], [0.2]), atol=1e-7)


def test_whole_numbers_still_serve_as_codes():
    for groups in (pd.DataFrame({"code": [45, 45, 10, 10]}, NAMES), {"a": 45, "b": 45}):
        np.testing.assert_allclose(best(groups=groups, constraints='"45" <= 0.3').x, [0.3, 0, 0.7, 0], atol=1e-7)


def test_a_label_in_two_columns_is_warned_of_and_may_be_qualified():
    groups = pd.DataFrame({"credit": ["B", "B", "AAA", "B"], "esg": ["B", "AAA", "B", "B"]}, NAMES)
    with pytest.warns(jk.JKWarning, match="'AAA' is in the columns credit and esg.*credit:AAA"):
        merged = best(groups=groups, constraints="AAA >= 0.8")
    assert merged.x == pytest.approx([0.2, 0.8, 0, 0], abs=1e-7) and merged.warnings
    assert best(groups=groups, constraints="credit:AAA >= 0.8").x == pytest.approx([0.2, 0, 0.8, 0], abs=1e-7)


@pytest.mark.parametrize("twin", ["Real-Estate", "RealEstate", "Ｒｅａｌ Ｅｓｔａｔｅ"])
def test_labels_that_nearly_agree_are_warned_of_but_ratings_are_not(twin):
    with pytest.warns(jk.JKWarning, match="differ only in punctuation"):
        best(groups={"a": "Real Estate", "b": twin}, constraints="Real Estate <= 0.5")
    assert not best(groups={"a": "AA", "b": "AA+", "c": "AA-"}, constraints="AA <= 0.5").warnings


def test_a_limit_on_a_sector_with_none_of_our_assets():
    groups = {**dict.fromkeys(NAMES, "Tech"), "xom": "Energy"}
    assert best(groups=groups, constraints=["Energy <= 0.1", "a + 2 Energy <= 0.5"]).x[0] == pytest.approx(0.5)
    with pytest.raises(jk.InputError, match="none of the assets is in 'Energy'"):
        best(groups=groups, constraints="Energy >= 0.1")
    with pytest.warns(jk.JKWarning, match="lacks c, d, which count in no group"):
        best(groups={"a": "Tech", "b": "Tech", "xom": "Energy"}, constraints="Tech <= 0.5")


@pytest.mark.parametrize(
    "text", ["asset,weight\nb,0.4\nc,0.3\nCash,0.3\n", "Symbol,Market Value\nb,$400\nc,$300\nUSD,$300\n"]
)
def test_cash_that_is_held_now_is_spent_and_not_rescaled_away(text, tmp_path):
    (tmp_path / "held.csv").write_text(text)
    with pytest.raises(jk.InputError, match="turnover <= 0.1 cannot hold.*takes a turnover of 0.3"):
        from_files(tmp_path, previous="held.csv", turnover=0.1)
    found = jk.exact(from_files(tmp_path, previous="held.csv", turnover=0.5, costs=0.001))
    assert found.x == pytest.approx([0.4, 0.4, 0.2, 0], abs=1e-7) and any("30% in cash" in note for note in found.notes)
    assert found.value == pytest.approx(TABLE.mean() @ found.x - 0.0005)


@pytest.mark.may_warn("20% in gone, outside this portfolio's assets")
@pytest.mark.parametrize("aim", [{"risk": MEAN}, {"risk": None, "utility": jk.Log()}])
def test_holdings_outside_the_table_are_sold_at_a_cost(aim):
    options = {
        "previous": {"c": 0.8, "gone": 0.2},
        "turnover": 0.6,
        "costs": {**dict.fromkeys(NAMES, 0.001), "gone": 0.01},
    }
    problem = jk.Portfolio.from_returns(TABLE, **aim, **options)
    found = jk.exact(problem)
    net = TABLE @ [0.3, 0, 0.7, 0] - 0.4 * 0.001 - 0.2 * 0.01
    assert found.x == pytest.approx([0.3, 0, 0.7, 0], abs=1e-6) and found.warnings
    assert found.value == pytest.approx((np.log1p(net) if "utility" in aim else net).mean())
    assert jk.solve_batch(problem, [1 + TABLE]).value[0] == pytest.approx(found.value)
    assert jk.exact_gap(problem, found.x) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("encoding", "names", "label", "cash"),
    [
        ("cp1251", ["Сбер", "ВТБ", "Луч", "Юг"], "Банки", "Наличные"),
        ("cp932", ["三菱", "日立", "東芝", "花王"], "銀行", "現金"),
        ("gbk", ["工行", "建行", "石化", "茅台"], "银行", "现金"),
        ("cp1253", ["Άλφα", "ΔΕΗ", "ΟΤΕ", "Ζ"], "Τράπεζες", "Cash"),
        ("cp1251", NAMES, "Банки", "Cash"),
    ],
)
def test_files_in_legacy_code_pages(encoding, names, label, cash, tmp_path):
    (tmp_path / "groups.csv").write_text(f"{names[0]};{label}\r\n{names[1]};{label}\r\n", encoding)
    (tmp_path / "held.csv").write_text(f"{names[2]};70,0%\r\n{cash};30,0%\r\n", encoding)
    options = {"groups": "groups.csv", "constraint": f"{label} <= 0.2", "previous": "held.csv", "turnover": 0.3}
    try:
        problem = from_files(tmp_path, TABLE.set_axis(names, axis=1), **options)
    except jk.InputError as error:  # A few letters may be too little to guess from.
        assert "--encoding" in str(error)
        problem = from_files(tmp_path, TABLE.set_axis(names, axis=1), **options, encoding=encoding)
    assert jk.exact(problem).x == pytest.approx([0.2, 0, 0.8, 0], abs=1e-7)


@pytest.mark.parametrize(
    ("bounds", "scipys"),
    [
        ((0, None), (0, 1)),
        ((None, 0.5), (None, 0.5)),
        ((-0.1, np.inf), (-0.1, None)),
        ({"a": (0, 0.3), "D": (0.1, None)}, [(0, 0.3), (0, 1), (0, 1), (0.1, 1)]),
    ],
)
def test_bounds_as_scipy_takes_them(bounds, scipys):
    np.testing.assert_allclose(best(bounds=bounds).x, by_scipy(bounds=scipys), atol=1e-7)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"table": TABLE[["a", "b"]], "bounds": ((0.1, 0.6), (0.4, 0.9))}, "ambiguous.*between 0.1 and 0.4"),
        ({"risk": jk.Variance(), "previous": "equal", "costs": 0.01}, "costs have no effect"),
        ({"groups": {"a": "Tech"}}, "groups has no effect"),
        ({"target": "equal"}, "target has no effect"),
        ({"leverage": 1.6}, "leverage has no effect"),
    ],
)
def test_what_is_ambiguous_or_idle_is_warned_of_in_the_result(options, words):
    with pytest.warns(jk.JKWarning, match=words):
        assert len(best(**options).warnings) == 1


def test_a_price_that_was_filled_forward_is_named_and_cash_is_not():
    dates = pd.date_range("2015-01-31", periods=120, freq="ME")
    prices = (
        (100 * (1 + TABLE).cumprod()).set_index(dates).assign(cash=1.0, bills=np.minimum(np.arange(120), 30) / 9 + 50)
    )
    assert not jk.read_returns(io.StringIO(prices.to_csv())).attrs["warnings"]
    prices.loc[dates[80] :, "b"] = prices["b"].iloc[79]
    words = "price of b is unchanged for 40 rows in a row, starting on 2021-09-30"
    with pytest.raises(jk.InputError, match=words):
        jk.read_returns(io.StringIO(prices.to_csv()))
    with pytest.warns(jk.JKWarning, match=words):
        jk.read_returns(io.StringIO(prices.to_csv()), accept_suspect=True)
    with pytest.warns(jk.JKWarning, match=words):
        assert len(best(prices.pct_change().dropna()).warnings) == 1


def test_a_rounded_candidate_may_miss_an_equality_by_its_rounding():
    problem = jk.Portfolio.from_returns(TABLE, risk=MEAN, constraints="a == 2 * b", bounds=(0, 2 / 3))
    assert jk.exact_gap(problem, [0.6667, 0.3333, 0, 0]) == pytest.approx(0, abs=1e-6)
    with pytest.raises(jk.InputError, match="breaks the constraint a == 2"):
        jk.exact_gap(problem, [0.6, 0.301, 0.099, 0])
    law, thirds = jk.Discrete([[1.0], [2.0]], [0.5, 0.5]), {"A": [[3, 0], [0, 7]], "b": [1, 1], "senses": "="}
    program = jk.TwoStageLP([1, 1], [2], [[1, 1]], [[1]], [0], law, [("h", 0)], **thirds)
    assert jk.exact_gap(program, [0.3333, 0.1429]) == pytest.approx(0, abs=1e-9)
    with pytest.raises(jk.InputError, match="infeasible"):
        jk.exact_gap(program, [0.3332, 0.1429])
    domain = jk.Polytope(optimize.LinearConstraint([[3, 7]], 2, 2))
    own = jk.Problem(lambda x, xi: x.sum() * xi[0], law, domain)
    assert jk.evaluate(own, [0.3333, 0.1429], n=2000).estimate == pytest.approx(1.5 * 10 / 21, rel=0.05)


def test_an_impossible_min_return_says_what_can_be_reached():
    with pytest.raises(jk.InputError, match=f"can be reached is {TABLE.mean()[:2].mean():.4g}. min_return is a net"):
        best(min_return=0.08, bounds=(0, 0.5))


def test_an_accent_may_be_one_character_or_two():
    options = {
        "previous": {"Be\u0301ta": 1},
        "turnover": 0.4,
        "groups": {"a": "E\u0301co"},
        "constraints": "Éco <= 0.1",
    }
    assert best(TABLE.rename(columns={"d": "Béta"}), **options).x == pytest.approx([0.1, 0.1, 0, 0.8], abs=1e-7)


def test_json_flags(tmp_path):
    (tmp_path / "groups.json").write_text(json.dumps({"a": {"green": False}, "b": {"green": True}}))
    assert jk.exact(from_files(tmp_path, groups="groups.json", constraint="green >= 0.6")).x[1] == pytest.approx(0.6)
