"""The shapes of the proposals, from the curvature of the units' likelihoods."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from hartjax.kernels.arrays import covariance_root
from hartjax.kernels.shards import over_shards
from hartjax.kernels.state import Data, Prior, Shapes, average

# Scaling ε_i by all of its curvature makes the well-informed units drag on the population, and by
# none of it forces small steps. Half was best on both the bank and the margarine data.
HAMILTONIAN_CURVATURE_SHARE = 0.5
# The few population coordinates may swing faster than the many ε_i at little cost in step size.
POPULATION_SPEED = 3.0


def shape_proposals(
    information: Float[Array, "unit coefficient coefficient"],
    factor: Float[Array, "coefficient coefficient"],
    data: Data,
    prior: Prior,
    *,
    curvature_share: float = 1.0,
) -> Shapes:
    """Fit the proposals to typical values of each H_i and of L.

    Given ε, every column of B and L has a precision near a multiple of Σ_i H_i, so one
    triangular root A whitens them all, and keeps L triangular.
    """
    # The inverse-Wishart prior weighs on L about as much as 2ν units whose θ is known.
    weight = 2 * prior.df
    total = over_shards(information.sum(0, keepdims=True)) / weight
    roots = _roots(factor.T @ jnp.concatenate([total, curvature_share * information]) @ factor)
    pooled = roots[0] / jnp.sqrt(weight)
    root = factor @ pooled
    mean_squares = average(data.design**2, data) + (root**2).sum(1) @ prior.precision
    return Shapes(
        unit_root=jnp.moveaxis(roots[1:], 0, -1),
        population_root=root,
        regressor_scale=POPULATION_SPEED / jnp.sqrt(mean_squares),
        factor_scale=POPULATION_SPEED * jnp.where(jnp.eye(len(root)), jnp.diagonal(pooled), 1),
    )


def _roots(gain: Float[Array, "batch d d"]) -> Float[Array, "batch d d"]:
    """Square roots of (I + gain)⁻¹. Where a likelihood is not concave, the diagonal stands in."""
    identity = jnp.eye(gain.shape[-1])
    roots = covariance_root(identity + gain)
    fallback = identity / jnp.sqrt(1 + jnp.abs(gain))
    return jnp.where(jnp.isfinite(roots[:, -1:, -1:] + roots[:, :1, :1]), roots, fallback)
