"""Whether two runs on one posterior agree within their Monte Carlo errors."""

import numpy as np

from hartjax.results.diagnostics import ess
from hartjax.results.summary import scalar_draws


def gaps(first, second, variables):
    """The z-scores of the differences in every scalar's mean and in its mean absolute deviation."""
    labels, one = scalar_draws(first.posterior, variables)
    _, other = scalar_draws(second.posterior, variables)
    centre = np.concatenate([one, other], axis=1).mean((0, 1))
    scores = {}
    for name, function in {"mean": lambda x: x, "spread": lambda x: np.abs(x - centre)}.items():
        a, b = function(one.astype(float)), function(other.astype(float))
        assert min(ess(a).min(), ess(b).min()) > 100, "too few effective draws to compare"
        error = np.sqrt(a.var((0, 1)) / ess(a) + b.var((0, 1)) / ess(b))
        z = np.abs(a.mean((0, 1)) - b.mean((0, 1))) / error
        scores |= {f"{name} of {label}": float(x) for label, x in zip(labels, z, strict=True)}
    return scores
