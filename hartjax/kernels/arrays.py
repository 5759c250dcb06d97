"""Sums and products in the forms that XLA vectorises well.

Arrays keep their long axis (units, rows) last. On a CPU, XLA runs a sum over a short leading axis
about 25 times faster as a chain of additions than as a reduction (jaxlib 0.10). Autodiff would
turn the slices of such a chain into padding, so the differentiable forms carry their own rules.
"""

import operator
from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Shaped

MAX_UNROLLED = 64  # beyond this, compilation costs more than unrolling gains
FOLDS = 16


def unrolled(
    combine: Callable[[Array, Array], Array], x: Shaped[Array, "short *rest"]
) -> Shaped[Array, " *rest"]:
    """Reduce the leading axis by a chain of `combine`."""
    if len(x) > MAX_UNROLLED:
        return jax.lax.scan(lambda total, row: (combine(total, row), None), x[0], x[1:])[0]
    return reduce(combine, jnp.unstack(x))


def unrolled_sum(x: Shaped[Array, "short *rest"]) -> Shaped[Array, " *rest"]:
    """Sum the leading axis. To differentiate through such a sum, use `short_sum`."""
    return x.sum(0) if len(x) > MAX_UNROLLED else unrolled(operator.add, x)


def short_sum(x: Float[Array, "short *rest"]) -> Float[Array, " *rest"]:
    """Sum the leading axis, with a cheap gradient."""
    shape = x.shape
    total = jax.custom_vjp(unrolled_sum)
    total.defvjp(lambda x: (unrolled_sum(x), None), lambda _, g: (jnp.broadcast_to(g, shape),))
    return total(x)


def long_sum(x: Float[Array, "*rest long"]) -> Float[Array, " *rest"]:
    """Sum the last axis. Folding it first lets whatever computes `x` fuse with the sum."""
    if x.shape[-1] >= FOLDS**2 and x.shape[-1] % FOLDS == 0:
        x = reduce(operator.add, jnp.split(x, FOLDS, axis=-1))
    return x @ jnp.ones(x.shape[-1], x.dtype)


def _products(matrices: Array, vectors: Array, axis: int) -> Array:
    if len(vectors) > MAX_UNROLLED:
        return jnp.einsum("kmu,ku->mu" if axis == 0 else "mku,ku->mu", matrices, vectors)
    columns = jnp.unstack(matrices, axis=axis)
    return reduce(operator.add, map(operator.mul, columns, jnp.split(vectors, len(vectors))))


@jax.custom_vjp
def matvec(
    matrices: Float[Array, "row column unit"], vectors: Float[Array, "column unit"]
) -> Float[Array, "row unit"]:
    """Each unit's matrix times its vector. The matrices are constants: they get no gradient."""
    return _products(matrices, vectors, axis=1)


matvec.defvjp(
    lambda matrices, vectors: (_products(matrices, vectors, axis=1), matrices),
    lambda matrices, g: (None, _products(matrices, g, axis=0)),
)


def invert_lower(factor: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """The inverse of a lower-triangular matrix."""
    identity = jnp.broadcast_to(jnp.eye(factor.shape[-1], dtype=factor.dtype), factor.shape)
    return solve_triangular(factor, identity, lower=True)


def covariance_root(precision: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """The lower-triangular S with S Sᵀ = precision⁻¹."""
    reversed_factor = jnp.linalg.cholesky(precision[..., ::-1, ::-1])
    return invert_lower(reversed_factor).mT[..., ::-1, ::-1]
