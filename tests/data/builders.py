"""Small tables that the tests of reading and coding share."""

import numpy as np
import pandas as pd

from hartjax.data.choices import ChoiceData

# One study in two layouts. Its second task hides the size, and was answered with None.
CHO = "41 1 2 2 1\n338\n2 1\n1 2\n2 1\n2 26\n2 1\n0 1\n0 2\n3 9\n"
DESIGN = pd.DataFrame(
    {"Version": 1, "Task": [1, 1, 2, 2], "size": [1, 2, 0, 0], "price": [2, 1, 1, 2]}
)

QUALTRICS = """\
ResponseId,age,Q1,F-1-1,F-1-1-1,F-1-2-1,F-1-2,F-1-1-2,F-1-2-2
Response ID,Your age?,Which plan?,F-1-1,F-1-1-1,F-1-2-1,F-1-2,F-1-1-2,F-1-2-2
R_1,30,Plan B,Fee,None,$5,Term,long,short
R_2,41,Plan A,Term,long,short,Fee,$5,None
R_3,52,,Fee,$5,$5,Term,long,short
"""


def purchases():
    """Two units; tasks of three, two and two alternatives."""
    return pd.DataFrame(
        {
            "id": [7, 7, 7, 7, 7, 12, 12],
            "task": [1, 1, 1, 2, 2, 1, 1],
            "brand": ["Café", "Kraft", "None", "Café", "None", "Kraft", "None"],
            "price": [1.5, 2.25, 1250.5, 1.75, 3.0, 2.0, 0.5],
            "chosen": [0, 1, 0, 1, 0, 0, 1],
        }
    )


def long(frame, **options):
    roles = {"unit": "id", "task": "task", "choice": "chosen", "attributes": ["brand", "price"]}
    return ChoiceData.from_long(frame, **(roles | options))


def assert_same_tasks(found, expected):
    assert found.coefficients == expected.coefficients
    for name in ("attributes", "available", "chosen", "unit"):
        np.testing.assert_array_equal(getattr(found._arrays, name), getattr(expected._arrays, name))


def chosen_rows(data):
    return data._arrays.attributes[np.arange(data.num_tasks), data._arrays.chosen]


def logit(data, coefficients):
    weights = np.exp(data._arrays.attributes @ coefficients) * data._arrays.available
    return weights / weights.sum(axis=1, keepdims=True)
