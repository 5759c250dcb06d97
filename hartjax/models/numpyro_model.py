"""The linear hierarchical model in NumPyro, for `sampler="nuts"`.

It shares only the likelihood and the prior's numbers with the Gibbs sweep, so each checks the
other. It is the plain way to write the model, not the fast one.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from hartjax.kernels.likelihood import Likelihood
from hartjax.kernels.state import Prior
from hartjax.models.sweep import Chain, Moments, Problem
from hartjax.sampling.driver import run_chains
from hartjax.sampling.nuts import Nuts
from hartjax.sampling.protocol import Chains, Settings

Normal = tuple[Float[Array, " coefficient"], Float[Array, "coefficient coefficient"]]


def linear_model(problem: Problem) -> None:
    """θ_i = μ + slopes z_i + L ε_i, with standard normal ε_i."""
    data, prior = problem
    size, num_units = len(prior.scale), data.design.shape[1]

    slopes = prior.mean[:, 1:]
    if slopes.size:
        slopes = numpyro.sample("slope", dist.Normal(slopes, prior.precision[:, 1:] ** -0.5))
    mu, factor = _normal_inverse_wishart(prior)
    errors = numpyro.sample("errors", dist.Normal().expand([size, num_units]))
    theta = mu[:, None] + slopes @ data.design[1:] + factor @ errors

    nuisance = _sample_nuisance(data.likelihood)
    log_likelihood = data.likelihood.log_density(theta, nuisance).sum()
    numpyro.factor("data", log_likelihood)

    recorded = {"population_mean": mu, "factor": factor, "slopes": slopes, "mu": mu}
    recorded |= {"theta": theta.T, "natural": data.likelihood.natural_scale(theta)}
    recorded |= {"log_likelihood": log_likelihood} | data.likelihood.report(nuisance)
    for name, value in recorded.items():
        numpyro.deterministic(_recorded(name), value)


def _normal_inverse_wishart(prior: Prior) -> Normal:
    mu = numpyro.sample("mu", dist.Normal(prior.mean[:, 0], prior.precision[:, 0] ** -0.5))
    return mu, numpyro.sample("factor", dist.InverseWishartCholesky(prior.df, prior.scale))


def _sample_nuisance(likelihood: Any) -> Any:
    return None if likelihood.init_nuisance() is None else likelihood.sample_nuisance()


def _recorded(name: str) -> str:
    """The site of a recorded value, which no latent site may share."""
    return f"={name}"


def _start(problem: Problem) -> dict[str, Array]:
    _, prior = problem
    return {"factor": jnp.diag(jnp.sqrt(jnp.diagonal(prior.scale) / prior.df))}


def check_differentiable(likelihood: Likelihood) -> None:
    """Refuse a likelihood whose other parameters have no NumPyro form."""
    has_others = jax.eval_shape(likelihood.init_nuisance) is not None
    if has_others and not hasattr(likelihood, "sample_nuisance"):
        raise ValueError(
            'sampler="nuts" needs a smooth density in every parameter, but this likelihood has '
            'latent data or parameters that only Gibbs steps can draw. Use sampler="auto".'
        )


def run_nuts(problem: Problem, settings: Settings, num_kept: int) -> Chains:
    """Run NUTS, and lay its chains out as the sweep's."""
    likelihood = problem[0].likelihood
    check_differentiable(likelihood)
    others = jax.eval_shape(lambda: likelihood.report(likelihood.init_nuisance()))
    record = ("population_mean", "factor", "slopes", "log_likelihood", *others)
    sampler = Nuts(
        linear_model,
        record=tuple(map(_recorded, record)),
        keep=tuple(map(_recorded, ("theta", "mu", "natural"))),
        start=_start,
        spread=0.3,
    )
    chains = run_chains(sampler, problem, settings, num_kept)
    moments = chains.final.moments[_recorded("natural")]
    final: Any = (None, None, Moments(moments.mean, moments.squares))
    return chains._replace(
        draws=_plainly_named(chains.draws),
        snapshots=_plainly_named(chains.snapshots),
        final=Chain(*final),
    )


def _plainly_named(sites: dict[str, Any]) -> dict[str, Any]:
    return {name.removeprefix(_recorded("")): value for name, value in sites.items()}
