import inspect

import pytest

import jkengine as jk
from jkengine._deprecation import deprecated


def test_an_old_name_keeps_its_signature_and_its_answer_and_names_the_new_one():
    old = deprecated("true_gap", jk.exact_gap, since="0.2")
    with pytest.warns(DeprecationWarning, match="true_gap is called exact_gap since jkengine 0.2") as caught:
        assert old(jk.examples.power_penalty(2), candidate=[3]) == pytest.approx(9)
    assert caught[0].filename == __file__ and inspect.signature(old) == inspect.signature(jk.exact_gap)
