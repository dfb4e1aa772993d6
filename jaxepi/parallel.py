"""Mapping a function over many rows, on every core, device and machine that JAX knows of.

Rows go through `jax.vmap` in batches, and a compiled loop over batches makes a chunk. The number of
batches in use is a traced value, so any number of rows runs in one compilation. A chunk is sharded over the
devices of one process. The processes of `jax.distributed` take chunks in turn, and all get every result.

A CPU is quickest with batches that stay in its cache, and an accelerator with those that fill its memory.
"""

import collections
import functools
import math
import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Wrapped
from jaxtyping import PyTree

from .calls import program_key, tracing
from .compiling import compiler_options
from .footprint import peak_bytes

_BATCHES = 16  # in a chunk, by default: enough to hide the cost of a call from Python
_MOST_PROGRAMS = 32  # that are kept compiled; each holds memory
_MEMORY_SHARE = 0.25  # of what is free, for a batch: two may be under way, and their size is an estimate
_ASSUMED_BYTES = 2**32  # of an accelerator that does not tell
_ROWS = PartitionSpec("rows")


def cores() -> int:
    """The processor cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def accelerators() -> list[Any]:
    """This process's devices, unless they are CPUs."""
    return [device for device in jax.local_devices() if device.platform != "cpu"]


def rows_per_device(count: int) -> int:
    """Of `count` rows, the most that a device gets if all devices of all processes share them evenly."""
    return math.ceil(count / jax.device_count())


def largest_batch(fn: Callable[..., PyTree], rows: PyTree, *shared: PyTree) -> int:
    """The rows of `map_chunks` that every accelerator has the memory to take side by side; at least 1.

    It is a power of 2, so that it seldom changes with the memory in use. Every process must make the call.
    """
    program, arrays = _program_for(fn, shared, 1, _mesh(jax.local_devices()[:1]))
    one = jax.tree.map(lambda leaf: np.asarray(leaf)[:1, None], rows)
    each = peak_bytes(program.trace(one, np.int32(1), arrays).jaxpr.jaxpr)
    room = _MEMORY_SHARE * min(map(_free_bytes, accelerators()))
    power = int(math.log2(max(room / max(each, 1), 1)))
    return 2 ** int(_everywhere(np.array(power)).min())


def _free_bytes(device: Any) -> int:
    stats = device.memory_stats() or {}
    return (stats.get("bytes_limit") or _ASSUMED_BYTES) - stats.get("bytes_in_use", 0)


def map_rows(
    fn: Callable[..., PyTree], rows: PyTree, *shared: PyTree, batch: int = 1, chunk: int | None = None
) -> PyTree:
    """`fn(row, *shared)` for every row, stacked as NumPy arrays. The arguments are those of `map_chunks`."""
    parts = list(map_chunks(fn, rows, *shared, batch=batch, chunk=chunk))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def map_chunks(
    fn: Callable[..., PyTree], rows: PyTree, *shared: PyTree, batch: int = 1, chunk: int | None = None
) -> Iterator[PyTree]:
    """The results of `fn(row, *shared)` for one stretch of rows after another, in order, as NumPy arrays.

    Under `jax.distributed` every process must make the same call.

    Args:
        fn: returns a pytree of arrays. It is compiled once for each function object, so pass the same one.
        rows: a pytree of arrays whose first axes are alike.
        shared: any pytrees. New values of their arrays do not recompile; their other leaves are static.
        batch: the rows in one `jax.vmap`. With 1 there is none, so no row waits for another's `while_loop`.
        chunk: the most rows that a device takes in one call.
    """
    rows = jax.tree.map(np.asarray, rows)
    count = len(jax.tree.leaves(rows)[0])
    capacity = _BATCHES if chunk is None else math.ceil(chunk / batch)
    devices = tuple(jax.local_devices())
    processes = jax.process_count()
    # XLA runs a loop of small operations on one core, but it runs calls from different threads side by side.
    threads = math.ceil(cores() / len(devices)) if devices[0].platform == "cpu" else 1
    call = _caller(fn, shared, batch, capacity, devices)
    nothing = call(jax.tree.map(lambda leaf: leaf[:0], rows))  # compiles here, and not in each thread

    # Machines may differ in their cores and devices, and must still cut the rows alike.
    fewest, most = _everywhere(np.array([len(devices), len(devices) * threads])).T
    share = math.ceil(count / (batch * processes * most.max()))
    size = batch * int(fewest.min()) * max(min(capacity, share), 1)
    rounds = range(0, count, size * processes)

    def own(first: int) -> PyTree:
        first += size * jax.process_index()
        return call(jax.tree.map(lambda leaf: leaf[first : first + size], rows))

    if not count:
        yield nothing
    # A second thread keeps an accelerator busy while the first one's results are copied back.
    for first, results in zip(rounds, _in_order(own, rounds, max(threads, 2)), strict=True):
        yield results if processes == 1 else _gathered(results, size, count - first)


def from_first(value: np.ndarray) -> np.ndarray:
    """The first process's `value`. The others give an array of the same shape and type."""
    return value if jax.process_count() == 1 else np.asarray(multihost_utils.broadcast_one_to_all(value))


def _everywhere(value: np.ndarray) -> np.ndarray:
    return value[None] if jax.process_count() == 1 else np.asarray(multihost_utils.process_allgather(value))


def _gathered(results: PyTree, size: int, left: int) -> PyTree:
    def padded(leaf: np.ndarray) -> np.ndarray:
        return np.pad(leaf, [(0, size - len(leaf))] + [(0, 0)] * (leaf.ndim - 1))

    joined = multihost_utils.process_allgather(jax.tree.map(padded, results), tiled=True)
    return jax.tree.map(lambda leaf: leaf[:left], joined)


def _in_order(work: Callable[[int], PyTree], items: Iterable[int], threads: int) -> Iterator[PyTree]:
    """`map(work, items)` on threads, never far ahead of the reader."""
    pool = ThreadPoolExecutor(threads, "jaxepi")
    pending = collections.deque()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _caller(
    fn: Callable, shared: PyTree, batch: int, capacity: int, devices: tuple
) -> Callable[[PyTree], PyTree]:
    """A function from at most a chunk of rows for each device to their results."""
    mesh = _mesh(devices)
    program, arrays = _program_for(fn, shared, batch, mesh)
    arrays = jax.device_put(arrays, NamedSharding(mesh, PartitionSpec()) if len(devices) > 1 else None)
    precise = bool(jax.config.read("jax_enable_x64"))

    def call(rows: PyTree) -> PyTree:
        count = len(jax.tree.leaves(rows)[0])
        used = math.ceil(count / (batch * len(devices)))

        def dealt(leaf: np.ndarray) -> np.ndarray:
            # Spare places in a batch repeat the last row, since `fn` may never finish on an invented one.
            full = np.zeros((len(devices), capacity, batch, *leaf.shape[1:]), leaf.dtype)
            index = np.minimum(np.arange(len(devices) * used * batch), count - 1)
            full[:, :used] = leaf[index.reshape(len(devices), used, batch)]
            return full.reshape(len(devices) * capacity, *full.shape[2:])

        def collected(leaf: jax.Array) -> np.ndarray:
            full = np.asarray(leaf).reshape(len(devices), capacity * batch, *leaf.shape[2:])
            return full[:, : used * batch].reshape(len(devices) * used * batch, *leaf.shape[2:])[:count]

        with jax.enable_x64(precise):  # as a context, the setting does not reach other threads
            return jax.tree.map(collected, program(jax.tree.map(dealt, rows), np.int32(used), arrays))

    return call


def _mesh(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), ("rows",))


def _program_for(fn: Callable, shared: PyTree, batch: int, mesh: Mesh) -> tuple[Wrapped, PyTree]:
    """The program, and the arrays of `shared`, which are its last argument."""
    arrays, rest = eqx.partition(shared, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    program = _program(fn, program_key(shared), tuple(leaves), structure, batch, mesh)
    return program, jax.tree.map(np.asarray, arrays)


@functools.lru_cache(maxsize=_MOST_PROGRAMS)
def _program(
    fn: Callable, key: Hashable, leaves: tuple, structure: Hashable, batch: int, mesh: Mesh
) -> Wrapped:
    def on_device(rows: PyTree, used: jax.Array, arrays: PyTree) -> PyTree:
        shared = eqx.combine(arrays, jax.tree.unflatten(structure, leaves))

        @jax.jit  # so that it is traced once, for its shapes and for the loop
        @tracing(key)
        def one_batch(rows: PyTree) -> PyTree:
            if batch > 1:
                return jax.vmap(lambda row: fn(row, *shared))(rows)
            results = fn(jax.tree.map(lambda leaf: leaf[0], rows), *shared)
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], results)

        def body(index: jax.Array | int, results: PyTree) -> PyTree:
            new = one_batch(jax.tree.map(lambda leaf: leaf[index], rows))
            return jax.tree.map(
                lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, index, 0), results, new
            )

        capacity = len(jax.tree.leaves(rows)[0])
        shapes = jax.eval_shape(one_batch, jax.tree.map(lambda leaf: leaf[0], rows))
        blank = jax.tree.map(lambda like: jnp.zeros((capacity, *like.shape), like.dtype), shapes)
        if capacity == 1:
            return jax.lax.cond(used > 0, lambda: body(0, blank), lambda: blank)
        return jax.lax.fori_loop(0, used, body, blank)

    if mesh.size == 1:
        return jax.jit(on_device, compiler_options=compiler_options())
    specs = _ROWS, PartitionSpec(), PartitionSpec()
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=_ROWS, check_vma=False)
    return jax.jit(sharded, compiler_options=compiler_options())
