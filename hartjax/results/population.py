"""Unobserved heterogeneity: the distribution of θ about Δ(z) at each kept draw."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from hartjax.results.rules import Kept


class Population(NamedTuple):
    """θ - Δ(z) as a mixture of normals with mean zero, which usually has one component."""

    weight: Float[np.ndarray, "draw component"]
    shift: Float[np.ndarray, "draw component coefficient"]
    factor: Float[np.ndarray, "draw component coefficient coefficient"]  # lower triangular

    def at(self, draws: Int[np.ndarray, " draw"]) -> Self:
        return self._make(part[draws] for part in self)

    def deviations(
        self, normal: Float[np.ndarray, "#draw coefficient point"]
    ) -> Float[np.ndarray, "draw component coefficient point"]:
        """Standard normal points, carried to every component."""
        return self.shift[..., None] + self.factor @ normal[:, None].astype(self.factor.dtype)


def restore_population(
    metadata: Mapping[str, Any],
    kept: Kept,
    factor: Float[np.ndarray, "draw coefficient coefficient"],
) -> Population:
    """The population of a hierarchical fit. `factor` is the Cholesky factor of its Σ."""
    num_draws, size, _ = factor.shape
    weight = np.ones((num_draws, 1), factor.dtype)
    return Population(weight, np.zeros((num_draws, 1, size), factor.dtype), factor[:, None])
