"""Joint-distribution tests of the whole sweep, and proof that they can fail."""

from functools import cache

import jax.numpy as jnp
import pytest

from hartjax.kernels import covariance, hamiltonian
from hartjax.kernels.state import Prior, tree_sums
from hartjax.models import sweep
from tests.geweke import LIMIT, SLOTS, TREES, draw_prior, small_problem, z_scores

REPLICATES = 4000


@cache
def problem(kind):
    data, prior = small_problem(kind)
    return draw_prior(data, prior, REPLICATES), data, prior


def whole_sweep(joint_moves):
    return lambda *args: sweep.Sweep(joint_moves, TREES, SLOTS).transition(*args, True)[0]


@pytest.mark.parametrize("kind", ["linear", "trees", "sparse"])
@pytest.mark.parametrize("joint_moves", [False, True], ids=["random_walk", "auto"])
def test_the_sweep_keeps_the_joint_distribution(kind, joint_moves):
    scores = z_scores(whole_sweep(joint_moves), *problem(kind))
    assert max(scores.values()) < LIMIT, scores


def test_the_papers_inverse_wishart_step_is_rejected(monkeypatch):
    def papers_step(key, state, data, prior):
        """Σ from the residuals θ − Δ, as if the prior of Δ* did not depend on Σ."""
        residual = state.theta - state.regression - state.factor @ tree_sums(state, data)
        scatter, df = prior.scale + residual @ residual.T, prior.df + residual.shape[1]
        factor = covariance.draw_factor(key, scatter, jnp.zeros_like(scatter), df)
        return state._replace(factor=factor), None

    monkeypatch.setattr(sweep, "draw_covariance", papers_step)
    assert max(z_scores(whole_sweep(False), *problem("trees")).values()) > 2 * LIMIT


def joint_move(*args):
    return hamiltonian.move_jointly(*args)[0]


def test_the_joint_move_alone_keeps_the_joint_distribution():
    """In the whole sweep, the Gibbs steps would undo part of any error of this move."""
    scores = z_scores(joint_move, *problem("trees"))
    assert max(scores.values()) < LIMIT, scores


def test_a_joint_move_without_its_jacobian_is_rejected(monkeypatch):
    correct = Prior.log_density

    def without_jacobian(prior, regression, factor):
        return correct(prior, regression, factor) - jnp.log(jnp.diagonal(factor))

    monkeypatch.setattr(Prior, "log_density", without_jacobian)
    assert max(z_scores(joint_move, *problem("linear")).values()) > 2 * LIMIT
