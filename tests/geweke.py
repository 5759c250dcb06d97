"""A joint-distribution test (Geweke 2004) for any transition of the hierarchical model.

Many replicates start from exact draws of the prior, made here in NumPy without the kernels. Each
then alternates new data given its parameters with the transition under test. A correct transition
keeps the prior, so every statistic ends with the mean that it began with. The replicates are
independent, which makes the z-scores exact.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from hartjax.kernels.backfitting import Forest
from hartjax.kernels.likelihood import Blocks
from hartjax.kernels.logit import Logit
from hartjax.kernels.state import Data, Prior, Shapes, SparsityPrior, State, Tuning, tree_sums
from hartjax.kernels.trees import TreePrior, Trees
from hartjax.models.packing import orthogonal_design, pack_rows

SIZE, UNITS, TREES, SLOTS = 2, 8, 3, 4
LIMIT = 4.0  # for the largest of about 30 |z|: a correct kernel fails once in 500 seeds


def small_problem(kind):
    """Data without a likelihood and a prior, for "linear", "trees" or "sparse"."""
    rng = np.random.default_rng(0)
    mean, precision = np.array([[0.5], [-0.3]]), np.array([[1.0], [2.0]])
    prior = Prior(mean, precision, np.float64(7), np.array([[4.0, 1.5], [1.5, 3.0]]))
    if kind == "linear":
        z = rng.normal(size=(UNITS, 2))
        prior = prior._replace(
            mean=np.pad(mean, ((0, 0), (0, 2))),
            precision=np.pad(precision, ((0, 0), (0, 2)), constant_values=3.0),
        )
        return Data(None, orthogonal_design(z - z.mean(0))[0]), prior
    num_cuts = np.array([3, 1, 2])
    bins = rng.integers(num_cuts + 1, size=(UNITS, 3)).astype(np.uint8)
    bins[1] = bins[0]
    # Deep enough that both caps bind.
    prior = prior._replace(trees=TreePrior(*np.array([0.9, 0.7]), np.int32(3), np.float64(0.6)))
    if kind == "sparse":
        prior = prior._replace(sparsity=SparsityPrior(*np.array([1.5, 1.2, 2.0])))
    return Data(None, np.ones((1, UNITS)), pack_rows(bins, num_cuts)), prior


def simulate_logit(key, theta, nuisance):
    """Two blocks of two tasks for the first unit, one for the rest; some rivals are absent."""
    rng = np.random.default_rng(1)
    owner = np.append(np.arange(UNITS), 0)
    attributes = rng.normal(size=(3, 2, SIZE, len(owner)))
    offered = np.ones((3, 2, len(owner)), bool)
    offered[2, 0, ::2] = False
    utility = jnp.einsum("atdb,db->atb", attributes, theta[:, owner])
    chosen = jax.random.categorical(key, jnp.where(offered, utility, -jnp.inf), axis=0)
    is_chosen = jnp.arange(3)[:, None, None] == chosen
    contrasts = attributes - (attributes * is_chosen[:, :, None]).sum(0)
    blocks = Blocks(owner[UNITS:])
    return Logit(blocks, contrasts.reshape(-1, SIZE, len(owner)), offered & ~is_chosen)


def draw_tree_shape(rng, prior, max_leaves):
    """The split nodes in order of growth, by the branching process, redrawn until it fits."""
    while True:
        splits, open_nodes = [], [1]
        while open_nodes:
            node = open_nodes.pop(0)
            depth = node.bit_length() - 1
            if depth < prior.max_depth and rng.random() < prior.alpha * (1 + depth) ** -prior.beta:
                splits.append(node)
                open_nodes += [2 * node, 2 * node + 1]
        if len(splits) < max_leaves:
            return splits


def draw_forest(rng, rows, prior):
    num_variables = len(rows.bins)
    concentration, weights = np.ones(SIZE), np.full((SIZE, num_variables), 1 / num_variables)
    if prior.sparsity is not None:
        share = rng.beta(prior.sparsity.a, prior.sparsity.b, SIZE)
        concentration = prior.sparsity.rho * share / (1 - share)
        weights = np.array(
            [rng.dirichlet([c / num_variables] * num_variables) for c in concentration]
        )
    node, variable, cut = np.zeros((3, SLOTS, SIZE, TREES), np.int32)
    node[0] = 1
    slot = np.zeros((TREES, SIZE, len(rows.size)), np.uint8)
    for d, h in np.ndindex(SIZE, TREES):
        for new, parent in enumerate(draw_tree_shape(rng, prior.trees, SLOTS), start=1):
            old = list(node[:, d, h]).index(parent)
            v = np.searchsorted(weights[d].cumsum(), rng.random() * weights[d].sum())
            c = int(rng.random() * rows.num_cuts[v])
            node[old, d, h], node[new, d, h] = 2 * parent, 2 * parent + 1
            variable[new, d, h], cut[new, d, h] = v, c
            slot[h, d, (slot[h, d] == old) & (rows.bins[v] > c)] = new
    value = rng.normal(0, prior.trees.leaf_sd, node.shape) * (node > 0)
    inside = slot == np.arange(SLOTS)[:, None, None, None]
    return Forest(
        trees=Trees(node, variable, cut, value),
        slot=slot,
        size=np.einsum("shdr,r->sdh", inside, rows.size),
        fitted=np.einsum("shdr,sdh->dr", inside, value),
        log_weights=np.log(np.maximum(weights, 1e-30)),
        log_concentration=np.log(concentration),
    )


def fixed_tuning(num_regressors):
    """Any tuning is valid. This one is lopsided, so that a transposed factor would show."""
    shapes = Shapes(
        unit_root=np.array([[0.9, 0.0], [0.3, 0.7]])[..., None] * np.linspace(0.7, 1.1, UNITS),
        population_root=np.array([[0.3, 0.0], [-0.1, 0.25]]),
        regressor_scale=np.linspace(1.2, 0.8, num_regressors),
        factor_scale=np.array([[0.6, 1.0], [1.1, 0.7]]),
    )
    return Tuning(shapes, np.full(UNITS, 1.5), np.float64(1.0))


def draw_prior(data, prior, count, seed=0):
    """Independent states, stacked along a leading axis."""
    rng = np.random.default_rng(seed)
    factors = np.linalg.cholesky(stats.invwishart.rvs(prior.df, prior.scale, count, rng))
    tuning, states = fixed_tuning(len(data.design)), []
    for factor in factors:
        regression = rng.normal(prior.mean, prior.precision**-0.5)
        forest = None if data.rows is None else draw_forest(rng, data.rows, prior)
        delta = 0 if forest is None else forest.fitted[:, data.rows.of_unit]
        theta = regression @ data.design + factor @ (delta + rng.normal(size=(SIZE, UNITS)))
        states.append(State(theta, regression, factor, tuning, forest))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *states)


def statistics(state, data):
    """Functions of one state with light tails, by name."""
    delta = tree_sums(state, data)
    errors = jnp.linalg.solve(state.factor, state.theta - state.regression @ data.design) - delta
    found = {
        "regression": state.regression,
        "regression²": state.regression**2,
        "log diagonal": jnp.log(jnp.diagonal(state.factor)),
        "log diagonal²": jnp.log(jnp.diagonal(state.factor)) ** 2,
        "correlation": state.factor[1, 0] / jnp.linalg.norm(state.factor[1]),
        "error²": (errors**2).mean(1),
        "error product": (errors[0] * errors[1]).mean(),
        "theta": jnp.tanh(state.theta[:, 0]),
    }
    if state.forest is not None:
        trees = state.forest.trees
        found |= {
            "delta²": (delta**2).mean(1),
            "delta error": (delta * errors).mean(1),
            "delta mu": delta.mean(1) * state.regression[:, 0],
            "leaves": (trees.node > 0).sum(),
            "deep leaves": (trees.node > 7).sum(),
            "value²": (trees.value**2).sum(),
            "rules on 0": ((trees.node[1:] > 0) & (trees.variable[1:] == 0)).sum(),
            "empty leaves": ((trees.node > 0) & (state.forest.size == 0)).sum(),
            "weight²": jnp.exp(2 * state.forest.log_weights).sum(),
            "concentration": jax.nn.sigmoid(state.forest.log_concentration).sum(),
        }
    return found


def z_scores(
    transition, states, data, prior, *, simulate=simulate_logit, sweeps=12, watch=statistics
):
    """The drift of each statistic, in standard errors. `transition` maps to a new state."""
    data, prior = jax.device_put((data, prior))

    def observe(key, state):
        likelihood = simulate(key, state.theta, state.nuisance)
        return data._replace(likelihood=jax.tree.map(jnp.asarray, likelihood))

    def replicate(key, start):
        def alternate(state, keys):
            return transition(keys[0], state, observe(keys[1], state), prior), None

        end, _ = jax.lax.scan(alternate, start, jax.random.split(key, (sweeps, 2)))
        return jax.tree.map(jnp.subtract, watch(end, data), watch(start, data))

    keys = jax.random.split(jax.random.key(0), len(states.theta))
    drift = jax.jit(lambda *inputs: jax.lax.map(lambda x: replicate(*x), inputs))(keys, states)
    scores = {}
    for name, change in drift.items():
        change = np.asarray(change, float)
        z = change.mean(0) / np.maximum(change.std(0) / np.sqrt(len(change)), 1e-9)
        scores[name] = float(np.abs(z).max())
    assert np.isfinite(list(scores.values())).all(), scores
    return scores
