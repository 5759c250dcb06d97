"""Short fits of the real studies against the R packages. scripts/reproduce_bank.py runs longer."""

import numpy as np
import pandas as pd
import pytest

import hartjax as hj
from hartjax.results.diagnostics import ess
from tests.datasets import bank

SEGMENTS = pd.DataFrame(
    {"age": [75, 50], "income": [20, 30], "gender": [1, 0]}, index=["woman_75_20", "man_50_30"]
)


@pytest.mark.filterwarnings("ignore::hartjax.ConvergenceWarning")
def test_hart_agrees_with_bayesm_hart_on_the_bank_study(shared):
    fit = hj.fit(hj.HART(), bank(shared), num_chains=1, num_warmup=250, progress=False)
    expected = fit.expected(SEGMENTS)
    ours = {name: expected.sel(row=name).to_numpy() for name in SEGMENTS.index}
    ours["population_mean"] = fit.posterior["population_mean"].to_numpy()
    ours["variance"] = np.diagonal(fit.posterior["sigma"], axis1=-2, axis2=-1)
    reference = pd.read_csv(shared / "reference" / "bank.csv").query("model == 'hart'")
    for quantity, theirs in reference.groupby("quantity"):
        draws = ours[quantity]
        error = np.sqrt(draws.var((0, 1)) / ess(draws) + theirs["sd"] ** 2 / theirs["ess"])
        assert np.all(np.abs(draws.mean((0, 1)) - theirs["mean"]) < 4 * error), quantity
    assert np.abs(fit.importance().groupby("coefficient")["mean"].sum() - 1).max() < 1e-6
