"""Compile the reference workload for an A100 that is not there, and count what a tile would do on it.

Usage: pip install jax-cuda13-pjrt, at JAX's version, and then python -m benchmarks.accelerator. Nothing is timed.
A risk is left out, because its linear solves need the card's own libraries to compile.
"""

import collections
import contextlib
import importlib.util
import re
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax._src import xla_bridge
from jax.experimental import topologies

import jkengine as jk
from benchmarks.timing import CANDIDATE
from jkengine.compute import accelerators
from jkengine.compute.jax_arrays import xp
from jkengine.compute.jax_scope import scope
from jkengine.engine import devices
from jkengine.engine.devices import solve_tiles
from jkengine.engine.partitions import nested_partition
from jkengine.engine.settings import Settings
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Purpose, Stream, replication_ids
from jkengine.solvers.batch import Job

TILE = 4096
A100 = """gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152 shared_memory_per_core: 167936
  threads_per_core_limit: 2048 core_count: 108 fpus_per_core: 64 block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535 block_dim_limit_z: 65535 memory_bandwidth: 2039000000000 l2_cache_size: 41943040
  clock_rate_ghz: 1.41 device_memory_size: 85899345920 shared_memory_per_block_optin: 166912
  cuda_compute_capability { major: 8 } registers_per_core_limit: 65536 registers_per_block_limit: 65536
} platform_name: "CUDA" device_description_str: "A100 80GB"
"""


def absent_card() -> Any:
    library = Path(importlib.util.find_spec("jax_plugins.xla_cuda13").origin).with_name("xla_cuda_plugin.so")
    jax.config.update("jax_platforms", "cpu")
    jax.devices()
    if not xla_bridge.xla_client.pjrt_plugin_loaded("cuda"):
        xla_bridge.register_plugin("cuda", library_path=str(library))
    return topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1").devices[0]


def launches(text: str) -> tuple[int, list[tuple[int, int]]]:
    """In the entry; and the depth and launches of every loop that the host must ask whether to go on."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))

    def own(name: str) -> int:
        return len(re.findall(r" (?:fusion|custom-call|copy|sort)\(", bodies[name]))

    def loops(name: str, depth: int) -> list[tuple[int, int]]:
        found = []
        for condition, body in re.findall(r" while\(.*?condition=%(\S+?), body=%([^\s,]+)", bodies[name]):
            found += [(depth, own(condition) + own(body)), *loops(body, depth + 1)]
        return found

    entry = re.search(r"^ENTRY %(\S+)", text, re.M)[1]
    return own(entry), loops(entry, 0)


def turns_of_a_tile(kernel: Any, ids: np.ndarray) -> collections.Counter:
    """The turns and the ends of loops by depth, counted on the CPU. A batch loops until its slowest member ends."""
    counts, depth = collections.Counter(), 0

    def counted(event: tuple[str, int], state: Any) -> Any:
        def tell(leaf: Any) -> Any:
            counts[event] += 1
            return leaf

        first, *rest = jax.tree.leaves(state)
        first = jax.pure_callback(tell, first, first, vmap_method="broadcast_all")
        return jax.tree.unflatten(jax.tree.structure(state), [first, *rest])

    def while_loop(condition: Any, body: Any, state: Any) -> Any:
        nonlocal depth
        own = depth = depth + 1
        state = jax.lax.while_loop(condition, lambda state: counted(("turns", own), body(state)), state)
        depth -= 1
        return counted(("ends", own), state)

    with mock.patch.object(xp, "while_loop", while_loop):
        jax.block_until_ready(jax.jit(jax.vmap(lambda item: kernel.function(kernel.arguments, item)))(ids))
    return counts


def as_on_a_card() -> Any:
    """The choices that the kernel makes for an accelerator, where the CPU runs it to count its turns."""
    stack = contextlib.ExitStack()
    stack.enter_context(mock.patch.object(xp, "by_platform", lambda on_cpu, elsewhere: elsewhere()))
    stack.enter_context(mock.patch.object(accelerators, "accelerator_present", lambda: True))
    return stack


def compiled_for(card: Any, kernel: Any, ids: np.ndarray) -> Any:
    shapes = jax.tree.map(
        lambda part: jax.ShapeDtypeStruct(np.shape(part), np.result_type(part), sharding=card),
        (kernel.arguments, ids[None], np.int32(1)),
    )
    return jax.jit(lambda *parts: solve_tiles(lambda *one: kernel.function(*one), *parts)).lower(*shapes).compile()


def kernel_of(problem: Any, candidate: Any, n: int) -> Any:
    model, stream = problem._inner, Stream.of(0, Purpose.REPLICATE)
    x = model.decisions.admit("candidate", candidate)[0]
    return model.solver.kernel(Job(Design(n, 4), nested_partition(2, "none"), stream, x, "jax"), model)


def softplus(x: Any, xi: Any) -> Any:
    return jax.nn.softplus(np.cos(np.arange(64 * 8)).reshape(64, 8) @ (x * xi)).mean() + 0.01 * x @ x


def savings(x: Any, xi: Any) -> Any:
    def period(wealth: Any, time: Any) -> tuple[Any, None]:
        return wealth + 0.01 * jax.nn.softplus(wealth + x @ jax.numpy.sin(time * xi)), None

    return jax.lax.scan(period, 0.0, np.arange(100.0))[0] + 0.1 * x @ x


def planned(card: Any, kernel: Any) -> tuple[int, float, float]:
    """The tile that the engine settles on for 80 GB, with the memory that it allows and that XLA needs, in GB."""
    needs = {}

    def bytes_for(function: Any, mesh: Any, arguments: Any, tiles: np.ndarray, used: Any) -> int:
        memory = compiled_for(card, kernel, tiles[0]).memory_analysis()
        return needs.setdefault(len(tiles[0]), memory.temp_size_in_bytes + memory.output_size_in_bytes)

    device = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 80 * 2**30})
    program = mock.Mock(bytes_for=bytes_for, side_effect=StopIteration)
    with (
        mock.patch.object(accelerators, "cards", lambda: [device]),
        mock.patch.multiple(devices, compiled_solver=program, _for_small_sums=program),
        contextlib.suppress(StopIteration),
    ):
        devices.on_devices(kernel, Settings("jax"), 30_000, 16).run(replication_ids(np.arange(30_000)))
    tile = min(needs)
    return tile, tile * kernel.bytes_each / 2**30, needs[tile] / 2**30


def main() -> None:
    jax.config.update("jax_enable_x64", True)  # Callbacks run in XLA's threads, which a local setting does not reach.
    card, etf14 = jax.sharding.SingleDeviceSharding(absent_card()), jk.examples.etf14()
    ids, normal, box = replication_ids(np.arange(TILE)), jk.Normal(np.zeros(8), np.eye(8)), jk.Box(-1, [1] * 8)
    with as_on_a_card(), scope():
        kernel = kernel_of(etf14, CANDIDATE, 120)
        (outside, loops), counts = launches(compiled_for(card, kernel, ids).as_text()), turns_of_a_tile(kernel, ids)
        counts["turns", 0] = counts["ends", 0] = 1
        a_turn = {depth: np.mean([count for own, count in loops if own == depth]) for depth, _ in loops}
        total = outside + sum(counts["turns", depth] * count for depth, count in a_turn.items())
        print(f"A tile of {TILE} replications: {counts.total()} host synchronisations, {total:.0f} launches.")
        print("| model, n = 1000 | tile | first guess, GB | XLA's figure, GB |")
        for name, problem, candidate in (
            ("utility", etf14, "equal"),
            ("softplus of 64 linear forms", jk.Problem(softplus, normal, box), np.zeros(8)),
            ("scan of 100 steps", jk.Problem(savings, normal, box), np.zeros(8)),
        ):
            print("| {} | {} | {:.2f} | {:.2f} |".format(name, *planned(card, kernel_of(problem, candidate, 1000))))


if __name__ == "__main__":
    main()
