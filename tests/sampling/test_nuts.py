"""NUTS through the driver, against posteriors known in closed form."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

from hartjax.results.diagnostics import ess, r_hat
from hartjax.sampling.driver import run_chains
from hartjax.sampling.nuts import STATISTICS, Nuts
from hartjax.sampling.protocol import Clock, Settings

DATA = {"scale": np.geomspace(1e-2, 1e2, 30, dtype=np.float32), "counts": np.array([3, 0, 2])}


def model(data):
    rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
    numpyro.sample("counts", dist.Poisson(rate), obs=data["counts"])
    wide = numpyro.sample("wide", dist.Normal(1.0, data["scale"]))
    numpyro.deterministic("standard", (wide - 1) / data["scale"])


SAMPLER = Nuts(model, record=("rate", "standard"), keep=("standard",))


@pytest.fixture(scope="module")
def chains():
    settings = Settings(num_chains=4, num_warmup=200, num_samples=2000, progress=False)
    return run_chains(SAMPLER, DATA, settings, num_kept=5)


def z_score(draws, truth):
    return (draws.mean(axis=(0, 1)) - truth) / (draws.std(axis=(0, 1)) / np.sqrt(ess(draws)))


@pytest.mark.quick
def test_a_constrained_site_has_its_conjugate_posterior(chains):
    rate, exact = chains.draws["rate"], stats.gamma(2 + 5, scale=1 / (1 + 3))
    assert abs(z_score(rate, exact.moment(1))) < 4
    assert abs(z_score(rate**2, exact.moment(2))) < 4


def test_the_metric_learns_scales_ten_thousand_times_apart(chains):
    standard = chains.draws["standard"]
    assert np.abs(z_score(standard, 0)).max() < 4
    assert np.abs(z_score(standard**2, 1)).max() < 4
    assert r_hat(standard).max() < 1.01
    assert chains.draws["n_steps"].mean() < 25
    assert not chains.draws["diverging"].any()


def test_nothing_adapts_after_warm_up(chains):
    assert set(chains.draws) == {"rate", "standard", *STATISTICS}
    assert np.ptp(chains.draws["step_size"], axis=1).max() == 0


def test_snapshots_and_moments_describe_the_recorded_draws(chains):
    standard, moments = chains.draws["standard"], chains.final.moments["standard"]
    np.testing.assert_array_equal(chains.snapshots["standard"], standard[:, chains.kept])
    np.testing.assert_allclose(moments.mean, standard.mean(axis=1), atol=1e-4)
    np.testing.assert_allclose(moments.squares / 2000, standard.var(axis=1), rtol=1e-3)


def test_chains_start_near_the_given_values():
    sampler = Nuts(model, record=(), start=lambda data: {"rate": np.float32(50)}, spread=0.1)
    state = jax.jit(sampler.init)(jax.random.key(0), DATA)
    assert abs(state.position["rate"] - np.log(50)) <= 0.1
    assert np.abs(state.position["wide"]).max() <= 0.1


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_step_lowers_for_accelerators(platform):
    key, clock = jax.random.key(0), Clock(np.int32(0), np.int32(1))
    state = jax.eval_shape(SAMPLER.init, key, DATA)
    lowered = jax.jit(SAMPLER.step).trace(key, state, DATA, clock)
    assert "callback" not in lowered.lower(lowering_platforms=(platform,)).as_text()
