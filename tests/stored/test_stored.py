"""Stored fits of every format open, and answer as they did when they were written."""

import pandas as pd
import pytest

import hartjax as hj
from hartjax.results.storage import FORMAT_VERSION
from tests.stored.cases import CASES, answers

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_a_stored_fit_answers_as_it_did(case):
    found = answers(case.fit, case.record["tasks"])
    for name, columns in case.record["answers"].items():
        then = pd.DataFrame(columns)
        now = pd.DataFrame(found[name][list(then)].to_dict("list"))  # a later version may add some
        pd.testing.assert_frame_equal(now, then, rtol=1e-4, atol=1e-5, obj=name)


def test_every_kind_of_fit_is_stored_in_the_current_format():
    kinds = {name for name in hj.__all__ if name.endswith("Fit")} - {"Fit"}
    current = [case for case in CASES if case.path.parent.name == f"format_{FORMAT_VERSION}"]
    assert {type(case.fit).__name__ for case in current} == kinds
