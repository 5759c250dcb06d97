"""Real studies for the tests, from the folder that the `shared` fixture gives."""

from functools import cache

import pandas as pd

from hartjax.data.choices import ChoiceData


@cache
def bank(shared):
    """946 people, 14,799 paired choices among credit cards (Allenby and Ginter 1995)."""
    choices, people = _tables(shared, "bank")
    return ChoiceData.from_bayesm({"choiceAtt": choices, "demo": people})


@cache
def margarine(shared):
    """516 households, 4,470 purchases among 10 margarines (Allenby and Rossi 1991)."""
    choices, people = _tables(shared, "margarine")
    return ChoiceData.from_bayesm({"choicePrice": choices, "demos": people})


def _tables(shared, study):
    return [pd.read_csv(shared / "data" / f"{study}_{part}.csv") for part in ("choices", "demo")]
