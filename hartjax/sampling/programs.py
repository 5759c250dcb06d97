"""The three compiled programs of a run: start a chain, advance it by a chunk, retune it."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree, UInt32

from hartjax.sampling.protocol import Clock, Sampler

CHUNK = 10  # iterations in one scan, and between two calls of `retune`


class Programs(NamedTuple):
    """Each takes one chain or, if batched, a leading axis of chains."""

    init: Callable[..., Any]
    advance: Callable[..., tuple[Any, dict[str, Array], PyTree]]
    retune: Callable[..., Any]


def chain_seed(seed: int, chain: int) -> UInt32[np.ndarray, "2"]:
    """The bits of a chain's key. Each iteration folds its own number into them."""
    return np.random.SeedSequence([seed, chain]).generate_state(2)


def _key(seed: UInt32[Array, "2"]) -> Array:
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


def _init(sampler: Sampler, seed: UInt32[Array, "2"], data: PyTree) -> Any:
    # Iterations fold their numbers into the key itself, so the start takes another key.
    return sampler.init(_key(~seed), data)


def _advance(
    sampler: Sampler,
    seed: UInt32[Array, "2"],
    state: Any,
    data: PyTree,
    clock: Clock,
    count: Int[Array, ""],
) -> tuple[Any, dict[str, Array], PyTree]:
    """Scan `count` iterations. The rest of the chunk is skipped, so one program serves all."""

    @jax.jit  # traced once, for its shapes and for the scan
    def step(state: Any, iteration: Array) -> tuple[Any, dict[str, Array]]:
        key = jax.random.fold_in(_key(seed), iteration)
        return sampler.step(key, state, data, clock._replace(iteration=iteration))

    def step_or_skip(state: Any, offset: Array) -> tuple[Any, dict[str, Array]]:
        iteration = clock.iteration + offset
        blank = jax.tree.map(jnp.zeros_like, step.eval_shape(state, iteration)[1])
        return lax.cond(offset < count, step, lambda state, _: (state, blank), state, iteration)

    state, records = lax.scan(step_or_skip, state, jnp.arange(CHUNK, dtype=jnp.int32))
    return state, records, sampler.snapshot(state)


def lower_programs(
    sampler: Sampler, data: PyTree, batch: int | None, platform: str | None = None
) -> list[jax.stages.Lowered]:
    """Lower the programs for one chain, or for `batch` chains at once.

    Matrix products ask for the highest precision: accelerators default to TF32 or bfloat16.
    """

    def lower(method: Callable[..., Any], num_mapped: int, *args: Any) -> jax.stages.Lowered:
        function: Callable[..., Any] = partial(method, sampler)
        if batch is not None:
            function = jax.vmap(function, (0,) * num_mapped + (None,) * (len(args) - num_mapped))
        traced = jax.jit(function).trace(*args)
        return traced.lower(lowering_platforms=None if platform is None else (platform,))

    seed = jax.ShapeDtypeStruct((2,) if batch is None else (batch, 2), jnp.uint32)
    count = jax.ShapeDtypeStruct((), jnp.int32)
    clock: Any = Clock(count, count)  # type: ignore[arg-type]
    with jax.default_matmul_precision("highest"):
        init = lower(_init, 1, seed, data)
        state = jax.tree.map(_shape_of, init.out_info)
        advance = lower(_advance, 2, seed, state, data, clock, count)
        retune = lower(type(sampler).retune, 1, state, data, clock)
    return [init, advance, retune]


def compile_programs(sampler: Sampler, data: PyTree, batch: int | None) -> Programs:
    """Compile the programs, or reuse those of an earlier run of the same shapes."""
    shapes, structure = jax.tree.flatten(jax.tree.map(_shape_of, data))
    return _compile(sampler, structure, tuple(shapes), batch, jax.enable_x64.value)


@lru_cache(maxsize=16)
def _compile(
    sampler: Sampler, structure: Any, shapes: tuple[Any, ...], batch: int | None, _x64: bool
) -> Programs:
    lowered = lower_programs(sampler, jax.tree.unflatten(structure, shapes), batch)
    with ThreadPoolExecutor() as pool:
        return Programs(*pool.map(lambda program: program.compile(), lowered))


def _shape_of(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)
