"""Compile the reference workload for an A100 that is not there, and count what a tile would do on it.

Usage: pip install jax-cuda13-pjrt, at JAX's version, and then python -m benchmarks.accelerator. Nothing is timed.
"""

import collections
import importlib.util
import re
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax._src import xla_bridge
from jax.experimental import topologies

import jkengine as jk
from benchmarks.timing import CANDIDATE
from jkengine.compute.jax_arrays import xp
from jkengine.compute.jax_scope import scope
from jkengine.engine.chunks import Run
from jkengine.engine.devices import solve_tiles
from jkengine.engine.partitions import nested_partition
from jkengine.engine.settings import Settings
from jkengine.engine.study import Study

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


def turns_of_a_tile(kernel: Any, ids: np.ndarray, with_loop: bool) -> collections.Counter:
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

    with mock.patch.object(xp, "while_loop", while_loop), projection(with_loop), scope():
        jax.block_until_ready(jax.jit(jax.vmap(lambda item: kernel.function(kernel.arguments, item)))(ids))
    return counts


def projection(with_loop: bool) -> Any:
    return mock.patch.object(xp, "by_platform", lambda on_cpu, elsewhere: on_cpu() if with_loop else elsewhere())


def main() -> None:
    jax.config.update("jax_enable_x64", True)  # Callbacks run in XLA's threads, which a local setting does not reach.
    card, model = jax.sharding.SingleDeviceSharding(absent_card()), jk.examples.etf14()._inner
    samples, candidate = Study(120, TILE, 2, "none", "iid", 0).samples(), model.decisions.admit("x", CANDIDATE)[0]
    kernel = model.solver.kernel(
        Run(model, samples, Settings("jax"), nested_partition(2, "none"), candidate).job, model
    )
    ids = samples.items(0, TILE)
    print(f"A tile of {TILE} replications; the planner allows {kernel.bytes_each * TILE / 2**20:.0f} MB.")
    for name, with_loop in (("the CPU's projection, with its loop", True), ("the accelerators' projection", False)):
        with projection(with_loop), scope():
            given = (kernel.arguments, ids[None], np.int32(1))
            shapes = jax.tree.map(
                lambda part: jax.ShapeDtypeStruct(np.shape(part), np.result_type(part), sharding=card), given
            )
            program = (
                jax.jit(lambda *parts: solve_tiles(lambda *one: kernel.function(*one), *parts)).lower(*shapes).compile()
            )
        (outside, loops), counts = launches(program.as_text()), turns_of_a_tile(kernel, ids, with_loop)
        counts["turns", 0] = counts["ends", 0] = 1
        a_turn = {depth: np.mean([count for own, count in loops if own == depth]) for depth, _ in loops}
        total = outside + sum(counts["turns", depth] * count for depth, count in a_turn.items())
        memory = program.memory_analysis().temp_size_in_bytes / 2**20
        print(f"With {name}: {counts.total()} host synchronisations, {total:.0f} launches, {memory:.0f} MB.")


if __name__ == "__main__":
    main()
