"""Tiny checkpoints of each kind of sampler. The data is a formula, so that it never changes."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import hartjax as hj

NUM_STORED = 4  # draws
RUNS = {"sweep": (hj.HART(num_trees=3, sparse=True), "auto"), "nuts": (hj.LinearHB(), "nuts")}


def study(*, with_characteristics: bool) -> hj.ChoiceData:
    row = np.arange(48)
    table = pd.DataFrame({"id": row // 8, "task": row // 2, "price": row**2 % 7 / 4})
    table["chosen"] = row % 2 == row // 2 % 3 % 2
    people = pd.DataFrame({"id": range(6), "size": [1, 2, 3, 1, 2, 3]})
    return hj.ChoiceData.from_long(
        table,
        unit="id",
        task="task",
        choice="chosen",
        attributes=["price"],
        characteristics=people if with_characteristics else None,
    )


def run(name: str, folder: Path, num_samples: int = NUM_STORED) -> hj.Fit:
    """Start a run in the folder, or go on from the checkpoint there."""
    model, sampler = RUNS[name]
    data = study(with_characteristics=isinstance(model, hj.HART))
    settings = {"num_chains": 1, "num_warmup": 20, "num_kept": 4, "progress": False}
    with warnings.catch_warnings(action="ignore", category=hj.ConvergenceWarning):
        return hj.fit(
            model, data, sampler=sampler, num_samples=num_samples, checkpoint=folder, **settings
        )
