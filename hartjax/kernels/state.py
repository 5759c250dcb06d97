"""The state, data and prior that every kernel of the hierarchical model shares.

The model is θ_i = B z_i + L (δ(Z_i) + ε_i), with ε_i standard normal and Σ = L Lᵀ. HART has the
trees δ, and z_i = 1, so that B is μ. The linear model has no trees, and z_i holds its
characteristics as well. See Wiemann (2025), equations (1) and (3) and appendix A.3.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from hartjax.kernels.arrays import invert_lower
from hartjax.kernels.backfitting import Forest, Rows
from hartjax.kernels.likelihood import Likelihood
from hartjax.kernels.shards import over_shards
from hartjax.kernels.trees import TreePrior


class Data(NamedTuple):
    """What is observed."""

    likelihood: Likelihood
    design: Float[Array, "regressor unit"]  # orthogonal rows, of which the first is all ones
    rows: Rows | None = None
    real: Float[Array, " unit"] | None = None  # 0 for units without data that even out the shards


class SparsityPrior(NamedTuple):
    """ζ / (ζ + ρ) ~ Beta(a, b), for the concentration ζ of the Dirichlet prior (appendix A.2)."""

    a: Float[Array, ""]
    b: Float[Array, ""]
    rho: Float[Array, ""]


class Prior(NamedTuple):
    """Independent normals on the entries of B, Σ ~ IW(df, scale), and the trees' prior."""

    mean: Float[Array, "coefficient regressor"]
    precision: Float[Array, "coefficient regressor"]
    df: Float[Array, ""]
    scale: Float[Array, "coefficient coefficient"]
    trees: TreePrior | None = None
    sparsity: SparsityPrior | None = None

    def log_density(
        self,
        regression: Float[Array, "coefficient regressor"],
        factor: Float[Array, "coefficient coefficient"],
    ) -> Float[Array, " coefficient"]:
        """The terms of the log density of B and L, one per coefficient."""
        inverse = invert_lower(factor)
        power = self.df + 1 + jnp.arange(len(factor))  # with the Jacobian from Σ to L
        squares = (self.precision * (regression - self.mean) ** 2).sum(1)
        trace = (inverse @ self.scale * inverse).sum(1)
        return -power * jnp.log(jnp.diagonal(factor)) - (squares + trace) / 2


class Shapes(NamedTuple):
    """Square roots of the covariances with which the moves propose."""

    unit_root: Float[Array, "coefficient coefficient unit"]  # of each ε_i: (I + Lᵀ H_i L)⁻¹
    population_root: Float[Array, "coefficient coefficient"]  # of every column of B and L
    regressor_scale: Float[Array, " regressor"]
    factor_scale: Float[Array, "coefficient coefficient"]


class Tuning(NamedTuple):
    """The proposals' shapes and sizes. They change in warm-up only."""

    shapes: Shapes
    walk_scale: Float[Array, " unit"]
    step_size: Float[Array, ""]


class State(NamedTuple):
    """One chain's parameters."""

    theta: Float[Array, "coefficient unit"]
    regression: Float[Array, "coefficient regressor"]  # B, whose first column is μ
    factor: Float[Array, "coefficient coefficient"]  # L
    tuning: Tuning
    forest: Forest | None = None
    nuisance: PyTree[Any] = None


def average(values: Float[Array, "row unit"], data: Data) -> Float[Array, " row"]:
    """The mean over the fitted units."""
    real = data.design[0] if data.real is None else data.real
    total, count = over_shards((values @ real, real.sum()))
    return total / count


def tree_sums(state: State, data: Data) -> Float[Array, "coefficient unit"]:
    """δ(Z_i), which is zero without trees."""
    if state.forest is None or data.rows is None:
        return jnp.zeros_like(state.theta)
    return state.forest.fitted.at[:, data.rows.of_unit].get(mode="promise_in_bounds")


def whitened(state: State, data: Data) -> Float[Array, "coefficient unit"]:
    """L⁻¹ (θ_i − B z_i) = δ(Z_i) + ε_i: equation (6)."""
    return invert_lower(state.factor) @ (state.theta - state.regression @ data.design)


def population_mean(state: State, data: Data) -> Float[Array, " coefficient"]:
    """The average of Δ(Z_i) over units. Unlike μ, it is identified."""
    return state.regression[:, 0] + state.factor @ average(tree_sums(state, data), data)
