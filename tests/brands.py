"""A simulated scanner panel whose choices follow a probit or a logit."""

import numpy as np
import pandas as pd

import hartjax as hj

BRANDS = ["A", "B", "C"]
ERROR_SD = np.array([1.0, 0.6, 1.5])


def simulate_purchases(theta, num_tasks, *, probit, seed=0):
    """Rows for coefficients (unit, [B, C, price]). Brand C is missing from every fifth task."""
    rng = np.random.default_rng(seed)
    shape = (len(theta), num_tasks, len(BRANDS))
    unit, task, brand = np.indices(shape)
    price = np.array([1.5, 1.3, 1.8]) + rng.uniform(-0.6, 0.6, shape)
    errors = ERROR_SD * rng.normal(size=shape) if probit else rng.gumbel(size=shape)
    intercepts = np.pad(theta[:, :2], ((0, 0), (1, 0)))
    offered = (brand < 2) | (task % 5 > 0)
    utility = np.where(offered, intercepts[unit, brand] + theta[unit, 2] * price + errors, -np.inf)
    chosen = brand == utility.argmax(-1)[..., None]
    columns = {"id": unit, "task": task, "brand": np.array(BRANDS)[brand], "price": price}
    return pd.DataFrame({name: x[offered] for name, x in (columns | {"chosen": chosen}).items()})


def purchases(frame, choice="chosen", **options):
    options = {"alternative": "brand", "attributes": ["brand", "price"]} | options
    return hj.ChoiceData.from_long(frame, unit="id", task="task", choice=choice, **options)
