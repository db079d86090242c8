"""The contract between the engine, which says what to solve, and a model, which says how."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np

from jkengine._errors import InputError
from jkengine._types import Array, Floats, Ints
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Stream

ByItem: TypeAlias = Annotated[Array, "items"]
BySubsample: TypeAlias = Annotated[Array, "items", "subsamples"]


@dataclass(frozen=True)
class Partition:
    """Which of a sample's equal, consecutive blocks form which subsample."""

    blocks: int
    levels: tuple[Ints, ...]
    """One array of shape (subsamples, blocks in each) a level. The first is the whole sample."""

    @classmethod
    def whole(cls, blocks: int = 1) -> "Partition":
        return cls(blocks, (np.arange(blocks)[None],))

    @property
    def subsamples(self) -> list[Ints]:
        return [members for level in self.levels for members in level]

    @property
    def passes(self) -> float:
        """The scenarios of all subsamples together, in whole samples."""
        return sum(level.size for level in self.levels) / self.blocks

    def parents(self, depth: int) -> Ints:
        """For each subsample of a level, the first one of the level above that shares its first block."""
        above = self.levels[depth - 1]
        holder = np.full(self.blocks, len(above) - 1)
        np.minimum.at(holder, above, np.arange(len(above))[:, None])
        return holder[self.levels[depth][:, 0]]

    def schedule(self, n: int) -> "Schedule":
        firsts = np.cumsum([0, *map(len, self.levels)])
        parents = [[-1], *(firsts[depth - 1] + self.parents(depth) for depth in range(1, len(self.levels)))]
        sizes = np.repeat([level.shape[1] for level in self.levels], np.diff(firsts))
        blocks = np.concatenate([level.ravel() for level in self.levels])
        return Schedule(n // self.blocks, blocks, np.cumsum([0, *sizes]), np.concatenate(parents))


class Schedule(NamedTuple):
    """A partition's subsamples in the order of solving, as flat arrays."""

    block_size: int
    blocks: Ints
    first_block: Ints
    """Where each subsample's blocks start in ``blocks``, and where the last one's end."""
    parents: Ints
    """The earlier subsample whose solution each starts from; −1 for the whole sample."""


@dataclass(frozen=True)
class Job:
    """What is wanted of every item. An item is a (repetition, replication) pair whose scenarios
    are drawn from ``stream``, or, where that is None, the scenarios themselves."""

    design: Design
    partition: Partition
    stream: Stream | None
    candidate: Floats | None
    """With one, the statistic of a subsample is its gap; without, the optimal value."""
    backend: str = "auto"
    dtype: str = "float64"
    is_weighted: bool = False
    """Whether a scenario's last coordinate is its weight. The mean is then of weight times objective."""
    count: int = 1
    """Of items. It may choose between ways that give the same answers."""
    is_drawn: bool = True
    """False if the scenarios came from the user, and not from the model's law."""

    def rows_and_weights(self, samples: Floats) -> tuple[Floats, Floats]:
        return (samples[..., :-1], samples[..., -1]) if self.is_weighted else (samples, np.ones(samples.shape[:2]))

    def require(self, who: str, backend: str, dtypes: tuple[str, ...] = ("float64",)) -> None:
        """Refuse a job that asks for another backend or precision than a solver has."""
        if self.backend not in ("auto", backend):
            raise InputError(f"{who} has no {self.backend} backend. Use backend='auto'.")
        if self.dtype not in dtypes:
            raise InputError(f"{who} on the {backend} backend needs dtype='float64', not {self.dtype!r}.")


class Units(NamedTuple):
    """A model's objective is offset + gain·loss."""

    offset: float
    gain: float

    def of(self, loss: Array) -> Array:
        return self.offset + self.gain * loss

    def of_statistic(self, job: Job) -> "Units":
        """With a candidate, losses are relative to its own, so the gap is minus the least loss."""
        return self if job.candidate is None else Units(0.0, -abs(self.gain))


def where_proven(certificates: Floats) -> Floats:
    """Zero for a solve that proves no bound. Whoever counts it so must also warn."""
    return np.nan_to_num(certificates, nan=0.0, posinf=0.0)


class Solves(NamedTuple):
    """What a kernel returns for a chunk of items. Subsamples are in the partition's order."""

    statistic: BySubsample
    """NaN marks a failure, which the engine has the model explain."""
    certificate: BySubsample
    """A proven bound on each statistic's error; NaN where none was sought, and infinite where none was found."""
    converged: BySubsample
    x: Annotated[Array, "items", "variables"]
    """The whole sample's solution."""
    suspect: ByItem
    """Items whose scenarios the model wants to look at before they count."""
    magnitude: ByItem
    """For each item, the size of the numbers whose difference is the statistic: the scale of its rounding."""
    opposite: ByItem = None
    """For each item, an estimate of the optimal value that is biased the other way, if the model has one."""
    is_unbounded: BySubsample = None
    """On an unbounded domain, the subsamples with no minimum. They are unconverged, and their certificate is infinite
    unless the objective levels off."""

    optimum: ByItem = None
    """For each item, the whole sample's optimal value, where a gap is to be judged beside it."""

    @property
    def stalled(self) -> Array:
        """The solves that another method might finish."""
        is_sound = np.isfinite(self.statistic) & ~np.isnan(self.certificate)
        return ~self.converged & is_sound & (True if self.is_unbounded is None else ~self.is_unbounded)

    def improve(self, places: Ints, other: "Solves") -> None:
        """Take from ``other``, which solved these items again, what it did better."""
        is_settled = other.converged if other.is_unbounded is None else other.converged | other.is_unbounded
        is_better = self.stalled[places] & (is_settled | (other.certificate < self.certificate[places]))
        for name in ("statistic", "certificate", "converged", "is_unbounded"):
            if (own := getattr(self, name)) is not None:
                own[places] = np.where(is_better, getattr(other, name), own[places])
        self.x[places] = np.where(is_better[:, :1], other.x, self.x[places])

    @classmethod
    def joined(cls, chunks: "Sequence[Solves]") -> "Solves":
        return cls(*(None if parts[0] is None else np.concatenate(parts) for parts in zip(*chunks, strict=True)))

    @classmethod
    def blank(cls, items: int, subsamples: int, decisions: int) -> "Solves":
        """Exact and converged zeros, for a kernel to fill."""
        shape = (items, subsamples)
        x = np.zeros((items, decisions))
        return cls(np.zeros(shape), np.zeros(shape), np.ones(shape, bool), x, np.zeros(items, bool), np.zeros(items))


@dataclass(frozen=True)
class HostKernel:
    """A function from a chunk of items to ``Solves``."""

    run: Callable[[Any], Solves]
    """Of ``ReplicationIds``, or of a ``ScenarioBatch`` where the job has no stream."""
    backend: str
    fixed_bytes: int
    """Working memory of one call, whatever its number of items."""
    bytes_each: int
    chunk: int
    """Items a call that make its overhead small and still let progress show."""
    threads: bool
    """Whether calls may overlap, and gain from it."""
    granule: int = 1
    """A call works on a multiple of this many items, however few it is given."""
    by_level: bool = False
    """Whether its solves have a column for each level, and not for each subsample."""
    workers: int | None = None
    """How many calls overlap, if the kernel and not the machine decides that."""


@dataclass(frozen=True)
class DeviceKernel:
    """A pure JAX function ``function(arguments, item)`` of one item, for the engine to batch and shard.

    ``function`` is hashable, and equal functions share a compilation.
    """

    function: Callable[[Any, Any], Solves]
    arguments: Any
    bytes_each: int
    backend: str = "jax"
    prepare: Callable[[Any], Any] = np.asarray
    """What the host makes of a chunk of items first."""
    has_small_sums: bool = False
    """Whether most of its work is products of small matrices, which compile differently."""
    is_batched: bool = True
    """False where a CPU is quicker to compile and to solve one item at a time."""
    stronger: "Callable[[], DeviceKernel] | None" = None
    """A kernel for the items that this one leaves unconverged. It is compiled only if there are any."""


Kernel = HostKernel | DeviceKernel
