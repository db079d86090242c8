"""The CPU's devices, taken for cards. It lasts for the process, since compiled programs remember it."""

from jkengine.compute import accelerators
from jkengine.compute.jax_arrays import xp

CARD_BYTES = 2**28


def simulate_cards():
    accelerators.accelerator_present = lambda: True
    accelerators.memory_of = lambda card: {"bytes_limit": CARD_BYTES}
    xp.by_platform = lambda on_cpu, elsewhere: elsewhere()
