"""SMPS files with the habits of other writers."""

import pytest

import jkengine as jk

CORE = """NAME shop
ROWS
 N cost
 L room
 G demand
COLUMNS
 stock cost 1 room 1
 stock demand 1
 late cost 2 demand 1
 lost cost 9 demand 1
RHS
 RHS room 8 demand 4
BOUNDS
 UP BND late 5
ENDATA
"""
TIME = "TIME shop\nPERIODS\n stock room ONE\n late demand TWO\nENDATA\n"
STOCH = """STOCH shop
SCENARIOS DISCRETE
 SC low ROOT 0.75 TWO
  RHS demand 2
 SC high low 0.25 TWO
  RHS demand 9
ENDATA
"""


def optimum(folder, core=CORE, stoch=STOCH):
    for suffix, text in (("cor", core), ("tim", TIME), ("sto", stoch)):
        (folder / f"shop.{suffix}").write_text(text)
    return jk.exact(jk.read_smps(folder))


def by_hand(room=8, late=5):
    short = [[max(demand - stock, 0) for demand in (2, 9)] for stock in range(room + 1)]
    costs = [[2 * min(one, late) + 9 * max(one - late, 0) for one in pair] for pair in short]
    return pytest.approx(min(stock + 0.75 * low + 0.25 * high for stock, (low, high) in enumerate(costs)))


def test_remarks_after_a_dollar_sign(tmp_path):
    core = CORE.replace("demand 1\n late", "demand 1 $ 5 a unit\n late").replace("G demand", "G demand $sales")
    assert optimum(tmp_path, core, STOCH.replace("demand 9", "demand 9   $peak season")).value == by_hand()
    assert optimum(tmp_path, CORE.replace("lost", "$lost").replace("cost", "$cost")).value == by_hand()


@pytest.mark.parametrize("room", [8, 3])
def test_a_root_scenario_may_restate_the_first_stage(tmp_path, room):
    stoch = STOCH.replace("0.75 TWO", f"0.75 ONE\n  RHS room {room}\n  stock cost 1")
    assert optimum(tmp_path, stoch=stoch).value == by_hand(room)
    with pytest.raises(jk.InputError, match="not in the second stage"):
        optimum(tmp_path, stoch=stoch.replace("demand 9", "demand 9 room 5"))


@pytest.mark.parametrize("line", ["late BND 1", "BND late 1", "UP BND late 1"])
def test_a_random_bound_needs_no_type(tmp_path, line):
    assert optimum(tmp_path, stoch=STOCH.replace("demand 9", f"demand 9\n  {line}")).value == by_hand(late=1)


@pytest.mark.parametrize(
    ("core", "words"),
    [
        (CORE.replace(" RHS room 8 demand 4", " RHS demand 4\n OTHER room 3"), "RHS set 'OTHER' with 'RHS'"),
        (CORE.replace("late 5", "late 5\n UP OTHER stock 3"), "BOUNDS set 'OTHER' with 'BND'"),
    ],
)
def test_merged_sets_are_named_in_the_result(tmp_path, core, words):
    with pytest.warns(jk.JKWarning, match=words):
        found = optimum(tmp_path, core)
    assert found.value == by_hand(room=3) and words in found.warnings[0]


def test_an_empty_row_may_hold_only_rounding(tmp_path):
    core = CORE.replace(" L room", " L room\n E spare").replace("BOUNDS", " RHS spare -5.5e-17\nBOUNDS")
    assert optimum(tmp_path, core).value == by_hand()
    with pytest.raises(jk.InputError, match="first-stage constraint spare"):
        optimum(tmp_path, core.replace("-5.5e-17", "1"))
