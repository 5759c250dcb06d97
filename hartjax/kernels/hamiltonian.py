"""A Hamiltonian move of B, L and every ε_i together, with the trees fixed.

Where histories say little, θ and (μ, Σ) hold each other in place under Gibbs sampling. Written as
θ_i = B z_i + L (δ_i + ε_i), the units follow the population instead. Where histories say much,
the Gibbs steps are the good ones, so the sweep does both (Yu and Meng 2011).
"""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.mcmc import integrators
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hartjax.kernels.arrays import matvec, short_sum
from hartjax.kernels.state import Data, Prior, State, tree_sums, whitened

import os
DURATION = float(os.environ.get("DUR", 2.0))  # of an average trajectory; a well-scaled coordinate has period 2π
INTEG = getattr(integrators, os.environ.get("INTEG", "mclachlan"))
MAX_STEPS = 64
DIVERGENCE = 1000.0  # the rise in energy that counts as one, as in Stan


class HamiltonianInfo(NamedTuple):
    acceptance_rate: Float[Array, ""]
    diverging: Bool[Array, ""]
    n_steps: Int[Array, ""]


class _Shift(NamedTuple):
    """A displacement from the current state, scaled by the tuning so that the mass is one."""

    errors: Float[Array, "coefficient unit"]
    regression: Float[Array, "coefficient regressor"]
    factor: Float[Array, "coefficient coefficient"]


def move_jointly(
    key: PRNGKeyArray, state: State, data: Data, prior: Prior
) -> tuple[State, HamiltonianInfo]:
    """Take one Hamiltonian step, of a random length so that no coordinate merely returns."""
    momentum_key, uniform_key = jax.random.split(key)
    for_length, for_test = jax.random.uniform(uniform_key, (2,))
    step_size = state.tuning.step_size
    num_steps = jnp.minimum(DURATION / step_size, MAX_STEPS) * (0.5 + for_length)
    num_steps = jnp.ceil(num_steps).astype(jnp.int32)

    chart = _Chart(state, data, prior)
    origin = _Shift(*map(jnp.zeros_like, (state.theta, state.regression, state.factor)))
    flat, unravel = ravel_pytree(origin)
    momentum = unravel(jax.random.normal(momentum_key, flat.shape))
    momentum = momentum._replace(factor=jnp.tril(momentum.factor))

    def log_density(shift: _Shift) -> Array:
        return sum(terms.sum() for terms in chart.log_density_terms(shift))

    def kinetic_energy(momentum: _Shift) -> Array:
        return sum((p**2).sum() for p in momentum) / 2

    integrate = INTEG(log_density, kinetic_energy)
    start = integrators.new_integrator_state(log_density, origin, momentum)
    end = jax.lax.fori_loop(0, num_steps, lambda _, point: integrate(point, step_size), start)

    # Sum the changes: in float32, the change of the sums loses the digits that decide acceptance.
    gains = map(operator.sub, chart.log_density_terms(end.position), chart.log_density_terms(origin))
    slowing = ((p - q) * (p + q) / 2 for p, q in zip(momentum, end.momentum, strict=True))
    log_ratio = sum(terms.sum() for terms in (*gains, *slowing))
    log_ratio = jnp.where(jnp.isfinite(log_ratio), log_ratio, -jnp.inf)
    acceptance = jnp.exp(jnp.minimum(log_ratio, 0))

    moved, _ = chart.locate(end.position)
    theta, regression, factor = (
        jnp.where(for_test < acceptance, getattr(moved, name), getattr(state, name))
        for name in ("theta", "regression", "factor")
    )
    state = state._replace(theta=theta, regression=regression, factor=factor)
    return state, HamiltonianInfo(acceptance, log_ratio < -DIVERGENCE, num_steps)


class _Chart:
    """Coordinates around a state in which the posterior is roughly standard normal.

    They shift the population mean μ + L δ̄ rather than μ, since only that is identified. With A
    the tuning's `population_root`, they shift A⁻¹ L, whose diagonal moves in logs.
    """

    def __init__(self, state: State, data: Data, prior: Prior) -> None:
        self.state, self.data, self.prior = state, data, prior
        delta = tree_sums(state, data)
        self.errors = whitened(state, data) - delta
        self.level = delta.mean(1)
        self.centred = delta - self.level[:, None]
        self.scaled = solve_triangular(state.tuning.shapes.population_root, state.factor, lower=True)

    def locate(self, shift: _Shift) -> tuple[State, Float[Array, "coefficient unit"]]:
        """The state at a displacement, and its ε."""
        state, shapes = self.state, self.state.tuning.shapes
        errors = self.errors + matvec(shapes.unit_root, shift.errors)
        step = shapes.factor_scale * shift.factor
        on_diagonal = jnp.eye(len(step)) * self.scaled * jnp.expm1(jnp.eye(len(step)) * step)
        factor = state.factor + shapes.population_root @ (jnp.tril(step, -1) + on_diagonal)
        regression = (
            state.regression + shapes.population_root @ shift.regression * shapes.regressor_scale
        )
        first = jnp.arange(regression.shape[1]) == 0
        centre = regression + jnp.outer(state.factor @ self.level, first)
        theta = centre @ self.data.design + factor @ (self.centred + errors)
        regression = centre - jnp.outer(factor @ self.level, first)
        return state._replace(theta=theta, regression=regression, factor=factor), errors

    def log_density_terms(
        self, shift: _Shift
    ) -> tuple[Float[Array, " unit"], Float[Array, " coefficient"]]:
        state, errors = self.locate(shift)
        log_likelihood = self.data.likelihood.log_density(state.theta, state.nuisance)
        log_jacobian = jnp.diagonal(state.tuning.shapes.factor_scale * shift.factor)
        log_prior = self.prior.log_density(state.regression, state.factor)
        return log_likelihood - short_sum(errors**2) / 2, log_prior + log_jacobian
