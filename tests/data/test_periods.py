import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hartjax.data.periods import Calendar

FREQUENCIES = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}


def column(*values):
    return pd.Series(values, name="when")


@settings(derandomize=True, max_examples=40, deadline=None)
@given(
    first=st.dates(datetime.date(1900, 1, 1), datetime.date(2100, 1, 1)),
    days=st.lists(st.integers(0, 900), max_size=6),
    period=st.sampled_from(list(FREQUENCIES)),
)
def test_dates_fall_in_the_periods_of_pandas(first, days, period):
    dates = column(*(pd.Timestamp(first) + pd.Timedelta(days=day) for day in [*days, 0, 900]))
    calendar = Calendar.learn(dates, period)
    positions, expected = calendar.positions(dates), dates.dt.to_period(FREQUENCIES[period])
    assert list(calendar.starts(positions)) == list(expected.dt.start_time)
    assert (positions.min(), positions.max()) == (0, calendar.size - 1)


@pytest.mark.parametrize(
    "values",
    [
        ("2024-01-31", "2024-04-01"),
        ("31/01/2024", "01/04/2024"),
        ("2024-01", "2024-04"),
        (datetime.date(2024, 1, 5), datetime.date(2024, 4, 30)),
        (pd.Period("2024-01"), pd.Period("2024-04")),
    ],
)
def test_dates_go_by_month_and_gaps_count(values):
    calendar = Calendar.learn(column(*values), None)
    assert list(calendar.starts(calendar.through()).month) == [1, 2, 3, 4]
    assert calendar.positions(column("2023-12-31", "2024-06-15")).tolist() == [-1, 5]


def test_numbers_are_binned_from_the_first():
    calendar = Calendar.learn(column(3, 6, 7, 14), 4)
    assert calendar.positions(column(2, 3, 6, 7, 14, 15)).tolist() == [-1, 0, 0, 1, 2, 3]
    assert calendar.starts(calendar.through(15)).tolist() == [3, 7, 11, 15]
    assert Calendar.learn(column(0, 0.3), 0.1).size == 4


@pytest.mark.parametrize(
    ("values", "period", "message"),
    [
        (("01/02/2024", "03/04/2024"), None, "'when'.*'01/02/2024'.*can be read as"),
        (("2024-01-31", "2024-02-30"), None, "'when'.*fit no one format"),
        (("spring", "autumn"), None, "Cannot read 'spring' in 'when'"),
        (("2024-01", "soon"), None, "Cannot read 'soon'"),
        ((1, np.inf), None, "Cannot read 'inf'"),
        ((1, None), None, "empty in data row 2"),
        ((202401, 202412, 202501), None, "202401 that could be dates"),
        ((0.5, 1.5), None, "fractions such as 0.5"),
        (("2024-01-01", "2024-01-31"), None, "'when' runs from 2024-01-01 .* a single period"),
        ((1, 5000), None, "5,000 periods"),
        ((1, 5), "month", "is a number, but period='month'"),
        (("2024-01-01", "2024-03-01"), 7, "is a date, but period=7"),
        ((1, 5), "fortnight", "period is 'fortnight'"),
        ((1, 5), 0, "period is 0"),
    ],
)
def test_unusable_times_are_named(values, period, message):
    with pytest.raises(ValueError, match=message):
        Calendar.learn(column(*values), period)


def test_later_times_must_suit_the_calendar():
    calendar = Calendar.learn(column("2024-01-01", "2024-06-01"), None)
    for until, message in [(7, "is a number"), ("2204-01-01", "more than"), ("2020-01", "first")]:
        with pytest.raises(ValueError, match=message):
            calendar.through(until)
