"""PanelData: its coding, and its errors."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hartjax.data.panel import PanelData

FRAME = pd.DataFrame(
    {
        "store": ["b", "a", "b", "a", "c", "a"],
        "sales": [3, 0, 5, 2, 7, 1],
        "price": [1.5, 2.0, 1.0, 1.8, 0.9, 2.2],
        "display": ["none", "aisle", "end", "none", "end", "aisle"],
        "size": [2, 1, 2, 1, 3, 1],
    }
)


def panel(frame=FRAME, **options):
    defaults = {"unit": "store", "outcome": "sales", "attributes": ["price", "display"]}
    return PanelData.from_long(frame, **defaults | options)


def test_the_coding():
    data = panel(characteristics=["size"], baselines={"display": "none"}, offset="size")
    assert data.coefficients == ("intercept", "price", "display[aisle]", "display[end]")
    assert data.characteristics["size"].to_dict() == {"a": 1, "b": 2, "c": 3}
    last = data._arrays.attributes[-1, 0].tolist(), data._outcome[-1, 0], data._offset[-1]
    assert last == ([1, 0.9, 0, 1], 7, 3)
    assert repr(data) == "<PanelData: 3 units, 6 rows, 4 coefficients, 1 characteristic>"


def test_the_description():
    frame = FRAME.assign(double=2 * FRAME["price"]).set_index("store")
    data = panel(frame, attributes=["price", "double", "display"], characteristics=["size"])
    text = " ".join(data.describe().split())
    for expected in (
        "units 3 rows 6, 1 to 3 per unit Outcome sales 0 to 7",
        "intercept 1 on every row price number, 0.9 to 2.2",
        "aisle in 2 rows (baseline)",
        "size number, 1 to 3 What stops a fit - The coefficients 'price', 'double' cannot",
    ):
        assert expected in text


def test_extra_coefficients_come_last_and_have_zeros():
    data = panel(attributes=["price"], intercept=False, extra_coefficients=["log_scale"])
    assert data.coefficients == ("price", "log_scale")
    assert not data._arrays.attributes[..., -1].any()


@settings(max_examples=15)
@given(st.permutations(range(len(FRAME))))
def test_the_order_of_the_rows_is_no_matter(order):
    data, shuffled = panel(), panel(FRAME.iloc[order])
    np.testing.assert_array_equal(shuffled._arrays.attributes, data._arrays.attributes)
    np.testing.assert_array_equal(shuffled._outcome, data._outcome)
    np.testing.assert_array_equal(np.array(order)[shuffled._arrays.row], data._arrays.row)


def test_new_rows_take_the_fitted_coding():
    data = panel()
    new = panel(FRAME.iloc[[4]], outcome=None, intercept=False)._recode(data._coding, data._roles)
    np.testing.assert_array_equal(new._arrays.attributes, data._arrays.attributes[-1:])
    with pytest.raises(ValueError, match="level 'window'"):
        panel(FRAME.assign(display="window"))._recode(data._coding, data._roles)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"sales": [3, 0, None, 2, 7, 1]}, {}, r"'sales' is missing at data row 3 \(unit 'b'\)"),
        ({"price": [1, 2, 3, -np.inf, 5, 6]}, {}, "'price' is infinite.* data row 4"),
        ({"display": ["a", None, "b", "a", "b", "a"]}, {}, "'display' is missing at data row 2"),
        ({"sales": [3, 0, "many", 2, 7, 1]}, {}, "must hold numbers, but has 'many'"),
        ({}, {"outcome": "sale"}, "Did you mean 'sales'"),
        ({}, {"outcome": "price"}, "named twice"),
        ({}, {"outcome": None}, "no outcome to fit"),
        ({"intercept": 1}, {"attributes": ["intercept"]}, "intercept=False"),
        ({"price": 2.0}, {}, "'intercept', 'price' cannot be told apart"),
        ({"price": 0.0}, {}, "'price' is 0 on every row"),
        ({"display": "end"}, {}, "'display' has only one level"),
    ],
)
def test_bad_input(changes, options, message):
    with pytest.raises(ValueError, match=message):
        panel(FRAME.assign(**changes), **options)._check_estimable()
