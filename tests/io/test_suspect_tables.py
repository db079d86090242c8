"""Tables that look ordinary and would be misread."""

import numpy as np
import pandas as pd
import pytest

import jkengine as jk
from jkengine.cli.main import main
from tests.helpers import outside_data
from tests.io.test_returns import CLEAN, DATES, PRICES, RETURNS, read


def remarks(table):
    return " ".join(table.attrs["notes"] + table.attrs["warnings"])


@pytest.mark.parametrize(
    ("rows", "factor", "words"),
    [([7], 100, "rises.*2019-08-31, and then comes back"), (range(7, 31), 0.01, r"falls.*2019-08-31\. ")],
)
def test_a_price_in_other_units_is_warned_of(rows, factor, words):
    prices = PRICES.copy()
    prices.iloc[list(rows), 1] *= factor
    with pytest.warns(jk.JKWarning, match=f"Zürich {words}"):
        read(prices.to_csv(), accept_suspect=True)
    assert not read(PRICES.to_csv()).attrs["warnings"]


def test_the_command_line_shows_that_warning(tmp_path, capsys):
    (PRICES * np.where(DATES[7] == DATES, 100, 1)[:, None]).to_csv(tmp_path / "prices.csv")
    with pytest.raises(SystemExit):
        main(["solve", str(tmp_path / "prices.csv"), "-n", "8", "--accept-suspect"])
    assert "warning: In " in capsys.readouterr().err


@pytest.mark.parametrize(
    "other", ["Shares Outstanding", "AUM ($m)", "Total Net Assets", "Units in Issue", "Shares", "Change %", "Dividend"]
)
def test_what_describes_a_fund_is_no_asset(other):
    fund = pd.DataFrame({other: PRICES["Zürich"], "NAV": PRICES["Ab"]})
    np.testing.assert_allclose(read(fund.to_csv()), RETURNS[["Ab"]])
    long = pd.concat({"A": fund, "B": fund}, names=["Ticker"]).reset_index()
    np.testing.assert_allclose(read(long.to_csv(index=False)), RETURNS[["Ab", "Ab"]])
    assert list(read(fund.to_csv(), columns=other, kind="prices")) == [other]


def test_shares_and_income_can_be_assets():
    assert list(read(RETURNS.set_axis(["Shares", "Income", "Real Assets"], axis=1).to_csv())) == [
        "Shares",
        "Income",
        "Real Assets",
    ]


def test_a_bad_price_in_a_short_table_is_named():
    with pytest.raises(jk.InputError, match="line 3: the value of A on 2020-01-03, -2, is not a positive price"):
        read("Date,A,B\n2020-01-02,31,7\n2020-01-03,-2,7.1\n2020-01-06,32,7.2\n")


@pytest.mark.may_warn("only zero returns")
def test_zeros_before_a_launch():
    prices = PRICES.copy()
    prices.iloc[:20, 0] = 0
    with pytest.raises(jk.InputError, match="Ab on 2019-01-31, 0, comes before its first price.*--missing drop"):
        read(prices.to_csv())
    np.testing.assert_allclose(read(prices.to_csv(), missing="drop"), RETURNS.iloc[20:])
    returns = RETURNS.assign(cash=[0] * 10 + [0.001] * 20)
    np.testing.assert_allclose(read(returns.to_csv()), returns)
    returns.iloc[:10, 0] = 0
    assert "Ab has only zero returns" in remarks(read(returns.to_csv()))


def test_two_clocks_are_joined_by_day_and_intraday_rows_are_not():
    late = PRICES[["C c"]].set_axis(DATES + pd.Timedelta(hours=14))
    table = read(PRICES[["Ab", "Zürich"]].join(late, how="outer").to_csv())
    np.testing.assert_allclose(table, RETURNS)
    assert "00:00, 14:00" in remarks(table)
    assert len(read(PRICES.set_axis(pd.date_range("2020-01-01", periods=31, freq="h")).to_csv())) == 30


@pytest.mark.parametrize(
    "units", [",USD,CHF,GBp", ",-,-,-", "yyyy-mm-dd,$,(in CHF),index", "Unit,EUR,,USD", "Date,USD,USD,EUR"]
)
def test_a_row_of_units_is_left_out(units):
    table = read(PRICES.to_csv().replace("\n", f"\n{units}\n", 1))
    assert list(table) == list(RETURNS) and np.allclose(table, RETURNS)


def test_currencies_can_be_assets_and_a_unit_of_percent_counts():
    assert list(read("Rates,as of,the month's,end\n" + CLEAN.replace("Ab,Zürich,C c", "USD,EUR,GBP"))) == [
        "USD",
        "EUR",
        "GBP",
    ]
    np.testing.assert_allclose(read((100 * RETURNS[["Ab"]]).to_csv().replace("\n", "\n,%\n", 1)), RETURNS[["Ab"]])
    with pytest.raises(jk.InputError, match="--kind percent"):
        read(CLEAN.replace("\n", "\n,%,%,%\n", 1))


YIELDS = (4 * PRICES[["Ab"]] / 5200).round(2)


@pytest.mark.parametrize(
    ("table", "question"),
    [
        (np.log1p(RETURNS).add_suffix("_log_return"), "--kind log"),
        (YIELDS.set_axis(["DGS10"], axis=1), "looks like yields"),
    ],
)
def test_names_that_point_to_another_kind_get_a_question(table, question):
    with pytest.raises(jk.InputError, match=question):
        read(table.to_csv())


@pytest.mark.parametrize(
    ("text", "kind", "note"),
    [
        (np.log1p(2 * RETURNS).to_csv(), "log", "--kind log"),
        (YIELDS.to_csv(), "prices", "Yields look the same"),
        ((3 * RETURNS.iloc[:9]).to_csv(index=False), "percent", "--kind percent"),
        ((1 + RETURNS.iloc[:14]).to_csv(), "prices", "--kind prices"),
    ],
)
def test_what_the_numbers_cannot_tell_is_noted_until_the_kind_is_given(text, kind, note):
    assert note in remarks(read(text)) and note not in remarks(read(text, kind=kind))


@pytest.mark.may_warn("rises by a factor")
def test_reported_tables():
    def reported(name, **options):
        return jk.read_returns(outside_data(f"inputs/reported/{name}.csv"), **options)

    assert reported("weekend", missing="drop")["STOCK"].round(3).tolist() == [0.01, -0.099, 0.011]
    assert "AAA rises by a factor of 99.8 on 2024-01-04" in remarks(reported("pence", accept_suspect=True))
    assert list(reported("nav")) == ["NAV"] and reported("two-clocks").shape == (2, 2)
    for name, message in (
        ("pence", "AAA.*2024-01-04.*--accept-suspect"),
        ("negative-price", "AAA on 2024-01-03"),
        ("zero-before-launch", "BBB.*missing"),
    ):
        with pytest.raises(jk.InputError, match=message):
            reported(name)
