"""Running a JAX kernel: tiles that fit the cache or the device, sharded over all local devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jkengine._errors import InputError
from jkengine._types import Array
from jkengine.compute.fork import require_working_jax
from jkengine.compute.jax_scope import scope
from jkengine.compute.programs import JaxProgram
from jkengine.engine.settings import Settings
from jkengine.solvers.batch import DeviceKernel, HostKernel, Solves

_CPU_TILE_BYTES = 2**21
_CPU_CALL_BYTES = 2**26
_MAX_CPU_TILE = 24
_MAX_TILES = 32
_MAX_DEVICE_TILE = 2**15
_DEVICE_SHARE, _MOST_DEVICE_SHARE = 0.25, 0.8
_HOST_COPIES = 4
"""Of a call's items: as given, padded, in tiles, and the next call's."""
_AXIS = "replications"


def solve_tiles(function: Callable[[Any, Any], Solves], arguments: Any, tiles: Array, used: Array) -> Solves:
    """Solve the first ``used`` tiles of items, each as one batch. That count is data, so any m fits one
    compilation."""
    # Jitted, so that it is traced once for its shapes and for the loop.
    solve = functools.partial(jax.jit(jax.vmap(function, in_axes=(None, 0))), arguments)

    def step(index: Array, out: Solves) -> Solves:
        return jax.tree.map(lambda whole, part: whole.at[index].set(part), out, solve(tiles[index]))

    shapes = jax.eval_shape(solve, tiles[0])
    blank = jax.tree.map(lambda part: jax.numpy.zeros((len(tiles), *part.shape), part.dtype), shapes)
    return lax.fori_loop(0, used, step, blank)


def solve_sharded(function: Any, mesh: Mesh | None, arguments: Any, tiles: Array, used: Array) -> Solves:
    """``tiles`` has shape (tiles, items, ...), and the items of each are spread over the mesh."""
    solve = functools.partial(solve_tiles, function)
    if mesh is not None:
        # Each device loops on its own, so a slow solve on one does not make the others wait each turn.
        spread, same = PartitionSpec(None, _AXIS), PartitionSpec()
        solve = jax.shard_map(solve, mesh=mesh, in_specs=(same, spread, same), out_specs=spread, check_vma=False)
    return solve(arguments, tiles, used)


compiled_solver = JaxProgram(solve_sharded, static=2)
_for_small_sums = JaxProgram(solve_sharded, static=2, has_small_sums=True)


def _device_tile(device: Any, settings: Settings, bytes_each: int, count: int) -> int:
    """A power of two, so that runs of similar size share a compilation."""
    limit = (device.memory_stats() or {}).get("bytes_limit", 4 * settings.host_memory)
    room = min(limit, settings.max_memory or limit)
    if bytes_each > room:
        mend = "Lower n" if room == limit else "Raise max_memory or lower n"
        raise InputError(
            f"One replication needs about {bytes_each / 2**30:.3g} GB on the {device.platform.upper()}, which may use "
            f"{room / 2**30:.3g} GB. {mend}."
        )
    budget = min(settings.max_memory or _DEVICE_SHARE * limit, _MOST_DEVICE_SHARE * limit)
    fitting = 1 << max(int(budget // bytes_each).bit_length() - 1, 0)
    return min(fitting, _MAX_DEVICE_TILE, 1 << (count - 1).bit_length())


def on_devices(kernel: DeviceKernel, settings: Settings, count: int, item_bytes: int) -> HostKernel:
    """``kernel`` as a function that the host can call on chunks of ``count`` items."""
    require_working_jax()
    devices = jax.local_devices()
    on_cpu = devices[0].platform == "cpu"
    if on_cpu:
        budget = min(_CPU_TILE_BYTES, settings.host_memory // (2 * len(devices)))
        tile = int(np.clip(budget // kernel.bytes_each, 1, _MAX_CPU_TILE))
        call_bytes = min(_CPU_CALL_BYTES, settings.host_memory // 4)
        capacity = int(np.clip(call_bytes // (tile * kernel.bytes_each), 1, _MAX_TILES))
    else:
        # A call's items pass through the host, so its memory limits a tile too.
        on_host = max(settings.host_memory // (_HOST_COPIES * item_bytes), 1)
        devices = devices[: min(count, on_host)]
        most = min(-(-count // len(devices)), 1 << (on_host // len(devices)).bit_length() - 1)
        tile, capacity = _device_tile(devices[0], settings, kernel.bytes_each + item_bytes, most), 1
    width, solver = tile * len(devices), _for_small_sums if kernel.has_small_sums else compiled_solver
    mesh = Mesh(np.array(devices), (_AXIS,)) if len(devices) > 1 else None
    with scope():
        arguments = jax.device_put(kernel.arguments, mesh and NamedSharding(mesh, PartitionSpec()))

    @functools.cache
    def stronger() -> HostKernel | None:
        return None if kernel.stronger is None else on_devices(kernel.stronger(), settings, 1, item_bytes)

    def run(items: Any) -> Solves:
        # Copies of the last item fill the call; whole tiles of them are skipped.
        tiles = kernel.prepare(items)[np.minimum(np.arange(capacity * width), len(items) - 1).reshape(capacity, width)]
        solves = solver(kernel.function, mesh, arguments, tiles, np.int32(-(-len(items) // width)))
        solves = jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[: len(items)], solves)
        stalled = np.flatnonzero(solves.stalled.any(axis=1))
        if len(stalled) and (other := stronger()):
            for start in range(0, len(stalled), other.chunk):
                places = stalled[start : start + other.chunk]
                solves.improve(places, other.run(items[places]))
        return solves

    working = width * (kernel.bytes_each + capacity * item_bytes) if on_cpu else 0
    return HostKernel(run, "jax", working, 0, capacity * width, threads=on_cpu and mesh is None, granule=width)
