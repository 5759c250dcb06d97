import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hartjax.data.ids import match_units

SPELLINGS = [int, float, str, "{}.0".format, " {} ".format, "{:09d}".format]


@given(
    st.lists(st.integers(0, 10**8), min_size=2, max_size=6, unique=True),
    st.sampled_from(SPELLINGS),
    st.sampled_from(SPELLINGS),
)
def test_an_id_matches_however_each_side_spells_it(ids, one, other):
    known = pd.Index([one(value) for value in ids[1:]])
    found = match_units(known, [other(value) for value in ids[::-1]])
    assert found.tolist() == list(range(len(ids) - 2, -2, -1))


@pytest.mark.parametrize(
    ("known", "wanted", "expected"),
    [
        (["007", "7"], [7, "007", "07"], [1, 0, -1]),
        (["7"], ["007", "7"], [-1, 0]),
        (["a", "A"], ["A", "a", None, "a"], [1, 0, -1, 0]),
        ([2**62 + 1, 2**62], [str(2**62)], [1]),
        (["1.10", "1.1"], ["1.1"], [1]),
        ([], [1], [-1]),
        ([1], [], []),
    ],
)
def test_different_ids_stay_apart(known, wanted, expected):
    assert match_units(pd.Index(known), wanted).tolist() == expected
