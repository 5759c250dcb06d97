"""Run any sampler: a Python loop over jitted scans, with chains batched or spread over cores."""

import os
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree
from tqdm.auto import tqdm

from hartjax.sampling.programs import CHUNK, Programs, chain_seed, compile_programs
from hartjax.sampling.protocol import Chains, Clock, Sampler, Settings, Timings

ROUND_SECONDS = 0.5  # how often the chains meet, for the progress bar and for Ctrl-C


class Chunk(NamedTuple):
    """The iterations from `start` up to `stop`, and whether a snapshot follows them."""

    start: int
    stop: int
    keep: bool


def kept_draws(num_samples: int, num_kept: int) -> Int[np.ndarray, " kept"]:
    """At most `num_kept` evenly spaced draws, the last among them."""
    num_kept = min(num_kept, num_samples)
    return np.arange(1, num_kept + 1) * num_samples // max(num_kept, 1) - 1


def plan_chunks(start: int, stop: int, snapshots: Sequence[int] = ()) -> list[Chunk]:
    """Cut a phase into chunks that end at each snapshot, and are otherwise as long as can be."""
    chunks, keep = [], set(snapshots)
    for end in sorted(keep | {stop}):
        while start < end:
            following = min(start + CHUNK, end)
            chunks.append(Chunk(start, following, following in keep))
            start = following
    return chunks


class _Group:
    """The chains that one program call advances: one on a CPU, all on an accelerator."""

    def __init__(
        self, programs: Programs, data: PyTree, settings: Settings, chain: int | None
    ) -> None:
        self.programs, self.data, self.num_warmup = programs, data, settings.num_warmup
        self.batched = chain is None
        seeds = np.stack([chain_seed(settings.seed, c) for c in range(settings.num_chains)])
        self.seed = jax.device_put(seeds if chain is None else seeds[chain])
        self.state = programs.init(self.seed, data)
        self.records: list[dict[str, np.ndarray]] = []
        self.snapshots: list[PyTree] = []

    def advance(self, chunks: Sequence[Chunk]) -> None:
        for start, stop, keep in chunks:
            self.state, chunk, snapshot = self.programs.advance(
                self.seed, self.state, self.data, self._clock(start), np.int32(stop - start)
            )
            records = {name: x[:, : stop - start] for name, x in self.to_host(chunk).items()}
            _check_finite(records, stop)
            if stop <= self.num_warmup:
                self.state = self.programs.retune(self.state, self.data, self._clock(stop))
            else:
                self.records.append(records)
            if keep:
                self.snapshots.append(jax.tree.map(lambda x: x[:, None], self.to_host(snapshot)))

    def to_host(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: np.array(x) if self.batched else np.array(x)[None], tree)

    def _clock(self, iteration: int) -> Any:
        return Clock(np.int32(iteration), np.int32(self.num_warmup))  # type: ignore[arg-type]


def run_chains(sampler: Sampler, data: PyTree, settings: Settings, num_kept: int) -> Chains:
    """Warm up and sample, with up to `num_kept` snapshots a chain.

    A draw depends on the seed, the chain and the iteration alone, not on how the run is cut up.
    """
    started = time.perf_counter()
    data = jax.device_put(data)
    device = next(iter(jax.tree.leaves(data)[0].devices()))
    batched = device.platform != "cpu"
    kept = kept_draws(settings.num_samples, num_kept)
    num_warmup, total = settings.num_warmup, settings.num_warmup + settings.num_samples

    with tqdm(total=total, desc="compiling", disable=not settings.progress) as bar:
        programs = compile_programs(sampler, data, settings.num_chains if batched else None)
        compiled = time.perf_counter()
        bar.reset()
        bar.set_description("warming up")
        chains = [None] if batched else range(settings.num_chains)
        groups = [_Group(programs, data, settings, chain) for chain in chains]
        _run_phase(groups, plan_chunks(0, num_warmup), bar)
        warm = time.perf_counter()
        bar.set_description("sampling")
        _run_phase(groups, plan_chunks(num_warmup, total, (num_warmup + kept + 1).tolist()), bar)

    return Chains(
        draws=_join([_join(group.records, axis=1) for group in groups], axis=0),
        kept=kept,
        snapshots=_join([_join(group.snapshots, axis=1) for group in groups], axis=0),
        final=_join([group.to_host(group.state) for group in groups], axis=0),
        timings=Timings(compiled - started, warm - compiled, time.perf_counter() - warm),
        device=f"{device.platform} ({device.device_kind})",
    )


def _run_phase(groups: list[_Group], chunks: list[Chunk], bar: tqdm) -> None:
    """Advance every group through the chunks, in rounds. Compiled code runs without the GIL."""
    x64 = jax.enable_x64.value

    def advance(group: _Group, chunks: list[Chunk]) -> None:
        with jax.enable_x64(x64):  # the caller's setting may be local to its thread
            group.advance(chunks)

    size = 1
    with ThreadPoolExecutor(_num_cores()) as pool:
        while chunks:
            current, chunks = chunks[:size], chunks[size:]
            started = time.perf_counter()
            list(pool.map(advance, groups, [current] * len(groups)))
            size = max(
                1, min(2 * size, int(size * ROUND_SECONDS / (time.perf_counter() - started)))
            )
            bar.update(current[-1].stop - current[0].start)


def _num_cores() -> int:
    if hasattr(os, "sched_getaffinity"):  # honours taskset and a cluster's allocation
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _join(trees: list[PyTree], axis: int) -> PyTree:
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis), *trees) if trees else None


def _check_finite(records: dict[str, np.ndarray], iteration: int) -> None:
    """A failed Cholesky factorisation raises nothing: it shows only as NaN."""
    broken = [name for name, values in records.items() if not np.isfinite(values).all()]
    if broken:
        raise FloatingPointError(
            f"The sampler broke down by iteration {iteration}: {', '.join(broken)} stopped being "
            "finite, as happens when a covariance matrix is singular at this precision. Rescale "
            "attributes and characteristics to similar sizes, drop nearly collinear ones, or "
            "turn on float64 (JAX_ENABLE_X64=1)."
        )
