"""Scenarios of any shape and type from a NumPy generator, for a problem that brings its own solver."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from jkengine._errors import InputError
from jkengine._types import Floats, ReplicationIds, ScenarioBatch
from jkengine.compute.plain_function import call_named
from jkengine.sampling.laws import Law
from jkengine.sampling.samplers import Design
from jkengine.sampling.stream import Stream

Sampler = Callable[[np.random.Generator, int], ArrayLike]
IGNORES_GENERATOR = (
    "sample drew nothing from the generator that it was given, so the seed does not fix its scenarios. If it "
    "returns the same ones each time, no bound is valid."
)
_ASSUMED_BYTES = 1024
_FOR_A_MEAN = Design(2**14)


class Generated(Law):
    """It is no transform of uniforms, so it draws on the host, and only 'iid'."""

    is_only_iid = True

    def __init__(self, sample: Sampler) -> None:
        self.name, self.dim = "Generated", 0
        self._sample, self._ignores_generator = sample, False

    def draw(self, stream: Stream, design: Design, ids: ReplicationIds) -> ScenarioBatch:
        if design.sampler != "iid":
            raise InputError(
                f"sampler={design.sampler!r} needs a distribution, not a function, as ExternalProblem's sample."
            )
        generators = [stream.generator(*pair) for pair in ids]
        samples = [np.asarray(call_named("sample", self._sample, rng, design.n)) for rng in generators]
        self._ignores_generator |= generators[0].random() == stream.generator(*ids[0]).random()
        if samples[0].shape[:1] != (design.n,):
            raise InputError(
                f"sample must return {design.n} scenarios along its first axis, not shape {samples[0].shape}."
            )
        return np.stack(samples)

    def expectation(self) -> Floats:
        rows = self.pilot(_FOR_A_MEAN)
        if rows.dtype.kind not in "biuf":
            raise InputError(f"These scenarios have no mean, because they hold {rows.dtype} and not numbers.")
        return np.asarray(rows.mean(axis=0))

    @property
    def bytes_each(self) -> int:
        return _ASSUMED_BYTES

    @property
    def doubts(self) -> tuple[str, ...]:
        return (IGNORES_GENERATOR,) if self._ignores_generator else ()
