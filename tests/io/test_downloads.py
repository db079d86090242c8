"""Made-up numbers in the layouts that data vendors, R and spreadsheets write."""

import numpy as np
import pandas as pd
import pytest

import jkengine as jk
from jkengine.io.decisions import read_decision
from jkengine.sweeps.spec import read_spec
from tests.io.test_returns import DATES, LONG, PRICES, PROBLEM, RETURNS, admitted, quotes, read, saved

CRSP = LONG.assign(symbol=LONG["symbol"].map({"Ab": 200101, "Zürich": 200102, "C c": 200103}), DlyPrc=9.5)[
    ["symbol", "Date", "ret", "DlyPrc"]
].rename(columns={"symbol": "PERMNO", "Date": "DlyCalDt", "ret": "DlyRet"})
DAYS = pd.bdate_range("2020-01-01", periods=30)
WIDE = quotes("Adjusted", "Open", "High", "Low", "Close")


def newest_first(name, labels):
    return PRICES.set_axis(pd.Index(labels, name=name)).iloc[::-1].to_csv()


SAME = {
    "quantmod": WIDE.set_axis([f"{ticker}.{field}" for field, ticker in WIDE], axis=1).to_csv(),
    "flattened yfinance": WIDE.set_axis([f"{field}_{ticker}" for field, ticker in WIDE], axis=1).to_csv(),
    "merged fields": saved(quotes("Close", "High", "Volume").to_excel),
    "merged tickers": saved(quotes("Close", "High", "Volume").swaplevel(axis=1)[list(PRICES)].to_excel),
    "repaired": quotes("Close", "Repaired?").to_csv(),
    "tickers like dates": RETURNS.set_axis(["DAY", "Target Date 2030", "Time"], axis=1).to_csv(),
    "portfolios like quotes": RETURNS.set_axis(["Low", "High", "Value"], axis=1).to_csv(),
    "remarks": RETURNS.assign(Remarks="checked").to_csv(),
    "rows picked in R": PRICES.set_axis(range(11, 73, 2)).to_csv(index_label=False),
    "CRSP": CRSP.to_csv(index=False, date_format="%Y%m%d"),
    "return beside close": LONG.assign(close=9.5).to_csv(index=False),
    "Shiller": newest_first("Date", DATES.strftime("%Y.%m")),
    "decimal years": newest_first("time", 2019 + np.arange(31) / 12),
    "weeks": newest_first("Week", DATES.strftime("%G-W%V")),
    "Excel times": newest_first("Date", (DATES - pd.Timestamp("1899-12-30")).days + 0.6667),
    "nanoseconds": newest_first("open_time", DATES.as_unit("ns").asi8),
    "German months": newest_first("Monat", DATES.strftime("%b %y")).replace("Oct", "Okt").replace("Mar", "Mrz"),
}


@pytest.mark.parametrize("form", SAME)
def test_every_layout_gives_the_same_returns(form):
    np.testing.assert_allclose(read(SAME[form]), RETURNS, atol=1e-7)


@pytest.mark.parametrize(
    "names",
    [
        "Zamkniecie,Otwarcie,Najwyzszy,Najnizszy,Wolumen",
        "Zuletzt,Eröffn.,Hoch,Tief",
        "PX_LAST,PX_OPEN,PX_HIGH,PX_LOW",
        "<CLOSE>,<OPEN>,<VOL>",
        "4. close,1. open,5. volume",
        "price,market_cap,total_volume",
        "Adj. Close,Close,Volume,Adj. Open,Adj. High,Adj. Low",
    ],
)
def test_one_security_is_one_asset(names):
    close, *others = names.split(",")
    table = pd.DataFrame({**dict.fromkeys(others, PRICES["Zürich"]), close: PRICES["Ab"]})
    np.testing.assert_allclose(read(table.to_csv()), RETURNS[["Ab"]])


def test_a_ticker_is_not_a_row_counter():
    assert list(read(PRICES[["Ab"]].round().astype(int).set_axis(["T"], axis=1).assign(F=3.5).to_csv())) == ["T", "F"]


def test_long_tables():
    np.testing.assert_allclose(read(CRSP.iloc[::3].to_csv(index=False)), RETURNS[["Ab"]])
    coded = CRSP.assign(DlyRet=["C", -66.0, *CRSP["DlyRet"][2:]])
    np.testing.assert_allclose(read(coded.to_csv(index=False), missing="drop"), RETURNS.iloc[1:])
    with pytest.raises(jk.InputError, match="Pick one"):
        read(CRSP.to_csv(index=False), columns="DlyRet,DlyPrc")


REFUSED = {
    "penny stocks": ((PRICES / PRICES.iloc[0] / 100).to_csv(), "--kind prices"),
    "bills in percent": ((0.3 * PRICES / PRICES.iloc[0]).to_csv(), "--kind percent"),
    "bonds to two decimals": (RETURNS.round(2).set_axis(DAYS).to_csv(), "--kind percent"),
    "bonds unrounded": ((2.3 * RETURNS).set_axis(DAYS).to_csv(), "--kind percent"),
    "percent in the header": (RETURNS.add_suffix(" (%)").to_csv(), "--kind percent"),
    "few rough prices": ((1.2 + RETURNS.iloc[:14]).to_csv(), "--kind gross or --kind prices"),
    "Morningstar": (RETURNS.set_axis(DATES[1:].strftime("Return %Y-%m USD")).T.to_csv(), "Transpose"),
    "years across": ("Fund,2019,2020,2021\nA,.1,.2,-.1\nB,.03,.02,-.04\n", "Transpose"),
    "calendar": (
        pd.DataFrame(RETURNS["Ab"].to_numpy()[:24].reshape(2, 12), [2019, 2020], DATES[:12].strftime("%b")).to_csv(),
        "each month",
    ),
    "own dates": ("Date,A,Date,B\n2020-01-02,10,2020-01-02,20\n2020-01-03,11,2020-01-06,21\n", "line 3.*Align"),
    "spoiled asset": (RETURNS.assign(D="#REF!").to_csv(), "column D.*--columns"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_doubtful_layouts_are_refused(form):
    with pytest.raises(jk.InputError, match=REFUSED[form][1]):
        read(REFUSED[form][0])


def test_coins_trade_at_weekends():
    coins = (2.3 * RETURNS).set_axis(pd.date_range("2020-01-01", periods=30))
    np.testing.assert_allclose(read(coins.to_csv()), coins)


@pytest.mark.parametrize(
    "content",
    [
        "weight,asset\n0.6,Ab\n0.4,7203\n",
        "asset,weight,price,remarks\nAb,0.6,12,checked\n7203,0.4,30,\n",
        '[{"weight": 0.6, "asset": "Ab", "cap": 0.5}, {"weight": 0.4, "asset": "7203", "cap": 0.5}]',
        '{"x": [0.6, 0.4, 0], "names": null}',
    ],
)
def test_candidates_with_other_columns(content):
    np.testing.assert_allclose(admitted(content), [0.6, 0.4, 0])


@pytest.mark.parametrize(
    "content", ["[{}]", '[{"asset": "Ab", "old": 0.5, "new": 1}]', "asset,old,new\nAb,1,0\n=C,0,1"]
)
def test_candidates_without_one_clear_value_are_refused(content):
    with pytest.raises(jk.InputError):
        admitted(content)


def test_typed_decimal_commas():
    assert read_decision("0,6;0,4;0", PROBLEM.names, True)[0] == [0.6, 0.4, 0]


def test_a_windows_path_in_a_spec_is_not_read_as_escapes(tmp_path):
    (tmp_path / "spec.toml").write_text(r'source = "data\returns.csv"')
    with pytest.raises(jk.InputError, match="forward slashes"):
        read_spec(tmp_path / "spec.toml")


def test_quoted_numbers_in_a_spec(tmp_path):
    (tmp_path / "spec.toml").write_text('repetitions = "2"\nconfidence = "0.9"\n[grid]\nn = ["8", 16]')
    assert read_spec(tmp_path / "spec.toml") == {"repetitions": 2, "confidence": 0.9, "grid": {"n": [8, 16]}}
