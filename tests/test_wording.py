"""Results speak in their reader's units, while attributes keep the objective's."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jkengine as jk
from jkengine._wording import to_digits, to_error
from tests.examples import run_command

TABLE = jk.examples.returns()
EQUAL = np.sort(TABLE.mean(axis=1))


def least_cvar(table=TABLE, **options):
    return jk.Portfolio.from_returns(table, risk=jk.CVaR(0.95), **options)


def first_percent(result):
    return float(re.search(r"(-?[\d.]+)% a ", str(result))[1]) / 100


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(24671.34, 25, "24,671"), (24671.34, 40, "24,670"), (0.0692994, 0.004, "0.069"), (-1e-9, 1, "0.0"), (5, 0, "5")],
)
def test_digits_follow_the_error(value, error, text):
    assert to_error(value, error) == text


@given(st.floats(-1, 1), st.floats(1, 10), st.integers(-30, 30), st.integers(-9, 3))
def test_rounding_stays_well_within_the_error_in_any_units(value, error, unit, precision):
    value, error = value * 10.0**unit, error * 10.0 ** (unit + precision)
    assert abs(float(to_error(value, error).replace(",", "")) - value) <= error / 5
    assert float(to_digits(value, 3).replace(",", "")) == pytest.approx(value, rel=0.0051, abs=1e-300)


def test_a_cvar_is_a_positive_loss_a_month_and_its_attribute_is_negative():
    result = jk.evaluate(least_cvar(), "equal", sampler="iid")
    assert first_percent(result) == pytest.approx(-EQUAL[:12].mean(), rel=0.02) and result.estimate < 0
    assert str(result).startswith("The 95% CVaR in hindsight on the table's 240 rows is about") and "% a month" in str(
        result
    )
    low, high = (float(end) / 100 for end in re.search(r"from (\S+)% to (\S+)%", str(result)).groups())
    assert (low, high) == pytest.approx((-result.upper, -result.lower), abs=1e-4)
    bound = jk.optimal_value(least_cvar(), n=400)
    assert "at least" in str(bound) and first_percent(bound) == pytest.approx(-bound.upper, abs=1e-4)


def test_a_utility_is_shown_as_the_sure_return_that_equals_it():
    result = jk.compare(jk.Portfolio.from_returns(TABLE, utility=jk.CRRA(5)), {"equal": "equal", "gold": {"Gold": 1}})
    assert first_percent(result) == pytest.approx(np.mean((1 + EQUAL) ** -4) ** -0.25 - 1, abs=1e-6)


def test_the_period_is_that_of_the_dates_in_use():
    weekly = TABLE.set_axis(pd.date_range("2020-01-03", periods=240, freq="7D"))
    decisions = {"equal": "equal", "gold": {"Gold": 1}}
    assert " a week" in str(jk.compare(least_cvar(), decisions, data=weekly))
    assert " a month" in str(jk.exact(least_cvar(TABLE.to_period("M")[::-1])))
    assert " a period" in str(jk.exact(least_cvar(TABLE.to_numpy())))
    assert " over 3 months" in str(jk.solve(least_cvar(horizon=3), n=100))


def test_data_in_percent_is_refused():
    with pytest.raises(jk.InputError, match="in percent"):
        jk.compare(least_cvar(), {"equal": "equal", "gold": {"Gold": 1}}, data=100 * TABLE + 0.5)


def test_fit_says_in_what_it_leads_and_its_page_repeats_nothing(tmp_path):
    result = jk.fit(least_cvar(), resamples=50)
    assert "It beats equal weights in 95% CVaR." in str(result)
    page = jk.plots.page(result, tmp_path / "fit.html").read_text()
    assert page.count("SmallCaps") == 1 and f"{result.x[4]:.1%}" in page


@pytest.mark.may_warn("rests on about")
def test_every_gap_has_the_same_names():
    problem = least_cvar()
    for result in (
        jk.gap(problem, "equal", n=400),
        jk.certify(problem, "equal", tolerance="5bp"),
        jk.gap_single(problem, "equal", n=2000),
        jk.gap_from_data(problem, "equal", resamples=50),
        jk.fit(problem, resamples=50),
    ):
        assert result.gap_bp == pytest.approx(1e4 * result.gap) == result.to_dict()["gap_bp"]
        assert result.upper_bp == pytest.approx(1e4 * result.upper) and "basis points a month" in str(result)


def test_frontier_writes_its_points_and_the_example_is_labelled(tmp_path, capsys):
    run_command(f"jkengine frontier example-returns --points 3 --resamples 20 --out {tmp_path / 'points.csv'}")
    points = pd.read_csv(tmp_path / "points.csv")
    np.testing.assert_allclose(points[list(TABLE)] @ TABLE.mean(), points["promised_return"])
    assert len(points) == 3 and "made up" in capsys.readouterr().err


@pytest.mark.filterwarnings("error")
def test_names_in_any_script_are_drawn_without_warnings(tmp_path):
    result = jk.compare(least_cvar(), {"均等": "equal", "🙂\U00013000": {"Gold": 1}})
    jk.plots.comparison(result).figure.savefig(tmp_path / "plot.png")
    page = jk.plots.page(result, tmp_path / "page.html").read_text(encoding="utf-8")
    assert "均等" in page and page.count("data:image/png") == 2  # One of them is for a phone.
