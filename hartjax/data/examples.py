"""Two studies that come with the R package bayesm, read from the user's own copy of it."""

import numpy as np
import pandas as pd

from hartjax.data.choices import ChoiceData


def bank_data(choices: pd.DataFrame, people: pd.DataFrame) -> ChoiceData:
    """Code bayesm's `bank$choiceAtt` and `bank$demo`."""
    return ChoiceData.from_differences(
        choices,
        unit="id",
        choice="choice",
        attributes=list(choices.columns.drop(["id", "choice"])),
        characteristics=people,
    )


def margarine_data(choices: pd.DataFrame, people: pd.DataFrame) -> ChoiceData:
    """Code bayesm's `margarine$choicePrice` and `margarine$demos`."""
    prices = list(choices.columns.drop(["hhid", "choice"]))
    log_prices = {f"log_price_{name[1:]}": np.log(choices[name]) for name in prices}
    people = people.assign(log_income=np.log(people["Income"]), family_size=people["Fam_Size"])
    return ChoiceData.from_wide(
        choices[["hhid", "choice"]].assign(**log_prices),
        unit="hhid",
        choice="choice",
        alternatives={name[1:]: code for code, name in enumerate(prices, start=1)},
        attributes=["log_price"],
        alternative="product",
        characteristics=people[["hhid", "log_income", "family_size"]],
    )
