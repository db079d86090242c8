"""Candidates in the layouts that brokers, fund companies and Python write. The numbers are made up."""

import numpy as np
import pytest

import jkengine as jk
from jkengine.io.sources import load_candidate
from tests.helpers import outside_data

NAMES = ["AAA", "BBB", "CCC"]
PROBLEM = jk.Portfolio(jk.Normal([1.01] * 3, 0.001 * np.eye(3)), names=NAMES)
FORMS = {
    "broker": """Account,Symbol,Name,Quantity,Price,Current Value,Total Gain/Loss Percent,Percent Of Account
X1,SWEEP**,HELD IN MONEY MARKET,,,"$2,500.00",,20.00%
X1,CCC,C TOTAL BOND,25,$80.00,"$2,000.00",-1.5%,16.00%
X1,AAA,A INC,10,$500.00,"$5,000.00",+12%,40.00%
X1,BBB,B INC,40,$75.00,"$3,000.00",+3%,24.00%
X1,Pending Activity,,,,,,

"The data are for information only, and so on."
"Date downloaded 01/02/2024"
""",
    "positions": """"Positions for account ...123 as of 09:15 PM ET, 2024/01/02"

"Symbol","Description","Qty","Price","Market Value","Security Type"
"AAA","A INC","10","$500","$5,000","Equity"
"BBB","B INC","40","$75","$3,000","Equity"
"CCC","C INC","25","$80","$2,000","Equity"
"Cash & Cash Investments","--","--","--","$750","Cash and Money Market"
"Account Total","--","--","--","$10,750","--"
""",
    "fund": """Some Index Fund
Fund Holdings as of,"Jan 02, 2024"
Shares Outstanding,"1,200,000.00"
Stock,"-"

Ticker,Name,Asset Class,Market Value,Weight (%),Notional Value,Shares
AAA,A INC,Equity,"4,950.00",49.50,"4,950.00",10.00
BBB,B INC,Equity,"2,970.00",29.70,"2,970.00",40.00
CCC,C INC,Equity,"1,980.00",19.80,"1,980.00",25.00
XCSH,TREASURY SWEEP,Cash,100.00,1.00,100.00,100.00
""",
    "lots": "Symbol,Market Value\nAAA,2000\nBBB,3000\nAAA,3000\nCCC,2000\n,10000\n",
    "quantities and prices": "Symbol,Shares,Price\nAAA,10,500\nBBB,40,75\nCCC,25,80\n",
    "money without a header": "AAA,$5000\nBBB,$3000\nCCC,$2000\nTotal,$10000\n",
    "German": "Depot\nName;Stück;Kurswert\nAAA;10;5.000,00 €\nBBB;40;3.000,00 €\nCCC;25;2.000,00 €\nSumme;;10.000,00",
    "percent without the sign": "AAA,50\nBBB,30\nCCC,20\n",
    "across with a total": "AAA,BBB,CCC,Total\n50,30,20,100\n",
    "ranked": "#,Ticker,Weight\n1,AAA,0.5\n2,BBB,0.3\n3,CCC,0.2\n",
    "value and weight": "Ticker,Value,Weight\nAAA,7,0.5\nBBB,1,0.3\nCCC,1,0.2\n",
    "remark": '// exported\n{"AAA": 0.5, "BBB": 0.3, "CCC": 0.2}',
    "counted": "3\n0.5\n0.3\n0.2\n",
    "dict": "{'CCC': np.float64(0.2), 'AAA': 0.5, 'BBB': 0.3,}",
    "ordered dict": "OrderedDict([('AAA', 0.5), ('BBB', 0.3), ('CCC', 0.2)])",
    "records": str(
        [{"symbol": name, "qty": 1, "marketValue": value} for name, value in zip(NAMES, (50, 30, 20), strict=True)]
    ),
}


def loaded(tmp_path, text, problem=PROBLEM):
    (tmp_path / "candidate").write_text(text, encoding="utf-8")
    return load_candidate(problem, tmp_path / "candidate")


@pytest.mark.parametrize("form", FORMS)
def test_every_export_gives_the_same_weights(tmp_path, form):
    x, notes = loaded(tmp_path, FORMS[form])
    np.testing.assert_allclose(x, [0.5, 0.3, 0.2])
    assert ("in cash" in " ".join(notes)) == (form in ("broker", "positions", "fund"))


def test_cash_goes_to_an_asset_of_that_name(tmp_path):
    problem = jk.Portfolio(jk.Normal([1.01] * 4, 0.001 * np.eye(4)), names=[*NAMES, "Cash"])
    np.testing.assert_allclose(loaded(tmp_path, FORMS["broker"], problem)[0], [0.4, 0.24, 0.16, 0.2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Ticker,Shares\nAAA,50\nBBB,30\nCCC,20\n", "quantities, which are not weights"),
        ("Symbol,Market Value\nZZZ,100\nAAA,500\n", "names 'ZZZ'"),
        ("Name,Market Value\nAAA,500\nBBB,100\nTotal Bond Market,300\n", "names 'Total Bond Market'"),
        ("name,value\nAAA,0.6\nBBB,0.6\n", "sum to 1.2"),
        ("Ticker,Weight (%)\nAAA,50\nBBB,30\n", "sum to 0.8"),
        ("Ticker,Old weight,New weight\nAAA,1,0\nBBB,0,1\n", "'Old weight', 'New weight'"),
        ("Ticker,Market Value\nAAA,--\nBBB,10\n", "'--' is not a number"),
        ("{'AAA': __import__('os').getpid()}", "not valid JSON"),
    ],
)
def test_doubtful_holdings_are_refused(tmp_path, text, message):
    with pytest.raises(jk.InputError, match=message):
        loaded(tmp_path, text)


def test_a_decision_that_is_no_portfolio_keeps_its_numbers(tmp_path):
    assert loaded(tmp_path, "name,value\nwheat,50\ncorn,30\nbeet,20\n", jk.examples.farmer())[0].tolist() == [
        50,
        30,
        20,
    ]


def test_words_in_any_case():
    assert load_candidate(PROBLEM, "EQUAL")[0] == pytest.approx(load_candidate(PROBLEM, " Optimal")[0], abs=1e-6)
    assert jk.exact_gap(PROBLEM, "Equal") < 1e-12


def test_reported_candidates():
    files = sorted(outside_data("inputs/reported").glob("w-*"))
    np.testing.assert_allclose([load_candidate(PROBLEM, file)[0] for file in files], [[0.5, 0.3, 0.2]] * 6)
