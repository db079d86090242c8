"""Running a JAX kernel: tiles that fit the cache or the device, sharded over all local devices."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jkengine._errors import InputError
from jkengine._types import Array
from jkengine.compute import accelerators
from jkengine.compute.fork import require_working_jax
from jkengine.compute.jax_scope import scope
from jkengine.compute.programs import JaxProgram, OutOfDeviceMemory, naming_lack_of_memory
from jkengine.compute.threads import thread_count
from jkengine.engine.settings import Settings
from jkengine.solvers.batch import DeviceKernel, HostKernel, Solves

_CPU_TILE_BYTES = 2**21
_CPU_CALL_BYTES = 2**26
_MAX_CPU_TILE = 24
_MAX_TILES = 32
_MAX_DEVICE_TILE = 2**15
_BUSY_DEVICE_BYTES = 2**30
"""A tile this large keeps a card busy."""
_SMALL_TILES = (1, 32, 512, 8192)
"""On a card, a job takes the first that holds it. They are few, because each costs a compilation."""
_DEVICE_SHARE, _MOST_DEVICE_SHARE = 0.25, 0.8
_HOST_COPIES = 4
"""Of a call's items: as given, padded, in tiles, and the next call's."""
_AXIS = "replications"


def _solve_tile(function: Callable[[Any, Any], Solves], arguments: Any, tile: Array) -> Solves:
    if len(tile) == 1:
        # Under vmap every loop would select between each state and the next, which costs most to compile.
        return jax.tree.map(lambda part: part[None], function(arguments, tile[0]))
    return jax.vmap(function, in_axes=(None, 0))(arguments, tile)


def solve_tiles(function: Callable[[Any, Any], Solves], arguments: Any, tiles: Array, used: Array) -> Solves:
    """Solve the first ``used`` tiles of items, each as one batch. That count is data, so any m fits one
    compilation."""
    # Jitted, so that it is traced once for its shapes and for the loop.
    solve = functools.partial(jax.jit(functools.partial(_solve_tile, function)), arguments)

    def step(index: Array, out: Solves) -> Solves:
        return jax.tree.map(lambda whole, part: whole.at[index].set(part), out, solve(tiles[index]))

    shapes = jax.eval_shape(solve, tiles[0])
    blank = jax.tree.map(lambda part: jax.numpy.zeros((len(tiles), *part.shape), part.dtype), shapes)
    return lax.fori_loop(0, used, step, blank)


def solve_sharded(function: Any, mesh: Mesh | None, arguments: Any, tiles: Array, used: Array) -> Solves:
    """``tiles`` has shape (tiles, items, ...), and the items of each are spread over the mesh."""
    if mesh is None:
        return solve_tiles(function, arguments, tiles, used)

    # JAX 0.11 crashes on an empty array as an argument of shard_map, so those are made anew inside.
    filled = jax.tree.map(lambda part: part if part.size else np.zeros(()), arguments)

    def solve(filled: Any, tiles: Array, used: Array) -> Solves:
        own = jax.tree.map(lambda was, now: now if was.size else lax.full(was.shape, 0, was.dtype), arguments, filled)
        return solve_tiles(function, own, tiles, used)

    # Each device loops on its own, so a slow solve on one does not make the others wait each turn.
    spread, same = PartitionSpec(None, _AXIS), PartitionSpec()
    sharded = jax.shard_map(solve, mesh=mesh, in_specs=(same, spread, same), out_specs=spread, check_vma=False)
    return sharded(filled, tiles, used)


compiled_solver = JaxProgram(solve_sharded, static=2)
_for_small_sums = JaxProgram(solve_sharded, static=2, has_small_sums=True)
_one_at_a_time = JaxProgram(solve_sharded, static=2, has_small_sums=True, is_brief=True)


def _power_of_two_within(count: float) -> int:
    return 1 << max(int(count).bit_length() - 1, 0)


def _tile_for(count: float) -> int:
    return next((size for size in _SMALL_TILES if size >= count), _MAX_DEVICE_TILE)


def _room_on(device: Any, settings: Settings, bytes_each: int) -> float:
    """The bytes that one call may take on an accelerator."""
    limit = accelerators.memory_of(device).get("bytes_limit", 4 * settings.host_memory)
    room = min(limit, settings.max_memory or limit)
    if bytes_each > room:
        mend = "Lower n" if room == limit else "Raise max_memory or lower n"
        raise InputError(
            f"One replication needs about {bytes_each / 2**30:.3g} GB on the GPU, which may use "
            f"{room / 2**30:.3g} GB. {mend}."
        )
    return float(min(settings.max_memory or _DEVICE_SHARE * limit, _MOST_DEVICE_SHARE * limit))


class _Tiles:
    """Solves items in calls of ``capacity`` tiles, with ``size`` items on each device.

    The first size is a guess that knows nothing of the objective's intermediate arrays. It shrinks until the
    compiler's own figure fits the ``room``, and is halved whenever the device runs out of memory all the same.
    """

    def __init__(self, kernel: DeviceKernel, devices: list[Any], size: int, capacity: int, room: float) -> None:
        self._kernel, self._devices, self.size, self._capacity, self._room = kernel, devices, size, capacity, room
        batched = _for_small_sums if kernel.has_small_sums else compiled_solver
        self._program = batched if kernel.is_batched else _one_at_a_time
        self._mesh = Mesh(np.array(devices), (_AXIS,)) if len(devices) > 1 else None
        with scope(), naming_lack_of_memory():
            self._arguments = jax.device_put(
                kernel.arguments, self._mesh and NamedSharding(self._mesh, PartitionSpec())
            )

    def solve(self, items: Any) -> Solves:
        parts, done = [], 0
        while done < len(items):
            size = self.size
            try:
                part = self._call(items[done : done + self._capacity * size * len(self._devices)], size)
            except OutOfDeviceMemory:
                if size == 1:
                    raise
                part, self.size = None, min(self.size, size // 2)
            if part is not None:
                parts.append(part)
                done += len(part.x)
        return Solves.joined(parts)

    def _call(self, items: Any, size: int) -> Solves | None:
        """None if the size had to shrink."""
        width = size * len(self._devices)
        # Copies of the last item fill the call; whole tiles of them are skipped.
        places = np.minimum(np.arange(self._capacity * width), len(items) - 1).reshape(self._capacity, width)
        tiles, used = self._kernel.prepare(items)[places], np.int32(-(-len(items) // width))
        given = self._kernel.function, self._mesh, self._arguments, tiles, used
        if size > 1 and (needed := self._program.bytes_for(*given)) > self._room:
            self.size = min(self.size, _power_of_two_within(size * self._room / needed))
            return None
        return Solves(
            *jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[: len(items)], self._program(*given))
        )


def _in_tiles(kernel: DeviceKernel, settings: Settings, count: int, item_bytes: int) -> HostKernel:
    """On a CPU their size does not depend on the ``count`` of items, so any m fits one compilation."""
    require_working_jax()
    cards = accelerators.cards()
    devices, on_cpu = cards or jax.local_devices(), not cards
    if on_cpu:
        room = settings.host_memory / max(len(devices), settings.threads or thread_count())
        budget = min(_CPU_TILE_BYTES, settings.host_memory // (2 * len(devices)))
        size = int(np.clip(budget // kernel.bytes_each, 1, _MAX_CPU_TILE if kernel.is_batched else 1))
        call_bytes = min(_CPU_CALL_BYTES, settings.host_memory // 4)
        capacity = int(np.clip(call_bytes // (size * kernel.bytes_each), 1, _MAX_TILES))
    else:
        # A call's items pass through the host, so its memory limits a tile too.
        on_host, each = max(settings.host_memory // (_HOST_COPIES * item_bytes), 1), kernel.bytes_each + item_bytes
        room, capacity = _room_on(devices[0], settings, each), 1
        busy = _power_of_two_within(min(min(room, _BUSY_DEVICE_BYTES) / each, _MAX_DEVICE_TILE))
        devices = devices[: 1 if count <= busy else on_host]
        size = min(busy, _power_of_two_within(on_host / len(devices)), _tile_for(count / len(devices)))
    tiles, width = _Tiles(kernel, devices, size, capacity, room), size * len(devices)
    working = width * (kernel.bytes_each + capacity * item_bytes) if on_cpu else 0
    threads = on_cpu and len(devices) == 1
    return HostKernel(tiles.solve, "jax", working, 0, capacity * width, threads, granule=width)


def on_devices(kernel: DeviceKernel, settings: Settings, count: int, item_bytes: int) -> HostKernel:
    """``kernel`` as a function that the host can call on chunks of ``count`` items."""
    first = _in_tiles(kernel, settings, count, item_bytes)

    @functools.cache
    def stronger(most: int) -> HostKernel | None:
        return None if kernel.stronger is None else on_devices(kernel.stronger(), settings, most, item_bytes)

    def run(items: Any) -> Solves:
        solves = first.run(items)
        stalled = np.flatnonzero(solves.stalled.any(axis=1))
        if len(stalled) and (other := stronger(min(count, _tile_for(max(len(stalled), 2))))):
            solves.improve(stalled, other.run(items[stalled]))
        return solves

    return dataclasses.replace(first, run=run)
