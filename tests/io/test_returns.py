import gzip
import io

import numpy as np
import pandas as pd
import pytest

import jkengine as jk
from jkengine import _limits
from jkengine.io.decisions import decision_file, read_decision
from jkengine.io.tables import number_grid
from jkengine.io.tables.formats import grid_of
from tests.helpers import outside_data

DATES = pd.date_range("2019-01-31", periods=31, freq="ME", name="Date")
RETURNS = pd.DataFrame(
    np.random.default_rng(1).normal(0.005, 0.04, (30, 3)).round(4), DATES[1:], ["Ab", "Zürich", "C c"]
)
PRICES = (1 + RETURNS.reindex(DATES, fill_value=0)).cumprod() * [5200, 85, 0.4]
CLEAN = RETURNS.to_csv()


def read(content, **options):
    return jk.read_returns(io.BytesIO(content if isinstance(content, bytes) else content.encode()), **options)


def saved(write):
    write(file := io.BytesIO())
    return file.getvalue()


def quotes(*fields):
    return pd.concat(
        {field: PRICES if field == fields[0] else PRICES**2 for field in fields}, axis=1, names=["Price", "Ticker"]
    )


LONG = RETURNS.rename_axis(columns="symbol").stack().rename("ret").reset_index()
SAME = {
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "carriage returns": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "tabs and padding": CLEAN.replace(",", " \t "),
    "wide digits": CLEAN.replace(",0.0", ",０.０"),
    "pipes": CLEAN.replace(",", "|"),
    "quoted": RETURNS.to_csv(quoting=1),
    "aligned": RETURNS.rename(columns={"C c": '"C c"'}).reset_index().to_string(index=False),
    "german": "sep=;\n" + RETURNS.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y"),
    "quoted decimal commas": RETURNS.to_csv(decimal=","),
    "accounting": RETURNS.map(lambda r: f"({-r:.2%})" if r < 0 else f"+{r:.2%}").to_csv(),
    "typographic minus": RETURNS.map(lambda r: f"{100 * r:.2f}\u00a0%".replace("-", "−").replace(".", ",")).to_csv(
        sep=";"
    ),
    "title and footer": f"Fund returns\nAs of,2021-07-31\n\n{CLEAN}\nMean,0.1,0.2,0.3\nSource: made up\n",
    "empty rows and columns": "".join(f",{line},,\n,,,,,,\n" for line in CLEAN.splitlines()),
    "repeated header": CLEAN.replace("2020-01-31", CLEAN.splitlines()[0] + "\n# page 2\n2020-01-31"),
    "no dates": RETURNS.to_csv(index=False),
    "index and dates": RETURNS.reset_index().to_csv(),
    "R row names": RETURNS.to_csv(index_label=False),
    "dates last": RETURNS.assign(when=DATES[1:]).to_csv(index=False),
    "year and month": RETURNS.set_index([DATES[1:].year.rename("Year"), DATES[1:].month.rename("Month")])
    .iloc[::-1]
    .to_csv(),
    "excel days": RETURNS.set_axis((DATES[1:] - pd.Timestamp("1899-12-30")).days.rename("Date")).iloc[::-1].to_csv(),
    **{
        layout: PRICES.iloc[::-1].to_csv(date_format=layout)
        for layout in (
            "%Y%m%d",
            "%Y%m",
            "%d/%m/%Y",
            "%m/%d/%y",
            "%b %d, %Y",
            "%d-%b-%y",
            "%b-%y",
            "%Y-%m-%d 00:00:00-05:00",
            "%YM%m",
            "%B %Y",
        )
    },
    "percent": "Prose, with a comma.\n\n"
    + (100 * RETURNS).rename_axis(None).to_csv(date_format="%Y%m")
    + "\n Annual\n,Ab,Zürich,C c\n2020,1,2,3\n2021,4,5,6\n",
    "gross": (1 + RETURNS).to_csv(),
    "rebased prices": (PRICES / PRICES.iloc[0]).to_csv(),
    "dollars": PRICES.map("${:,.8f}".format).to_csv(),
    "euros": PRICES.map(lambda p: f"{p:_.8f} €".replace(".", ",").replace("_", ".")).to_csv(sep=";"),
    "field over ticker": quotes("Adj Close", "Close", "Volume").to_csv(),
    "ticker over field": quotes("Close", "Open", "Volume").swaplevel(axis=1).to_csv(),
    "long": LONG.to_csv(index=False),
    "long quotes": quotes("Close", "Volume").stack().reset_index().to_csv(),
    "workbook": saved(lambda file: RETURNS.to_excel(file, startrow=2, startcol=1)),
    "parquet": saved(PRICES.to_parquet),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_returns(form):
    table = read(SAME[form])
    assert list(table.columns) == list(RETURNS.columns)
    np.testing.assert_allclose(table, RETURNS, atol=1e-7)


def test_the_public_forms_give_the_same_returns():
    clean = jk.read_returns(outside_data("inputs/clean.csv"))
    for path in outside_data("inputs/same").iterdir():
        np.testing.assert_allclose(jk.read_returns(path), clean, atol=1e-7, err_msg=path.name)


def with_cell(frame, value):
    changed = frame.astype(object)
    changed.iloc[4, 1] = value
    return changed.to_csv()


AMBIGUOUS_DATES = (
    PRICES.iloc[:4].set_axis(pd.Index(["01/02/2020", "02/01/2020", "01/03/2020", "03/01/2020"], name="Date")).to_csv()
)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_cell(RETURNS, ""), "line 6: the value of Zürich on 2019-06-30 is missing.*--missing drop"),
        (with_cell(100 * RETURNS, -99.99), "Zürich.*-99.99, is missing"),
        (with_cell(RETURNS, "oops"), "line 6, column Zürich: the cell 'oops'"),
        (with_cell(RETURNS, "inf"), "'inf' is not a number"),
        (with_cell(RETURNS, "1.5%"), "no % sign"),
        (with_cell(RETURNS, -3.5), "loss of over 100%"),
        (with_cell(RETURNS, "0,05"), "mixes decimal points and decimal commas"),
        (with_cell(PRICES, -1), "Zürich on 2019-05-31, -1, is not a positive price"),
        (CLEAN.replace("C c", "Ab"), "two columns named Ab"),
        (CLEAN.replace("2019-03-31", "2019-02-28"), "2019-02-28 appears twice"),
        (CLEAN.replace("2019-03-31", "2019-13-31"), "'2019-13-31' is not a date"),
        (CLEAN.replace("2019-03-31,", "2019-03-31,0.1,"), "line 3 has 5 cells"),
        (CLEAN.splitlines()[0], "no rows"),
        ("", "no rows"),
        (RETURNS.T.to_csv(), "Transpose"),
        (RETURNS.assign(Level=PRICES["Ab"]).to_csv(), "Level looks like prices"),
        (PRICES.assign(Volume=1000).to_csv(), "Volume, which is not an asset"),
        ((8 * RETURNS).set_axis(pd.bdate_range("2020-01-01", periods=30)).to_csv(), "--kind returns or --kind percent"),
        ((1 + RETURNS.iloc[:5]).to_csv(), "--kind gross or --kind prices"),
        (AMBIGUOUS_DATES, "--day-first"),
        ("Date;A\n2020-01-31;1,204\n2020-02-29;998\n2020-03-31;1,010\n", "--decimal"),
        (pd.concat([LONG, LONG.iloc[:1]]).to_csv(index=False), "has this date twice"),
        (CLEAN.replace("2019-03-31", '"2019-03-31'), "quotation mark"),
        (bytes(range(256)) * 9, "not a text file"),
        (b"PK\x03\x04 cut short", "workbook"),
        (gzip.compress(CLEAN.encode())[:50], "Cannot read"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 70 else "",
)
def test_doubtful_files_are_refused_with_the_cause(content, message):
    with pytest.raises(jk.InputError, match=message):
        read(content)


def test_flags_settle_what_the_file_cannot():
    dropped = read(with_cell(PRICES, "#N/A"), missing="drop")
    np.testing.assert_allclose(dropped, PRICES.drop(DATES[4]).pct_change().iloc[1:], atol=1e-12)
    np.testing.assert_allclose((1 + dropped).prod(), (1 + RETURNS).prod())
    assert "Dropped 1 of 31 rows for missing values." in dropped.attrs["notes"][1]
    assert list(read(with_cell(RETURNS, "oops"), columns="c C, ab").columns) == ["C c", "Ab"]
    assert read(AMBIGUOUS_DATES, day_first=True).index[0] == pd.Timestamp("2020-01-03")
    np.testing.assert_allclose(read(CLEAN, kind="percent"), RETURNS / 100)
    np.testing.assert_allclose(read(SAME["percent"], table=2, kind="percent"), np.arange(1, 7).reshape(2, 3) / 100)

    def two_sheets(file):
        with pd.ExcelWriter(file) as book:
            RETURNS.to_excel(book, sheet_name="one")
            (RETURNS / 2).to_excel(book, sheet_name="two")

    np.testing.assert_allclose(read(saved(two_sheets), sheet="two"), RETURNS / 2)


def test_odd_but_clear_tables():
    assert list(read(RETURNS.set_axis([7203, 6758, 9984], axis=1).to_csv()).columns) == ["7203", "6758", "9984"]
    assert read(RETURNS.to_csv(header=False, index=False)).shape == (30, 3)
    assert read(RETURNS.assign(cash=0.001).to_csv()).shape == (30, 4)
    assert read(RETURNS["Ab"].to_csv(index=False)).shape == (30, 1)
    np.testing.assert_allclose(
        read(quotes("Adj Close", "Close", "Volume").xs("Ab", axis=1, level=1).to_csv()), RETURNS[["Ab"]]
    )
    assert read(CLEAN).attrs["notes"] == ["read 30 monthly rows of 3 assets as net returns"]


def test_limits_are_enforced_before_reading(monkeypatch, tmp_path):
    monkeypatch.setattr(_limits, "MAX_FILE_BYTES", 2**20)
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(b"0" * 2**22))
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(2**40)
    for name in ("bomb.gz", "big.csv"):
        with pytest.raises(jk.InputError, match="over the limit"):
            jk.read_returns(tmp_path / name)
    with pytest.raises(jk.InputError, match="limit of 10,000"):
        read("\n".join([",".join(f"a{j}" for j in range(10_001)), *[",".join(["0.01"] * 10_001)] * 3]))


PROBLEM = jk.Portfolio.from_returns(RETURNS.set_axis(["Ab", "7203", "=C"], axis=1))


def admitted(content):
    file = io.BytesIO(content if isinstance(content, bytes) else content.encode())
    return PROBLEM._inner.decisions.admit("candidate", read_decision(file, PROBLEM.names, True)[0])[0]


@pytest.mark.parametrize(
    "content",
    [
        "Ab,7203,=C\n0.6,0.4,0\n",
        "7203, ab \n40%, 60%",
        ",Ab,7203\nweights,0.6,0.4\n",
        "0.6,0.4,0",
        "60%\n40%\n0%\n",
        "My weights\n\nasset;weight\n7203;0,4\nAB;0,6\nTotal;1\n".encode("utf-16"),
        ",0\nAb,0.6\n7203,0.4\n",
        '{"7203": 0.4, "ab": 0.6}',
        '{"upper": 1, "candidate": {"Ab": "60%", "7203": "40%"}}',
        '[{"asset": "7203", "weight": 0.4}, {"asset": "Ab", "weight": 0.6}]',
        "[0.6, 0.4, 0]",
    ],
)
def test_every_form_of_candidate_gives_the_same_weights(content):
    np.testing.assert_allclose(admitted(content), [0.6, 0.4, 0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Ab,0.6\nZz,0.4", "names 'Zz'"),
        ("Ab,Zz\n0.6,0.4", "names 'Zz'"),
        ("Ab,0.6\n7203,0.6", "sum to 1.2"),
        ("Ab,lots\n7203,0.4", "'lots' is not a number"),
        ('{"Ab": 0.5, "Ab": 0.5}', "twice"),
        ('{"Ab": 0.5,', "not valid JSON"),
        ('{"Ab": null}', "finite number"),
        ("", "no decision"),
    ],
)
def test_bad_candidates_are_refused(content, message):
    with pytest.raises(jk.InputError, match=message):
        admitted(content)


def test_written_names_are_inert_and_read_back(tmp_path):
    (tmp_path / "x.csv").write_bytes(decision_file(PROBLEM.names, np.array([0.1, 0.2, 0.7]), tmp_path / "x.csv"))
    assert "\n'=C," in (tmp_path / "x.csv").read_text()
    np.testing.assert_allclose(admitted((tmp_path / "x.csv").read_bytes()), [0.1, 0.2, 0.7])


def wide_table(seed):
    """Text of a table that is large enough for the one-pass reader, with some of a real file's oddities."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(0, 0.01, (120, 20)).round(5), pd.bdate_range("2020-01-01", periods=120))
    frame = frame.add_prefix("Ä" if seed % 2 else "A").rename_axis("date")
    for _ in range(seed % 3 * 4):
        frame.iloc[rng.integers(120), rng.choice([slice(9), slice(12, 20), slice(19, 20), slice(20)])] = np.nan
    options = [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "na_rep": "NA"}, {"quoting": 2}, {"index": False}]
    lines = frame.to_csv(**options[seed % 5]).splitlines()
    damage = ["", "", "", "", "#", "x", "inf", "1%", '"', ",", "\n", "\r", "-99.99"][seed % 13]
    row = rng.integers(35, 85)
    lines[row] = damage + lines[row] if damage == "#" else lines[row][: -7 if len(damage) > 2 else None] + damage
    return ["\n", "\r\n"][seed % 4 // 2].join(["A title", "", *lines, "", "Source: made up"])


@pytest.mark.slow
def test_the_one_pass_reader_agrees_with_the_general_one(monkeypatch):
    def outcome(text, missing):
        try:
            table = read(text, missing=missing)
        except jk.InputError as error:
            return str(error)
        return table.to_csv(), table.attrs

    taken = 0
    for seed in range(65):
        text, missing = wide_table(seed), "drop" if seed % 7 else "error"
        expected = outcome(text, missing)
        with monkeypatch.context() as patch:
            patch.setattr(number_grid, "LEAST_BYTES", 0)
            assert outcome(text, missing) == expected, seed
            if not isinstance(expected, str):
                taken += isinstance(grid_of(text.encode(), "the file"), number_grid.NumberGrid)
    assert taken > 15


def test_log_returns_and_the_empty_first_row_of_pct_change():
    np.testing.assert_allclose(read(np.log1p(RETURNS).to_csv(), kind="log"), RETURNS, atol=1e-12)
    np.testing.assert_allclose(read(PRICES.pct_change().to_csv()), RETURNS, atol=1e-12)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", "Société Générale,Hermès"),
        ("cp1252", "Münchener Rück,Telefónica"),
        ("cp1250", "Żywiec,Spółka Łódź"),
        ("cp1251", "Газпром,Лукойл"),
        ("cp932", "トヨタ,ソニー"),
        ("gbk", "中国石化,贵州茅台"),
    ],
)
def test_a_long_table_does_not_drown_its_code_page(encoding, names):
    rows = "".join(f"0.0{row % 7},-0.0{row % 5}\n" for row in range(500))
    assert list(read(f"{names}\n{rows}".encode(encoding), kind="returns")) == names.split(",")


def test_an_encoding_can_be_named():
    content = "Café,Thé\n0.01,-0.02\n-0.01,0.03\n"
    for own in ("cp850", "utf-8", "utf-16"):
        assert list(read(content.encode(own), encoding="cp850")) == ["Café", "Thé"]
    with pytest.raises(jk.InputError, match="--encoding must name a code page"):
        read(content, encoding="french")
