"""Step 1 of Wiemann (2025, section 3.1): the improved random walk of Rossi et al. (2005)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hartjax.kernels.arrays import materialised, matvec, short_sum
from hartjax.kernels.shards import shard_key
from hartjax.kernels.state import Data, Prior, State, tree_sums, whitened


class WalkInfo(NamedTuple):
    acceptance: Float[Array, " unit"]
    log_likelihood: Float[Array, " unit"]


def walk_units(key: PRNGKeyArray, state: State, data: Data, prior: Prior) -> tuple[State, WalkInfo]:
    """Take one Metropolis step for every θ_i at once.

    Unit i proposes with covariance ∝ (H_i + Σ⁻¹)⁻¹, where H_i is its likelihood's curvature. The
    factorisation is frozen after warm-up, which saves a Cholesky per unit and sweep.
    """
    step_key, test_key = jax.random.split(shard_key(key))
    tuning, theta = state.tuning, state.theta
    noise = materialised(jax.random.normal(step_key, theta.shape))
    step = tuning.walk_scale * state.components.pace() * matvec(tuning.shapes.unit_root, noise)
    proposal = theta + state.factor @ state.components.spread(step)

    errors = whitened(state, data) - tree_sums(state, data)
    before = data.likelihood.log_density(theta, state.nuisance)
    after = data.likelihood.log_density(proposal, state.nuisance)
    log_ratio = after - before - short_sum(step * (errors + step / 2))
    acceptance = jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    accept = jax.random.uniform(test_key, acceptance.shape) < acceptance
    state = state._replace(theta=jnp.where(accept, proposal, theta))
    return state, WalkInfo(acceptance, jnp.where(accept, after, before))
