"""Sums and products in the forms that XLA vectorises well.

Arrays keep their long axis (units, rows) last. On a CPU, XLA hands a plain sum over a short axis
to a library kernel that cannot fuse with the product before it, and is up to 20 times slower. The
sums here are spelled so that it does not. They can become `sum` once jaxlib (0.10 to 0.12) fuses.
"""

import operator
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PyTree, Shaped

SHORT = 18  # LLVM vectorises around a sum only if it can unroll it, so longer ones go in pieces
FOLDS = 16


def _pieces(x: Array, axis: int) -> list[Array]:
    return jnp.array_split(x, -(-x.shape[axis] // SHORT), axis)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _fused_sum(x: Array, axis: int) -> Array:
    zero = jnp.zeros((), x.dtype)
    sums = (jax.lax.reduce(p, zero, lambda a, b: a - (-b), (axis,)) for p in _pieces(x, axis))
    return reduce(operator.add, sums)


_fused_sum.defjvp(lambda axis, x, dx: (_fused_sum(x[0], axis), _fused_sum(dx[0], axis)))


def short_sum(x: Shaped[Array, "short *rest"]) -> Shaped[Array, " *rest"]:
    """Sum the leading axis."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x.sum(0, dtype=jnp.int32)
    shape, forward = x.shape, lambda x: _fused_sum(x, 0)
    total = jax.custom_vjp(forward)
    total.defvjp(lambda x: (forward(x), None), lambda _, g: (jnp.broadcast_to(g, shape),))
    return total(x)


def short_max(x: Float[Array, "short *rest"]) -> Float[Array, " *rest"]:
    """The largest entry along the leading axis, as a constant with no gradient."""
    lowest = jnp.array(-jnp.inf, x.dtype)
    return jax.lax.reduce(
        jax.lax.stop_gradient(x), lowest, lambda a, b: jnp.where(a > b, a, b), (0,)
    )


def long_sum(x: Float[Array, "*rest long"]) -> Float[Array, " *rest"]:
    """Sum the last axis. Folding it first lets whatever computes `x` fuse with the sum."""
    if x.shape[-1] >= FOLDS**2 and x.shape[-1] % FOLDS == 0:
        x = reduce(operator.add, jnp.split(x, FOLDS, axis=-1))
    return x @ jnp.ones(x.shape[-1], x.dtype)


def _contract(matrices: Array, vectors: Array, axis: int) -> Array:
    pieces = zip(_pieces(matrices, axis), _pieces(vectors, 0), strict=True)
    sums = (_fused_sum(m * jnp.expand_dims(v, 1 - axis), axis) for m, v in pieces)
    return reduce(operator.add, sums)


@jax.custom_vjp
def matvec(
    matrices: Float[Array, "row column unit"], vectors: Float[Array, "column unit"]
) -> Float[Array, "row unit"]:
    """Each unit's matrix times its vector. The matrices are constants: they get no gradient."""
    return _contract(matrices, vectors, axis=1)


matvec.defvjp(
    lambda matrices, vectors: (_contract(matrices, vectors, axis=1), matrices),
    lambda matrices, g: (None, _contract(matrices, g, axis=0)),
)


def materialised(x: Float[Array, "short long"]) -> Float[Array, "short long"]:
    """Keep XLA from computing `x` anew for each row of a `matvec`.

    From jaxlib 0.12 on, `optimization_barrier` does this on a CPU too.
    """
    return jnp.eye(len(x), dtype=x.dtype) @ x


def choose(condition: Array | bool, first: PyTree, second: PyTree) -> PyTree:
    """One of two pytrees. The arrays that they share cost nothing."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), first, second)


def invert_lower(factor: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """The inverse of a lower-triangular matrix."""
    identity = jnp.broadcast_to(jnp.eye(factor.shape[-1], dtype=factor.dtype), factor.shape)
    return solve_triangular(factor, identity, lower=True)


def covariance_root(precision: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """The lower-triangular S with S Sᵀ = precision⁻¹."""
    reversed_factor = jnp.linalg.cholesky(precision[..., ::-1, ::-1])
    return invert_lower(reversed_factor).mT[..., ::-1, ::-1]
