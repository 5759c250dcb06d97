"""Bayesian backfitting for sums of trees with unit error variance: Wiemann (2025), section 3.2.

Only the residual sums depend on the trees before. Proposals, memberships, counts and random
numbers are made for all trees first, which leaves a scan of a few small operations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt8

from hartjax.kernels.arrays import long_sum
from hartjax.kernels.trees import Move, TreePrior, Trees, at_cap, pick, propose, stumps


class Rows(NamedTuple):
    """The distinct rows of binned characteristics. Units that share one reach the same leaves."""

    bins: UInt8[Array, "variable row"]
    num_cuts: Int[Array, " variable"]
    count: Float[Array, " row"]  # zero for padding
    of_unit: Int[Array, " unit"]


class Forest(NamedTuple):
    """The trees, what is cached about them, and the probabilities of their split variables."""

    trees: Trees
    slot: UInt8[Array, "tree coefficient row"]  # where each row lands
    count: Float[Array, "slot coefficient tree"]  # the units in each leaf
    fitted: Float[Array, "coefficient row"]  # δ, the sum of the trees
    log_weights: Float[Array, "coefficient variable"]
    log_concentration: Float[Array, " coefficient"]


class ForestInfo(NamedTuple):
    tree_acceptance: Float[Array, ""]
    trees_at_cap: Float[Array, ""]  # the share of trees that a cap on depth or leaves holds back


def init_forest(rows: Rows, num_coefficients: int, num_trees: int, max_leaves: int) -> Forest:
    """A forest of stumps, with every split variable equally likely."""
    trees = stumps(max_leaves, num_coefficients, num_trees)
    num_variables, num_rows = rows.bins.shape
    return Forest(
        trees=trees,
        slot=jnp.zeros((num_trees, num_coefficients, num_rows), jnp.uint8),
        count=trees.node * rows.count.sum(),
        fitted=jnp.zeros((num_coefficients, num_rows)),
        log_weights=jnp.zeros((num_coefficients, num_variables)) - jnp.log(num_variables),
        log_concentration=jnp.zeros(num_coefficients),
    )


def backfit(
    key: PRNGKeyArray,
    forest: Forest,
    totals: Float[Array, "coefficient row"],
    rows: Rows,
    prior: TreePrior,
) -> tuple[Forest, ForestInfo]:
    """Update each tree's shape and leaves in turn, given each row's sum of outcomes."""
    move_key, leaf_key = jax.random.split(key)
    move = propose(move_key, forest.trees, forest.log_weights, rows.num_cuts, prior)
    left, right = _per_tree(move.left), _per_tree(move.right)
    slot, count = _refine(forest, move, rows, left, right)
    noise = jax.random.normal(leaf_key, (count.size,)).reshape(count.shape)

    def update(fitted: Array, inputs: tuple[Array, _Tree]) -> tuple[Array, tuple[Array, Array]]:
        slot, tree = inputs
        inside = slot == jnp.arange(len(count), dtype=jnp.uint8)[:, None, None]
        residual = long_sum(jnp.where(inside, totals - rows.count * fitted, 0))
        split, value = _update_tree(tree, residual + tree.count * tree.value, prior)
        return fitted + _look_up(value - tree.value, slot), (split, value)

    per_tree = _Tree(move.left, move.right, count, move.fine.value, noise, move.threshold)
    per_tree = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), per_tree)
    fitted, (split, value) = jax.lax.scan(update, forest.fitted, (slot, per_tree))

    slot = jnp.where(~split[..., None] & (slot == right), left, slot)
    split = split.T
    node = jnp.where(split, move.fine.node, move.coarse_node)
    count = jnp.where(move.left & ~split, count + pick(move.right, count), count)
    trees = move.fine._replace(node=node, value=jnp.where(node > 0, jnp.moveaxis(value, 0, -1), 0))
    forest = forest._replace(
        trees=trees, slot=slot, count=jnp.where(node > 0, count, 0), fitted=fitted
    )
    accepted, capped = split == move.grow, at_cap(node, prior)
    return forest, ForestInfo(accepted.mean(dtype=float), capped.mean(dtype=float))


class _Tree(NamedTuple):
    """One fine tree of each forest, as the scan sees it."""

    left: Bool[Array, "slot coefficient"]
    right: Bool[Array, "slot coefficient"]
    count: Float[Array, "slot coefficient"]
    value: Float[Array, "slot coefficient"]
    noise: Float[Array, "slot coefficient"]
    threshold: Float[Array, " coefficient"]


def _update_tree(
    tree: _Tree, total: Float[Array, "slot coefficient"], prior: TreePrior
) -> tuple[Bool[Array, " coefficient"], Float[Array, "slot coefficient"]]:
    """Choose fine or coarse with the leaves integrated out, then draw the leaves."""
    variance = prior.leaf_sd**2

    def log_evidence(total: Array, count: Array) -> Array:
        return (total**2 / (count + 1 / variance) - jnp.log1p(count * variance)) / 2

    pair = tree.left | tree.right
    pair_total, pair_count = pick(pair, total), pick(pair, tree.count)
    log_factor = pick(pair, log_evidence(total, tree.count)) - log_evidence(pair_total, pair_count)
    split = log_factor > tree.threshold

    merged = pair & ~split
    total = jnp.where(merged, pair_total, total)
    precision = jnp.where(merged, pair_count, tree.count) + 1 / variance
    noise = jnp.where(merged, pick(tree.left, tree.noise), tree.noise)
    return split, total / precision + noise * jax.lax.rsqrt(precision)


def _refine(
    forest: Forest,
    move: Move,
    rows: Rows,
    left: UInt8[Array, "tree coefficient 1"],
    right: UInt8[Array, "tree coefficient 1"],
) -> tuple[UInt8[Array, "tree coefficient row"], Float[Array, "slot coefficient tree"]]:
    """The memberships and counts of the fine trees."""
    variable, cut = (pick(move.right, x).T for x in (move.fine.variable, move.fine.cut))
    beyond = rows.bins.at[variable].get(mode="promise_in_bounds") > cut.astype(jnp.uint8)[..., None]
    slot = jnp.where(move.grow.T[..., None] & (forest.slot == left) & beyond, right, forest.slot)
    moved = jnp.where(move.grow, long_sum(jnp.where(slot == right, rows.count, 0)).T, 0)
    return slot, forest.count + jnp.where(move.right, moved, 0) - jnp.where(move.left, moved, 0)


def _per_tree(mask: Bool[Array, "slot coefficient tree"]) -> UInt8[Array, "tree coefficient 1"]:
    """The marked slot's number, shaped to compare with memberships."""
    return pick(mask, jnp.arange(len(mask))[:, None, None]).astype(jnp.uint8).T[..., None]


def _look_up(
    value: Float[Array, "slot coefficient"], slot: UInt8[Array, "coefficient row"]
) -> Float[Array, "coefficient row"]:
    """A chain of selects, which vectorises where a gather would not."""
    result = value[0, :, None]
    for number in range(1, len(value)):
        result = jnp.where(slot == number, value[number, :, None], result)
    return result
