"""The keywords that say where and how a job runs."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

from jkengine import _checks, _limits
from jkengine._errors import InputError

if TYPE_CHECKING:
    from jkengine.compute.cluster import Cluster

BACKENDS = ("auto", "jax", "numba")
DTYPES = ("float64", "float32")
_SMALL_RESULT = 2**23


@dataclass(frozen=True)
class Settings:
    backend: str = "auto"
    dtype: str = "float64"
    max_memory: int | None = None
    progress: bool = False
    threads: int | None = None
    cluster: "Cluster | None" = None

    @classmethod
    def of(
        cls,
        backend: str,
        dtype: DTypeLike,
        max_memory: int | str | None,
        progress: bool,
        cluster: "Cluster | None" = None,
    ) -> "Settings":
        if isinstance(dtype, type | np.dtype):
            dtype = np.dtype(dtype).name
        return cls(
            _checks.choice("backend", backend, BACKENDS),
            _checks.choice("dtype", dtype, DTYPES),
            None if max_memory is None else _checks.byte_count("max_memory", max_memory),
            bool(progress),
            cluster=cluster,
        )

    @property
    def host_memory(self) -> int:
        return self.max_memory or _limits.DEFAULT_MEMORY

    @property
    def is_usual(self) -> bool:
        """False if the user chose a backend or a precision, which only sampled work follows."""
        return (self.backend, self.dtype) == ("auto", "float64")

    def for_a_worker(self) -> "Settings":
        return (
            self if self.cluster is None else replace(self, progress=False, threads=self.cluster.threads, cluster=None)
        )

    def unmet(self, backend: str, dtype: str) -> list[str]:
        """A doubt for each setting that work on this backend and in this precision does not follow."""
        asked = [("backend", self.backend, backend), ("dtype", self.dtype, dtype)]
        return [
            f"{name}={wanted!r} is not available for these values, so they were computed with {name} {used}."
            for name, wanted, used in asked
            if wanted not in ("auto", used)
        ]

    def require_room_for_result(self, name: str, count: int, numbers_each: int) -> None:
        """``name`` is the argument that gave the count. A small result is let through, as part of the overhead."""
        if (size := 8 * count * numbers_each) > max(self.host_memory, _SMALL_RESULT):
            raise InputError(
                f"With {name} = {count:,} the result needs about {size / 2**20:,.0f} MB, but max_memory is "
                f"{self.host_memory / 2**20:,.5g} MB. Lower {name}, or raise max_memory."
            )

    def require_room(self, scenarios: int, bytes_each: int) -> None:
        if scenarios * bytes_each > self.host_memory:
            raise InputError(
                f"{scenarios:,} scenarios at once need about {scenarios * bytes_each / 2**20:,.5g} MB, but max_memory "
                f"is {self.host_memory / 2**20:,.5g} MB. Raise max_memory, or ask for a smaller sample."
            )
