"""Files that could pass for another problem. Each gives the right one, or a message that names the cause."""

import io
import os

import numpy as np
import pandas as pd
import pytest

import jkengine as jk
from jkengine.io.decisions import read_decision
from jkengine.io.sources import load_candidate, load_source
from jkengine.solvers import highs
from tests.cli.test_commands import run as run
from tests.helpers import outside_data, run_python
from tests.io.test_scenario_models import write_stock_folder
from tests.io.test_smps import write

CORE = """NAME bakery
ROWS
 N profit
 L oven
 L baked
 L asked
COLUMNS
    bake profit -2 oven 1
    bake baked -1
    sell profit 5 baked 1
    sell asked 1
RHS
    RHS oven 10 asked 4
ENDATA
"""
TIME = "TIME bakery\nPERIODS\n    bake oven NOW\n    sell baked LATER\nENDATA\n"
STOCH = "STOCH bakery\nINDEP DISCRETE\n    RHS asked 4 LATER 0.5\n    RHS asked 8 LATER 0.5\nENDATA\n"


@pytest.mark.parametrize("head", ["*SENSE:Maximize\n", "OBJSENSE\n MAX\n", "OBJSENSE MAX\n"])
def test_a_maximum_as_pulp_writes_it(tmp_path, head):
    best = jk.exact(jk.read_smps(write(tmp_path, head + CORE, TIME, STOCH)))
    assert (best.value, best.x[0]) == pytest.approx((5 * 6 - 2 * 8, 8))


def test_two_senses_are_refused_and_an_index_is_followed(tmp_path):
    with pytest.raises(jk.InputError, match="contradicts"):
        jk.read_smps(write(tmp_path, "*SENSE:Maximize\nOBJSENSE\n MIN\n" + CORE, TIME, STOCH))
    write(tmp_path, "*SENSE:Maximize\n" + CORE, TIME, STOCH)
    (tmp_path / "other.sto").write_text(STOCH.replace("8", "9"))
    (tmp_path / "other.smps").write_text("a.COR\r\nb.time\r\nc.sto\r\n")
    assert jk.exact(load_source(str(tmp_path / "other.smps"), {})[0]).value == pytest.approx(14)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("stock + late - 1", "constant on its left"),
        ("1.5e0 + stock + late", "constant on its left"),
        ("stock\n + 3\n + late", "constant on its left"),
        ("2 (stock + late)", "brackets"),
        ("2 ( stock ) + late", "brackets|cannot be read"),
        ("stock/2 + late", "division"),
    ],
)
def test_arithmetic_that_highs_would_misread_is_refused_with_its_row(tmp_path, row, message):
    write_stock_folder(tmp_path, low_lp=lambda text: text.replace("stock + late", row))
    with pytest.raises(jk.InputError, match=f"low.lp.*({message})"):
        jk.read_scenarios(tmp_path)


def test_exponents_and_indexed_names_are_no_arithmetic(tmp_path):
    def changed(text):
        return text.replace("stock + late", "1e+0 stock + 10E-1 late + 0").replace("late", "late(1_2)")

    assert jk.exact(jk.read_scenarios(write_stock_folder(tmp_path, low_lp=changed, high_lp=changed))).value == 9


@pytest.mark.parametrize("kind", ["Arc", "Disjunct"])
def test_pyomo_components_that_are_not_read_are_refused(kind):
    pyo = pytest.importorskip("pyomo.environ")
    from mpisppy.utils.sputils import attach_root_node
    from pyomo import gdp, network

    def scenario(name, is_expanded=False):
        model = pyo.ConcreteModel()
        model.stock, model.need = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(int(name), 9))
        model.cost = pyo.Objective(expr=model.stock)
        if kind == "Arc":
            model.out, model.into = (network.Port(initialize={"flow": one}) for one in (model.stock, model.need))
            model.link = network.Arc(source=model.out, destination=model.into)
        else:
            model.link = gdp.Disjunct()
            model.link.enough = pyo.Constraint(expr=model.stock >= model.need)
        if is_expanded:
            pyo.TransformationFactory("network.expand_arcs").apply_to(model)
        attach_root_node(model, model.stock, [model.stock])
        return model

    with pytest.raises(jk.InputError, match=f"link is a {kind}"):
        jk.from_pyomo(scenario, ["2", "5"])
    if kind == "Arc":
        assert jk.exact(jk.from_pyomo(scenario, ["2", "5"], is_expanded=True)).value == pytest.approx(5)


def weights(text, column=None):
    found = dict(read_decision(io.StringIO(text.replace(" / ", "\n")), ["P", "Q"], True, column=column)[0].items())
    return [found["P"], found["Q"]]


@pytest.mark.parametrize(
    "text",
    [
        "Ticker,Currency,Value,Value (EUR) / P,EUR,750,750 / Q,JPY,40000,250",
        "Ticker,Shares,Price,Ccy,Market Value / P,75,10,USD,750 / Q,10,4000,JPY,250",
        "Ticker,Currency,Value / P,USD,$750 / Q,JPY,$250",
        "Ticker,Currency,Value / P,CHF,750 / Q,CHF,250",
        "Ticker,Currency,Currency hedged,Value / P,chf,Yes,750 / Q,CHF,No,250",
        "Ticker,Currency,Weight / P,USD,75% / Q,JPY,25%",
        "Ticker,Name,Sector,Land,Place,Style,Weight / P,P Inc,Tech,US,NYSE,Growth,75 / Q,Q AG,Oil,DE,Xetra,Value,25",
        "Ticker,Klasse,Gewichtung (%) / P,Aktien,60 / Q,Aktien,20 / EUR,Geldmarkt,20",
    ],
)
def test_holdings_are_added_up_in_one_currency(text):
    assert weights(text) == pytest.approx([0.75, 0.25])


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("Ticker,Währung,Value / P,EUR,750 / Q,JPY,40000", "EUR, JPY"),
        ("Ticker,Shares,Price,Currency / P,75,10,GBP / Q,10,2500,GBp", "GBP, GBp"),
        ("Ticker,Shares,Price,Currency / P,75,10,ＧＢＰ. / Q,10,2500,gbp", "GBP, gbp"),
        ("Ticker,Currency,Value / P,Euro,750 / Q,Yen,40000", "EURO, YEN"),
        ("Ticker,Value / P,$750 / Q,¥40000", r"\$, ¥"),
        ("Ticker,Shares,Price / P,75,€10 / Q,10,¥4000", "€, ¥"),
    ],
)
def test_several_currencies_are_refused(text, named):
    with pytest.raises(jk.InputError, match=named):
        weights(text)


def test_a_column_that_is_not_recognised_can_be_named(tmp_path, run):
    text = "Titolo,Pezzi,Carico,Controvalore / Stocks,5,900,750 / Bonds,2,100,250"
    (path := tmp_path / "w.csv").write_text(text.replace(" / ", "\n"))
    command = ["certify", "example-returns", "--columns", "Stocks,Bonds", "--candidate", path, "--tolerance", "1bp"]
    assert "'Pezzi', 'Carico', 'Controvalore'. Name the one to use with --holdings-column" in run(*command, status=2)[1]
    chosen = run(*command, "--holdings-column", "controvalore", "--json")[0]["candidate"]
    assert chosen == {"Stocks": 0.75, "Bonds": 0.25}


def test_typed_weights_may_be_longer_than_a_files_name():
    problem = jk.Portfolio(jk.Normal(np.ones(100), np.eye(100) / 1e3))
    assert load_candidate(problem, ",".join(["0.0100"] * 100))[0] == pytest.approx(np.full(100, 0.01))


def market(rows=120, seed=0):
    returns = np.random.default_rng(seed).normal(0.005, 0.04, (rows, 3)).round(5)
    return pd.DataFrame(returns, pd.date_range("2010-01-31", periods=rows, freq="ME", name="Date"), list("ABC"))


def read(frame, **options):
    return jk.read_returns(io.StringIO(frame.to_csv()), **options)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("unit", "kind"), [(1, "cumulative"), (100, "cumulative-percent")])
def test_cumulative_returns_are_told_from_returns(seed, unit, kind):
    returns = market(seed=seed)
    cumulative = unit * ((1 + returns).cumprod() - 1)
    with pytest.raises(jk.InputError, match="--kind cumulative"):
        read(cumulative)
    np.testing.assert_allclose(read(cumulative, kind=kind), returns[1:], atol=1e-9)


def test_a_riskless_rate_and_smoothed_returns_are_not_cumulative():
    table = market().assign(bills=np.linspace(-0.0005, 0.004, 120), property=market(seed=1)["A"].ewm(alpha=0.4).mean())
    np.testing.assert_allclose(read(table), table)


@pytest.mark.parametrize("order", ["ohlc", "cohl", "hlc", "lcoh"])
def test_quotes_are_known_by_their_numbers(order):
    close, noise = 100 * (1 + market()["A"]).cumprod(), np.abs(market(seed=1).to_numpy().T) / 2
    opening = close.shift(fill_value=100)
    quotes = {"o": opening, "c": close}
    quotes |= {"h": np.maximum(opening, close) * (1 + noise[0]), "l": np.minimum(opening, close) * (1 - noise[1])}
    table = pd.DataFrame({f"列{field}": quotes[field] for field in order})
    with pytest.raises(jk.InputError, match="列h is always the highest.*--columns.*列c"):
        read(table)
    np.testing.assert_allclose(read(table, columns=["列c"])["列c"], market()["A"][1:], atol=1e-9)


def test_securities_whose_prices_never_cross_are_no_quotes():
    one = (1 + market()["A"]).cumprod()
    fees = pd.DataFrame(
        {name: 100 * one * (1 - fee) ** np.arange(120) for name, fee in zip("ABC", (0, 3e-4, 9e-4), strict=True)}
    )
    for prices in ((1 + market()).cumprod() * [10, 300, 9000], fees):
        assert read(prices).shape == (119, 3)


def spoiled(rows, value):
    prices = 100 * (1 + market()).cumprod()
    prices.iloc[rows, 1] = value(prices.iloc[rows, 1].to_numpy())
    return prices


@pytest.mark.parametrize(
    "prices",
    [
        spoiled(slice(50, 51), lambda price: 100 * price),
        spoiled(slice(119, 120), lambda price: 100 * price),
        spoiled(slice(0, 1), lambda price: 100 * price),
        spoiled(slice(80, 120), lambda price: price[0]),
        spoiled(slice(0, 70), lambda price: price[-1]),
    ],
)
def test_a_faulty_price_is_refused_unless_it_is_accepted(prices):
    with pytest.raises(jk.InputError, match="B .*--accept-suspect"):
        read(prices)
    with pytest.warns(jk.JKWarning):
        np.testing.assert_allclose(read(prices, accept_suspect=True), prices.pct_change()[1:], atol=1e-9)


@pytest.mark.may_warn("other units", "is unchanged for")
def test_a_crash_a_halt_and_cash_are_read():
    crash, halt = spoiled(slice(60, 120), lambda price: price / 20), spoiled(slice(60, 68), lambda price: price[0])
    for prices in (crash, halt, crash.assign(cash=100.0)):
        np.testing.assert_allclose(read(prices), prices.pct_change()[1:], atol=1e-9)


def test_exchange_rates_with_a_block_of_headers_and_gaps():
    rates = (1 + market()).cumprod() * [0.9, 0.02, 0.00006]
    text = "Series,a,b,c\nMultiplier:,1,1,1\nUnit:,x,y,z\n" + rates.round(6).to_csv()
    assert jk.read_returns(io.StringIO(text)).shape == (119, 3)
    rates.iloc[:70, 0], rates.iloc[60:, 1] = np.nan, np.nan
    with pytest.raises(jk.InputError, match="A in 70 rows, B in 60 rows.*--columns"):
        jk.read_returns(io.StringIO(rates.to_csv(na_rep="ND")), missing="drop")


@pytest.mark.parametrize("name", ["converted", "local-and-euro", "mostly-text", "german-cash"])
def test_reported_holdings(name):
    problem = load_source(str(outside_data("inputs/reported/returns.csv")), {})[0]
    x = load_candidate(problem, outside_data(f"inputs/misread/w-{name}.csv"))[0]
    assert x == pytest.approx([0.5, 0.3, 0.2])


def test_presolves_infeasible_is_confirmed(monkeypatch):
    """As HiGHS 1.11 does on some unbounded programs."""
    import highspy
    from scipy import sparse

    def hasty(model, plain=highs._run):
        return plain(model) if model.getOptions().presolve == "off" else highspy.HighsModelStatus.kInfeasible

    monkeypatch.setattr(highs, "_run", hasty)
    for upper, outcome in ((np.inf, highs.UNBOUNDED), (0.5, highs.INFEASIBLE)):
        model = highs.load(-np.ones(1), sparse.eye_array(1), np.array([[0], [upper]]), np.array([[1], [np.inf]]))
        assert highs.in_own_thread(highs.solve)(model) == outcome


HUGE, NESTED = "9" * 400, "[" * 100_000 + "]" * 100_000


@pytest.mark.parametrize("number", [HUGE, "9" * 5000, NESTED], ids=["400 digits", "5000 digits", "nested"])
def test_outlandish_json_and_toml_get_a_message(tmp_path, run, monkeypatch, number):
    monkeypatch.chdir(tmp_path)
    write_stock_folder(tmp_path / "listed", low_nonants_json=lambda text: text.replace("0.5", number))
    (tmp_path / "w.json").write_text(f'{{"Stocks": {number}, "Bonds": 0.5}}')
    (tmp_path / "g.json").write_text(f'{{"Stocks": {{"x": {number}}}}}')
    commands = ["solve listed", "gap example-returns --candidate w.json", "solve example-returns --groups g.json"]
    for key in ("seed", "truth", "confidence", "repetitions", "costs", "candidate", "grid.n"):
        value = f"[{number}]" if key in ("candidate", "grid.n") else number
        (tmp_path / f"{key}.toml").write_text(f'source = "example-returns"\n{key} = {value}\n')
        commands.append(f"sweep {key}.toml --out study")
    (tmp_path / "old").mkdir()
    (tmp_path / "old" / "manifest.json").write_text(number)
    for command in (
        *commands,
        "report old",
        f"gap etf14 -n {HUGE}",
        f"certify etf14 --tolerance 1 --max-scenarios {HUGE}",
    ):
        assert "error: " in run(*command.split(), status=2)[1]


CAPPED = """
import resource, sys
import jkengine as jk
from jkengine.cli.main import main
from jkengine.io.smps import read
from jkengine.io.tables import returns
import openpyxl
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_CPU, (40, 40))
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
resource.setrlimit(resource.RLIMIT_AS, (used + 2**32,) * 2)
try:
    print({call})
except jk.InputError as error:
    print(error)
assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before < 400_000
"""


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/proc/self/statm"), reason="needs Linux's limits")
def test_a_small_input_has_a_small_cost(tmp_path):
    import openpyxl

    for name, stray in (("formatted", None), ("filled", "x")):
        page = (book := openpyxl.Workbook()).active
        page.append(["A", "B"])
        for row, values in enumerate(np.random.default_rng(0).normal(0, 0.01, (3000, 2)).tolist(), 2):
            page.append(values)
            page.cell(row, 16384, stray).number_format = "0.00"
        book.save(tmp_path / f"{name}.xlsx")
    count = 10_000
    rows = "".join(f" G r{j}\n" for j in range(count))
    core = f"NAME a\nROWS\n N cost\n{rows}COLUMNS\n    x cost 1\n" + "".join(f"    y r{j} 1\n" for j in range(count))
    stoch = "".join(f" SC s{j} ROOT {1 / count} LATER\n    RHS r{j} 1\n" for j in range(count))
    time = "TIME a\nPERIODS\n    x cost NOW\n    y r0 LATER\nENDATA\n"
    write(tmp_path, core + "RHS\nENDATA\n", time, f"STOCH a\nSCENARIOS DISCRETE\n{stoch}ENDATA\n")
    for call, answer in (
        (f"jk.read_returns({str(tmp_path / 'formatted.xlsx')!r}).shape", "(3000, 2)"),
        (f"jk.read_returns({str(tmp_path / 'filled.xlsx')!r})", "empty cells"),
        (f"jk.read_smps({str(tmp_path)!r})", "over the limit"),
        ("jk.value_of_information(jk.examples.etf14(), m=10**9)", "Lower m"),
    ):
        assert answer in run_python(CAPPED.format(call=call))


def test_a_constraint_looks_each_name_up_once(monkeypatch):
    from jkengine import _labels
    from jkengine.problems.portfolio.constraint_text import ConstraintParser
    from jkengine.problems.portfolio.groups import Meaning

    names, calls, folded = [f"Asset{j}" for j in range(1000)], [], _labels.folded
    monkeypatch.setattr(_labels, "folded", lambda name: calls.append(name) or folded(name))
    parser = ConstraintParser({name: Meaning(row) for name, row in zip(names, np.eye(1000), strict=True)}, 1000)
    (row,) = parser.parse(" + ".join(names).lower() + " <= 0.5")
    assert (row.coefficients == 1).all() and row.upper == 0.5 and len(calls) <= 2 * len(names)
